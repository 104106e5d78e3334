use std::io::{Cursor, Write};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use tidemark_core::ReadSpec;
use tidemark_formats::{FileReader, MAX_RECORD_BYTES};

use crate::{Rows, spec};

const ADS: &str = "time timestamp; event_type string; revenue decimal(4)?";
const CSV: &str = "time,event_type,revenue\n2025-04-03T10:00:00Z,café,1234.5\n2025-04-20T10:00:00Z,click,\n";
const ROWS: [&str; 2] = [
    r#"{"time":"2025-04-03T10:00:00.000Z","event_type":"café","revenue":1234.5000}"#,
    r#"{"time":"2025-04-20T10:00:00.000Z","event_type":"click","revenue":null}"#,
];

/// Each record's row, or `line: reason`.
pub fn read(name: &str, bytes: impl Into<Vec<u8>>, spec: &ReadSpec) -> Result<Vec<String>, String> {
    let (mut rows, mut found) = (Rows::new(spec), Vec::new());
    let mut reader = FileReader::open(Box::new(Cursor::new(bytes.into())), name, spec)
        .map_err(|error| error.to_string())?;
    while let Some(chunk) = reader.next_chunk().map_err(|error| error.to_string())? {
        for record in chunk.records() {
            let row = record.json.map_err(str::to_owned).and_then(|json| rows.decode(json));
            found.push(row.unwrap_or_else(|reason| format!("{}: {reason}", record.line)));
        }
    }
    Ok(found)
}

#[track_caller]
fn assert_clean(bytes: impl Into<Vec<u8>>, spec: &ReadSpec) {
    let bytes = bytes.into();
    assert_eq!(read("-", bytes.clone(), spec), Ok(ROWS.map(String::from).into()), "{}", bytes.escape_ascii());
}

#[track_caller]
fn assert_stops(bytes: impl Into<Vec<u8>>, spec: &ReadSpec, part: &str) {
    let error = read("in", bytes, spec).unwrap_err();
    assert!(error.starts_with("in: ") && error.contains(part), "{error}");
}

