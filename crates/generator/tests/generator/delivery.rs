//! Seeds, times and faults, which all kinds share.

use std::collections::HashSet;

use serde_json::Value;
use tidemark_generator::{Kind, Options};

use crate::{NOW, SECOND, assert_share, events, lines, open, options, time};

/// People keep seeds in their own tests. If this fails, restore the sequence and leave the digest.
#[test]
fn a_seed_gives_the_same_bytes_in_every_release() {
    let faults = "--seed 7 --until +3m --duplicates 0.01 --late 0.01 --malformed 0.01";
    let digests = ["ads --incident click-flood", "devices", "shop", "rate --ramp-up 1m"]
        .map(|kind| xxhash_rust::xxh3::xxh3_64(lines(&format!("{kind} {faults}")).join("\n").as_bytes()));
    assert_eq!(
        digests,
        [10947876551783936018, 5546989306754280844, 15657953735859873267, 11702687247660787790]
    );
}

#[test]
fn another_seed_gives_other_events() {
    for (kind, field) in [("ads", "user_id"), ("devices", "value"), ("shop", "user_id")] {
        let [one, two] = [1, 2].map(|seed| events(&format!("{kind} --count 100 --seed {seed}")));
        assert!(one.iter().zip(two).filter(|(a, b)| a[field] == b[field]).count() < 3, "{kind}");
    }
}

#[test]
fn the_count_includes_faulty_records() {
    assert_eq!(lines("ads --count 1001 --duplicates 0.5 --late 0.5 --malformed 0.5").len(), 1001);
}

#[test]
fn duplicates_are_whole_copies_on_top_of_the_events() {
    let (clean, mut doubled) = (lines("ads --until +2m"), lines("ads --until +2m --duplicates 0.05"));
    assert_share("duplicates", doubled.len() - clean.len(), clean.len(), 0.05);
    doubled.dedup();
    assert_eq!(doubled, clean);
}

#[test]
fn late_events_are_the_same_events_within_the_stated_delay() {
    let mut records = open("ads --until +2m --late 0.1 --late-by 20s").unwrap();
    let (mut sent, mut delays, mut last_due) = (Vec::new(), Vec::new(), 0);
    while let Some(record) = records.next_record() {
        let due = record.due.0 - NOW;
        assert!((last_due..=120 * SECOND).contains(&due));
        last_due = due;
        let event: Value = serde_json::from_slice(record.bytes).unwrap();
        delays.extend(Some(due - time(&event)).filter(|delay| *delay != 0));
        sent.push(event);
    }
    assert_share("late", delays.len(), sent.len(), 0.1);
    assert!(delays.iter().all(|delay| (1..=20 * SECOND).contains(delay)));
    assert!(delays.iter().any(|delay| *delay > 19 * SECOND));
    assert!(!sent.is_sorted_by_key(time));
    sent.sort_by_cached_key(time);
    assert_eq!(sent, events("ads --until +2m"));
}

#[test]
fn malformed_records_have_no_readable_time_and_displace_nothing() {
    for (kind, field) in
        [("ads", "timestamp"), ("devices", "timestamp"), ("shop", "time"), ("rate", "timestamp")]
    {
        let fault = |line: &str| match serde_json::from_str::<Value>(line) {
            Err(error) => Some(format!("{:?}", error.classify())),
            Ok(event) => match event.get(field) {
                Some(Value::String(text)) if text.parse::<jiff::Timestamp>().is_ok() => None,
                other => Some(format!("{other:?}")),
            },
        };
        let all = lines(&format!("{kind} --until +30s --malformed 0.1"));
        let (good, bad): (Vec<_>, Vec<_>) = all.into_iter().partition(|line| fault(line).is_none());
        assert_eq!(good, lines(&format!("{kind} --until +30s")));
        assert_share(kind, bad.len(), good.len(), 0.1);
        assert!(bad.iter().all(|line| !line.trim().is_empty() && !line.contains('\n')));
        assert_eq!(bad.iter().map(|line| fault(line)).collect::<HashSet<_>>().len(), 6, "{kind}");
    }
}

#[test]
fn a_start_is_a_time_or_relative_to_now() {
    for (start, seconds) in [
        ("now", 0),
        ("-3h", -3 * 3600),
        ("+90s", 90),
        ("2025-04-20T14:00:10Z", 10),
        ("2025-04-20T23:00:10+09:00", 10),
        ("2025-04-20T14:01:00", 60),
        ("2025-04-20", -14 * 3600),
    ] {
        assert_eq!(time(&events(&format!("rate --count 1 --start {start}"))[0]), seconds * SECOND, "{start}");
    }
    assert_eq!(lines("rate --rate 1 --start -1m --until now").len(), 60);
    assert_eq!(lines("rate --rate 1 --start -1m --until +10s").len(), 10);
}

#[test]
fn a_run_ends_with_the_calendar() {
    assert_eq!(lines("rate --rate 1e-300 --count 5").len(), 1);
}

#[test]
fn the_library_has_the_defaults_of_the_command_line() {
    assert_eq!(format!("{:?}", Options::new(Kind::Ads)), format!("{:?}", options("ads").unwrap()));
}

#[test]
fn a_wrong_flag_is_named() {
    for (flags, message) in [
        ("ads --rate 0", "above 0"),
        ("ads --rate inf", "above 0"),
        ("ads --late 5", "from 0 to 1"),
        ("ads --late-by 0s", "longer than zero"),
        ("ads --users 0", "--users"),
        ("ads --start 3h", "is not a time"),
        ("ads --start 1969-01-01", "1970"),
        ("ads --until -1h", "must be after --start"),
        ("ads --incident-at now", "--incident <INCIDENT>"),
        ("ads --count 82 --incident click-flood --incident-at +1h", "after the run's end"),
        ("ads --incident click-flood --incident-at -1h", "before the start"),
        ("devices --incident click-flood", "--incident is for `ads`, not `devices`"),
        ("rate --rate 5 --rows-per-step 5", "cannot be used with"),
    ] {
        let error = open(flags).err().unwrap_or_else(|| panic!("{flags} was accepted")).to_string();
        assert!(error.contains(message), "{flags}: {error}");
    }
}
