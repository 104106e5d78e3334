//! Entries, output and state all stay bounded.

use tidemark_core::{Advance, EventTime, Fault, Output, OutputLimit, Shuffle};

use crate::fixture::{Aggregate, END, event, keyed};

#[test]
fn too_many_groups_or_distinct_values_stop_the_job_and_name_the_setting() {
    for settings in [
        "by = ['k']\nselect = { c = 'count(*)' }",
        "by = ['k']\nselect = { c = 'count(*)' }\nwindow = { gap = '1m' }",
        "select = { c = 'count(DISTINCT k)', m = 'max(k)' }",
    ] {
        let mut job = Aggregate::new(&format!("{settings}\n[limits]\nmax_groups = 10"));
        let fault = (0..11).find_map(|key| job.try_push(&[keyed(0, &key.to_string())], EventTime::MIN).err());
        assert!(matches!(&fault, Some(Fault::Limit(text)) if text.contains("`limits.max_groups` is 10")));
        assert_eq!(job.state_rows(), 11);
    }
}

#[test]
fn a_group_with_many_or_long_values_is_handed_over_in_pieces() {
    let long = "x".repeat(100_000);
    for (call, count, text, expected) in
        [("count(DISTINCT k)", 130_000, "", "130000"), ("length(mode(k))", 90, &long, "100001")]
    {
        let mut job = Aggregate::new(&format!("select = {{ r = '{call}' }}"));
        let records: Vec<_> = (0..count).map(|number| keyed(0, &format!("{number}{text}"))).collect();
        let chunks = job.prepare(&records, EventTime::MIN, 1).take(0);
        assert!(chunks.len() > 1 && chunks.iter().all(|chunk| chunk.len() <= Shuffle::MAX_ENTRY_BYTES));
        job.merge(&chunks).unwrap();
        assert_eq!(job.advance(END).take(), [format!("{expected} final")]);
    }
}

#[test]
fn a_row_too_long_for_any_entry_is_rejected() {
    let mut job = Aggregate::new("by = ['k']\nselect = { c = 'count(*)' }");
    assert_eq!(job.push(&[keyed(0, "a"), keyed(0, &"x".repeat(3 << 20)), keyed(0, "a")]).commit(), ["a 2"]);
    assert!(job.out.rejects[0].reason.contains("3145728 bytes"), "{}", job.out.rejects[0].reason);
}

#[test]
fn a_large_window_closes_in_parts_and_a_restore_between_them_repeats_nothing() {
    let groups = Output::FULL_ROWS + 100;
    let records: Vec<_> = (0..groups).map(|number| event(5, &format!(r#""n":{number}"#))).collect();
    for (settings, windows) in [
        ("window = { size = '10s' }", &["0 10"][..]),
        ("window = { size = '20s', slide = '10s' }", &["-10 10", "0 20"]),
        ("window = { gap = '10s' }", &["5 15"]),
        ("window = { size = '10s' }\nmode = 'complete'", &["0 10"]),
    ] {
        let mut job = Aggregate::new(&format!("by = ['n']\nselect = {{ c = 'count(*)' }}\n{settings}"));
        let mut rows = Vec::new();
        job.push(&records);
        while job.advance_once(EventTime::MAX).unwrap() == Advance::More {
            assert_eq!(job.out.rows.len(), Output::FULL_ROWS);
            rows.extend(job.commit());
            assert!(job.output_watermark() < EventTime::MAX);
        }
        assert!(!rows.is_empty());
        rows.extend(job.commit());
        let expected =
            windows.iter().flat_map(|window| (0..groups).map(move |n| format!("{window} {n} 1 final")));
        assert!(rows.into_iter().eq(expected), "{settings}");
    }
}

#[test]
fn updates_sent_one_by_one_with_a_restore_after_each_are_those_sent_at_once() {
    let records = |seconds: &[i64]| -> Vec<_> {
        seconds.iter().map(|second| keyed(*second, ["b", "c", "a"][*second as usize % 3])).collect()
    };
    for settings in [
        "",
        "window = '10s'",
        "window = { size = '25s', slide = '10s' }",
        "window = { size = '30s', slide = '10s' }\nhaving = 'c <> 2'",
        "window = { gap = '4s' }",
        "window = '20s'\nmode = 'complete'\norder_by = 'c DESC'\nlimit = 4",
    ] {
        let select = "select = { c = 'count(*)', newest = 'max(t)' }";
        let [mut whole, mut parts] =
            [(); 2].map(|()| Aggregate::new(&format!("by = ['k']\n{select}\n{settings}")));
        for (seconds, watermark) in
            [(&[1, 2, 3, 14, 25, 95][..], 0), (&[4, 27, 30, 96, 99, 97], 12), (&[20, 62], 31)]
        {
            let expected = whole.push(&records(seconds)).advance(watermark).commit();
            assert!(!expected.is_empty());
            assert_eq!(
                parts.push(&records(seconds)).advance(watermark).commit_row_by_row(),
                expected,
                "{settings}"
            );
            // The first release knows no other entries, and must be able to take over.
            assert!(parts.saved.keys().all(|key| b"cprsv".contains(&key[0])), "{settings}");
        }
    }
}

#[test]
fn wide_rows_fill_the_output_by_their_bytes() {
    let mut job =
        Aggregate::new("by = ['k']\nselect = { c = 'count(*)' }\nwindow = { size = '100s', slide = '1s' }");
    job.push(&[keyed(0, &"x".repeat(1 << 20))]);
    assert_eq!(job.save_within(OutputLimit::default(), 1), Ok(Advance::More));
    assert_eq!(job.out.rows.len(), 16);
}