#[track_caller]
fn assert_starts(found: &[String], starts: &[&str]) {
    let agree =
        found.len() == starts.len() && found.iter().zip(starts).all(|(row, start)| row.starts_with(start));
    assert!(agree, "{found:#?}");
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn pretty(row: &str) -> String {
    serde_json::to_string_pretty(&row.parse::<serde_json::Value>().unwrap()).unwrap()
}

fn layouts() -> [String; 6] {
    let (array, pretty_rows) = (format!("[{}]", ROWS.join(",")), ROWS.map(pretty).join("\n"));
    [CSV.into(), ROWS.join("\n\n"), pretty(&array), array, pretty_rows, ROWS.concat()]
}

#[test]
fn every_layout_in_every_encoding_gives_the_same_rows() {
    let mut legacy = spec(ADS);
    legacy.encoding = Some("latin-1".into());
    for text in layouts() {
        for text in [format!("\u{feff}{text}"), text.replace('\n', "\r\n"), text.replace('\n', "\r"), text] {
            assert_clean(text.clone(), &spec(ADS));
            assert_clean(text.clone(), &legacy);
            assert_clean([gzip(&text.as_bytes()[..9]), gzip(&text.as_bytes()[9..])].concat(), &spec(ADS));
            assert_clean(text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(), &spec(ADS));
            assert_clean(text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>(), &spec(ADS));
            assert_clean(encoding_rs::WINDOWS_1252.encode(text.trim_start_matches('\u{feff}')).0, &legacy);
        }
    }
}

#[test]
fn csv_as_people_save_it() {
    for text in [
        "Ad report, April\n\n,,\n Time ,Event Type,REVENUE\n2025-04-03 10:00, café ,\"1,234.50\"\n,,\n2025-04-20 10:00,click,NULL",
        "sep=;\ntime;event_type;revenue;\n03.04.2025 10:00;café;1.234,5;\n20.04.2025 10:00;click;\n",
        "revenue\tevent_type\ttime\tnote\n1234,5\tcafé\t03/04/2025 10:00\t\"a\n\"\"b\"\"\"\n\tclick\t20/04/2025 10:00\t5\" disk\n",
        "\"\",\"time\", \"event_type\",revenue\n0,4/3/2025 10:00 AM, \"café\" ,1.2345e3\n1,4/20/2025 10:00 AM,click,\"\"\n\u{1a}",
        "time|event_type|revenue\n1743674400|café|1234.5\n\u{feff}time|event_type|revenue\n1745143200000|click|\n",
    ] {
        assert_clean(text, &spec(ADS));
    }
    let mut named = spec(ADS);
    named.columns = Some(["time", "event_type", "revenue"].map(String::from).into());
    assert_clean(CSV, &named);
    assert_clean(CSV.split_once('\n').unwrap().1.replace(',', "\t"), &named);
}

#[test]
fn a_csv_row_becomes_typed_json_with_its_other_columns() {
    let spec = spec("ip int from=..ip; at timestamp format=%d%m%Y; on bool; id int from=meta.id");
    let text = ",..ip,at,on,note,note,meta\r\n0,007,20042025,yes,a,b,\"{\"\"id\"\": 1}\"\r\n";
    let chunk =
        FileReader::open(Box::new(text.as_bytes()), "a.csv", &spec).unwrap().next_chunk().unwrap().unwrap();
    let json = r#"{"column_1":"0","..ip":7,"at":"2025-04-20T00:00:00.000Z","on":true,"note":"a","column_6":"b","meta":{"id":1}}"#;
    assert_eq!(str::from_utf8(chunk.record(0).json.unwrap()), Ok(json));
    assert_eq!((chunk.record(0).line, chunk.record(0).raw), (2, text.lines().nth(1).unwrap().as_bytes()));
}

#[test]
fn a_column_with_no_name_of_its_own_goes_by_its_place() {
    let rows = read("-", ",a,a\n1,2,3\n", &spec("column_1 int; a int; column_3 int"));
    assert_eq!(rows.unwrap(), [r#"{"column_1":1,"a":2,"column_3":3}"#]);
}

#[test]
fn what_is_ambiguous_names_the_setting_that_settles_it() {
    let ads = spec(ADS);
    assert_stops(
        "time,event_type\n03/04/2025,a\n",
        &ads,
        "line 2: column `time`: \"03/04/2025\" may have the day",
    );
    assert_stops("time,event_type\n03/04/2025,a\n13/04/2025,a\n04/13/2025,a\n", &ads, "`format`");
    assert_stops("time,event_type,revenue\n2025-04-03,a,\"1,234\"\n", &ads, "`decimal_separator`");
    assert_stops("time;event_type;revenue\n2025-04-03;a;1.234\n", &ads, "`decimal_separator`");
    assert_stops(
        &b"time,event_type\n2025-04-03,caf\xe9\n2025-04-03,\xe9\n"[..],
        &ads,
        "line 2: the text is not UTF-8; set `encoding`",
    );
    assert_stops("2025-04-03,a,1\n", &ads, "`columns`");
    assert_stops("time,evnt_typ\n", &ads, "no column `event_type`; did you mean `evnt_typ`?");
    assert_stops("time,event_type,revenu\n", &ads, "did you mean `revenu`?");
    assert_stops("time,event_type,time\n", &ads, "columns 1 and 3 are both `time`");
    assert_stops("PK\x03\x04", &ads, "Excel");
    assert_stops(&gzip(CSV.as_bytes())[..40], &ads, "cannot be read");
    assert_stops(format!("[{},", ROWS[0]), &ads, "cut short");
}

#[test]
fn a_cell_far_below_settles_the_cells_above() {
    let filler = "x".repeat(1000);
    let text = format!("t;n;x\n{}20/04/2025;0,5;\n", format!("03/04/2025;1.234;{filler}\n").repeat(1000));
    let rows = read("a.csv", text, &spec("t timestamp; n decimal(1)")).unwrap();
    assert_eq!(rows[..1000], [r#"{"t":"2025-04-03T00:00:00.000Z","n":1234.0}"#; 1000]);
    assert_eq!(rows.len(), 1001);
}

#[test]
fn a_json_file_s_other_times_settle_its_slashed_ones() {
    let spec = spec("t timestamp from=meta.t; note string");
    let row = |time: &str| {
        format!(r#"{{"note":"03/04/2025","meta":{{"t":"{time}"}},"x":"{}"}}"#, "x".repeat(999)) + "\n"
    };
    for (last, first) in [
        ("20/04/2025", r#"{"t":"2025-04-03T"#),
        ("4/20/2025", r#"{"t":"2025-03-04T"#),
        ("5/5/2025", "1: field `t`"),
    ] {
        let rows = read("-", row(r"03\/04\/2025").repeat(600) + &row(last), &spec).unwrap();
        assert!(rows.len() == 601 && rows[0].starts_with(first), "{}", rows[0]);
        assert!(rows[0].ends_with(r#""note":"03/04/2025"}"#) || rows[0].contains("`format`"));
    }
}

#[test]
fn a_bad_record_spoils_no_other() {
    let csv = &b"a,b\n1,\"x\ny\"\n2\nx,y\n3,\"open\n4,\"z\"\n5,\xff\n6,y,z\n7,\"open"[..];
    let expected = [
        r#"{"a":1,"b":"x\ny"}"#,
        "4: the row has 1 cells",
        "5: field `a`: \"x\" is not a number",
        "6: a quoted cell",
        r#"{"a":4,"b":"z"}"#,
        "8: the text is not UTF-8",
        "9: the row has 3",
        "10: a quoted cell",
    ];
    assert_starts(&read("-", csv, &spec("a int; b string")).unwrap(), &expected);
    let spec = spec("a int");
    assert_starts(
        &read("-", "{\n{\"a\":1}\n\nnull\n", &spec).unwrap(),
        &["1: not valid", "{", "4: the record is not"],
    );
    assert_starts(
        &read("-", "[{\"a\":1 2},\n7,\n{\"a\":1}]", &spec).unwrap(),
        &["1: not valid", "2: the record is not", "{"],
    );
    assert_eq!(read("-", " \n", &spec), Ok(Vec::new()));
}

#[test]
fn plain_text_is_one_row_a_line() {
    let spec = spec("line string");
    let expected = [r#"{"line":"[INFO] a, \"b\""}"#, r#"{"line":" {c}"}"#];
    assert_eq!(read("-", "[INFO] a, \"b\"\r\n\n {c}", &spec).unwrap(), expected);
    assert_eq!(read("-", expected.join("\n"), &spec).unwrap(), expected);
    assert_eq!(read("a.csv", "line\nx\n", &spec).unwrap(), [r#"{"line":"x"}"#]);
}

#[test]
fn lines_are_numbered_across_chunks() {
    let padding = "p".repeat(90);
    for (start, row, end) in
        [("\n", r#"{"a":#,"b":"~"}"#, ""), ("[\n", r#"{"a":#,"b":"~"},"#, "]"), ("a,b\n", "#,\"~\"", "")]
    {
        let row = |line: usize| row.replace('#', &line.to_string()).replace('~', &padding) + "\r\n";
        let text = format!("{start}{}{end}", (2..7000).map(row).collect::<String>());
        let mut reader =
            FileReader::open(Box::new(Cursor::new(text)), "-", &spec("a int; b string")).unwrap();
        let chunks: Vec<_> = std::iter::from_fn(|| reader.next_chunk().unwrap()).collect();
        let found = chunks
            .iter()
            .flat_map(|chunk| chunk.records())
            .map(|record| (record.line, record.json.unwrap().to_vec()));
        let expected =
            (2..7000).map(|line| (line, format!(r#"{{"a":{line},"b":"{padding}"}}"#).into_bytes()));
        assert!(chunks.len() > 2 && found.eq(expected), "{start}");
    }
}

#[test]
fn a_record_has_a_limit() {
    let long = "x".repeat(MAX_RECORD_BYTES);
    for (text, line) in [
        (format!("{{\"a\":1}}\n{{\"b\":\"{long}\"}}\n{{\"a\":2}}"), 2),
        (format!("a,b\n1,\n1,{long}\n2,"), 3),
    ] {
        let expected =
            [r#"{"a":1}"#, &format!("{line}: the record is longer than the limit of 16 MiB"), r#"{"a":2}"#];
        assert_starts(&read("-", text, &spec("a int")).unwrap(), &expected);
    }
}

#[test]
fn a_damaged_file_never_panics_or_gains_rows() {
    const BYTES: &[u8] = b"\"\\{}[],;\t \r\n\x1a\0\xef\xbb\xbf\xc3";
    let mut random = Xoshiro256PlusPlus::seed_from_u64(3);
    let layouts = layouts();
    for round in 0..6000 {
        let mut bytes = layouts[round % 2 * (round / 2 % 6)].clone().into_bytes();
        for _ in 0..random.random_range(1..5) {
            let (at, byte) =
                (random.random_range(0..=bytes.len()), BYTES[random.random_range(0..BYTES.len())]);
            if random.random_bool(0.1) { bytes.truncate(at) } else { bytes.insert(at, byte) }
        }
        let rows = read("-", bytes.clone(), &spec(ADS)).unwrap_or_default();
        assert!(rows.iter().filter(|row| row.starts_with('{')).count() <= 2, "{}", bytes.escape_ascii());
    }
}
