use jiff::tz::TimeZone;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use tidemark_formats::parse_time;

use crate::{Rows, check_values, spec};

const INSTANT: &str = r#""2025-04-20T14:32:55.000Z""#;

#[test]
fn one_instant_in_many_spellings() {
    let spellings = [
        "2025-04-20T14:32:55Z",
        "2025-04-20T16:32:55+02:00",
        "2025-04-20T09:02:55.000-0530",
        "2025-04-20 14:32:55",
        "2025-04-20t14:32:55,000000000z",
        "2025-04-20 23:32:55+09",
        "2025-04-20 14:32:55 UTC",
        "2025-04-20 23:32:55 +0900 KST",
        "2025-04-20T16:32:55+02:00[Europe/Paris]",
        "2025-04-20 23:32:55 Asia/Seoul",
        "20250420T143255Z",
        "2025/4/20 14:32:55",
        "20/04/2025 14:32:55",
        "4/20/2025, 2:32:55 PM",
        "20.04.2025 14:32:55",
        "20-Apr-2025 14:32:55",
        "April 20th, 2025 at 2:32:55 pm",
        "Sun, 20 Apr 2025 14:32:55 GMT",
        "Sun, 20 Apr 2025 10:32:55 EDT",
        "Sun Apr 20 14:32:55 UTC 2025",
        "Sun Apr 20 2025 16:32:55 GMT+0200 (Central European Summer Time)",
        "20/Apr/2025:14:32:55 +0000",
        " 1745159575 ",
    ];
    for text in spellings {
        check_values(&spec("x timestamp"), &[(&format!("\"{text}\""), INSTANT)]);
    }
    for number in [
        "1745159575",
        "1745159575.0",
        "1745159575000",
        "1745159575000000",
        "1745159575000000999",
        "1.745159575E9",
        "1.745159575E+12",
    ] {
        check_values(&spec("x timestamp"), &[(number, INSTANT)]);
    }
    check_values(&spec("x timestamp"), &[("1745159575.123456", r#""2025-04-20T14:32:55.123456Z""#)]);
}

#[test]
fn what_is_wrong_or_ambiguous_is_refused() {
    let cases = [
        (
            r#""2025-02-30T00:00:00Z""#,
            r#"!field `x`: "2025-02-30T00:00:00Z" is not a date and time that exists"#,
        ),
        (r#""2025-04-20T24:00:00Z""#, "!exists"),
        (r#""2025-04-20T14:32:55+25:00""#, "!known spelling"),
        (r#""2025-04-20 14:32:55 CST""#, "!known spelling"),
        (r#""14:32:55""#, "!known spelling"),
        (r#""Sun, 20 Apr 2025 14:32:55 KST""#, "!known spelling"),
        (r#""03/04/2025 10:00""#, "!day or the month first; give the field a `format`"),
        (r#""4/20/25 14:32""#, "!year of two digits"),
        ("20250420", "!`format`, such as \"%Y%m%d\""),
        ("202504201432", "!\"%Y%m%d%H%M\""),
        ("20250420143255123", "!\"%Y%m%d%H%M%S%3f\""),
        ("0", "!too small to tell its unit"),
        ("45767.6", "!excel_days"),
        ("1.74516E+12", "!lost its last digits"),
        (r#""1.74516E+12""#, "!lost its last digits"),
        ("1e300", "!outside the years"),
        (r#""1899-12-31T23:59:59.999999Z""#, "!outside the years 1900 to 2299"),
        (r#""2300-01-01T00:00:00Z""#, "!outside the years"),
        (r#""1900-01-01""#, r#""1900-01-01T00:00:00.000Z""#),
        (r#""2016-12-31T23:59:60Z""#, r#""2016-12-31T23:59:59.000Z""#),
    ];
    check_values(&spec("x timestamp"), &cases);
}

#[test]
fn a_format_settles_it_and_our_own_spelling_still_reads() {
    for (format, value, expected) in [
        ("%Y%m%d%H%M%S%3f", "20250420143255123", "2025-04-20T05:32:55.123Z"),
        ("%y%m%d%H", "14102110", "2014-10-21T01:00:00.000Z"),
        ("%d/%m/%Y", r#""03/04/2025""#, "2025-04-02T15:00:00.000Z"),
        ("%m/%d/%Y %H:%M %z", r#""03/04/2025 10:00 +0100""#, "2025-03-04T09:00:00.000Z"),
        ("%Y-%d-%m %H:%M:%S", r#""2025-03-04 09:00:00""#, "2025-04-03T00:00:00.000Z"),
        ("%Y-%m-%dT%H:%M:%SZ", r#""2025-03-04T09:00:00Z""#, "2025-03-04T09:00:00.000Z"),
        ("epoch_ms", "1500", "1970-01-01T00:00:01.500Z"),
        ("excel_days", "45767.5", "2025-04-20T03:00:00.000Z"),
    ] {
        let mut spec = spec(&format!("x timestamp format={format}"));
        spec.timezone = TimeZone::get("Asia/Seoul").unwrap();
        check_values(
            &spec,
            &[(value, &format!("\"{expected}\"")), (INSTANT, INSTANT), (r#""soon""#, "!`format`")],
        );
    }
}

#[test]
fn iso_times_equal_jiff_also_where_clocks_change() {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut spec = spec("x timestamp");
    // Santiago changes its clocks at midnight.
    for (zone, start) in [
        ("Europe/Berlin", "2025-03-29"),
        ("Europe/Berlin", "2025-10-25"),
        ("America/Santiago", "2025-09-06"),
        ("America/Santiago", "2025-04-04"),
        ("UTC", "1969-12-30"),
    ] {
        spec.timezone = TimeZone::get(zone).unwrap();
        let mut rows = Rows::new(&spec);
        for _ in 0..2000 {
            let since = jiff::SignedDuration::from_nanos(random.random_range(0..3 * 86_400_000_000_000));
            let civil = start.parse::<jiff::civil::DateTime>().unwrap() + since;
            let suffix = ["", "Z", "+05:45", "-11:00"][random.random_range(0..4)];
            let text = format!("{civil:.*}{suffix}", random.random_range(0..10));
            let expected = match suffix {
                "" => spec.timezone.to_timestamp(text.parse().unwrap()).unwrap(),
                _ => text.parse().unwrap(),
            };
            rows.decode(format!(r#"{{"x":"{text}"}}"#).as_bytes()).unwrap();
            let found = rows.columns[0].get(rows.columns[0].len() - 1).as_time().unwrap();
            assert_eq!(i128::from(found.0), expected.as_nanosecond().div_euclid(1000), "{text} in {zone}");
        }
    }
}

#[test]
fn a_damaged_time_is_never_another_time_than_jiff_reads() {
    let good = "2025-04-20T14:32:55.123456+02:00";
    for (at, byte) in (0..good.len()).flat_map(|at| (0..128).map(move |byte| (at, byte))) {
        let mut text = good.as_bytes().to_vec();
        text[at] = byte;
        let text = String::from_utf8(text).unwrap();
        match (parse_time(&text, &TimeZone::UTC), text.parse::<jiff::Timestamp>()) {
            (Ok(found), Ok(expected)) => assert_eq!(found.0, expected.as_microsecond(), "{text}"),
            (Ok(_), Err(_)) => {
                assert!(!byte.is_ascii_alphanumeric() || b"Zz".contains(&byte), "{text}")
            }
            (Err(_), _) => {}
        }
    }
}
