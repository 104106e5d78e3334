//! Saved state: its size, its spelling, and what damage to it does.

use tidemark_core::EventTime;

use crate::fixture::{Aggregate, END, event, keyed, pipeline};

const EVERY_FUNCTION: &str = r#"
    by = ["k"]
    having = "c > 0"
    [aggregate.a.select]
    c = "count(*)"
    money = "sum(d)"
    mean = "avg(d)"
    floats = "sum(x)"
    spread = "variance(n)"
    least = "min(s)"
    earliest = "first(n)"
    list = "collect_list(n, 5)"
    usual = "mode(s)"
    kinds = "count(DISTINCT s)"
    about = "approx_count_distinct(s)"
    median = "approx_percentile(n, 0.5)"
"#;

/// Each window with its saved state, as the first release wrote it.
const SAVED: [(&str, &str); 2] = [
    ("window = { size = '20s', slide = '10s' }", include_str!("saved/windows.txt")),
    ("window = { gap = '5s' }", include_str!("saved/sessions.txt")),
];

fn row(seconds: i64, n: i64) -> String {
    event(seconds, &format!(r#""k":"a","n":{n},"d":1e20,"x":{n}e{n}0,"s":"longer than fifteen bytes""#))
}

fn filled(window: &str) -> Aggregate {
    let mut job = Aggregate::new(&format!("{window}\n{EVERY_FUNCTION}"));
    job.push(&[row(1, 1), row(12, 2), row(13, 9)]).commit();
    job.push(&[row(14, 4)]).advance(10).commit();
    job
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn unhex(text: &str) -> Vec<u8> {
    (0..text.len()).step_by(2).map(|at| u8::from_str_radix(&text[at..at + 2], 16).unwrap()).collect()
}

#[test]
fn state_saved_by_the_first_release_still_restores() {
    for (window, saved) in SAVED {
        let (mut fresh, mut old) = (filled(window), filled(window));
        let entries = saved.lines().map(|line| line.split_once(' ').unwrap());
        old.saved = entries.map(|(key, value)| (unhex(key), unhex(value))).collect();
        old.restore().unwrap();
        // Its open groups are sent once more, which the next test looks at.
        old.commit();
        let [fresh, old] = [&mut fresh, &mut old].map(|job| job.push(&[row(15, 5)]).advance(END).commit());
        assert!(old.last().unwrap().contains("a 4 400000000000000000000.00"), "{old:?}");
        assert_eq!(old, fresh);
    }
}

#[test]
fn the_open_groups_that_the_first_release_saved_are_sent_once_whether_or_not_the_file_was_edited() {
    let expected = [
        [&["0 20 a 4", "10 30 a 3"][..], &["0 20 a 4", "10 30 a 3 deleted"]],
        [&["12 19 a 3"], &["12 19 a 3 deleted"]],
    ];
    for ((window, saved), expected) in SAVED.into_iter().zip(expected) {
        for (having, expected) in ["c > 0", "c > 3"].into_iter().zip(expected) {
            let mut job = Aggregate::new(&format!("{window}\n{}", EVERY_FUNCTION.replace("c > 0", having)));
            let entries = saved.lines().map(|line| line.split_once(' ').unwrap());
            job.saved = entries.map(|(key, value)| (unhex(key), unhex(value))).collect();
            job.restore().unwrap();
            let brief = |row: &String| {
                let head = row.split(' ').take(4).collect::<Vec<_>>().join(" ");
                if row.ends_with("deleted") { head + " deleted" } else { head }
            };
            assert_eq!(job.commit_row_by_row().iter().map(brief).collect::<Vec<_>>(), expected);
            assert!(job.commit_row_by_row().is_empty());
        }
    }
}

#[test]
fn a_row_keeps_its_identity_and_its_partition() {
    let mut job = Aggregate::new("window = { size = '1m' }\nby = ['k']\nselect = { c = 'count(*)' }");
    let name = [&0_i64.to_le_bytes()[..], &60_000_000_i64.to_le_bytes(), b"\x01\x02US"].concat();
    job.push(&[keyed(1, "US")]).save();
    assert_eq!(job.advance(END).out.rows.ids, [tidemark_core::RowId::of_bytes(&name); 2]);

    let mut shuffle = job.prepare(&[keyed(1, "US")], EventTime::MIN, 64);
    let owner = shuffle.route(b"\x01\x02US");
    assert_eq!(hex(&shuffle.take(owner)[0]), "40420f0000000000000204010255530101");
}

#[test]
fn damaged_state_or_entries_never_panic() {
    let mut faults = 0;
    for (window, _) in SAVED {
        let mut job = filled(window);
        let (sound, pipeline) = (job.saved.clone(), pipeline(&format!("{window}\n{EVERY_FUNCTION}")));
        let entry = job.prepare(&[row(15, 5)], EventTime::MAX, 1).take(0).remove(0);
        let mut survive = |key: Option<&Vec<u8>>, damaged: Vec<u8>| {
            let mut job = Aggregate::of(&pipeline);
            job.advance(10).saved = sound.clone();
            job.saved.extend(key.map(|key| (key.clone(), damaged.clone())));
            let entry = if key.is_some() { &entry } else { &damaged };
            match job.restore().and_then(|()| job.merge(std::slice::from_ref(entry))) {
                Ok(()) => drop((job.save(), job.advance(END).take())),
                Err(_) => faults += 1,
            }
        };
        for (key, bytes) in sound.iter().map(|(key, bytes)| (Some(key), bytes)).chain([(None, &entry)]) {
            for position in 0..bytes.len() {
                survive(key, bytes[..position].to_vec());
                for flip in [0x01, 0x7f, 0x80] {
                    let mut flipped = bytes.clone();
                    flipped[position] ^= flip;
                    survive(key, flipped);
                }
            }
        }
    }
    assert!(faults > 1000, "only {faults} were noticed");
}

#[test]
fn state_goes_in_few_chunks_follows_the_changes_and_expires() {
    for window in ["{ size = '1m' }", "{ size = '1m', slide = '20s' }", "{ gap = '1m' }"] {
        let mut job = Aggregate::new(&format!(
            "window = {window}\nby = ['k']\nselect = {{ c = 'count(*)' }}\nhaving = 'c > 0'"
        ));
        let records: Vec<_> = (0..2000).map(|key| keyed(0, &key.to_string())).collect();
        job.push(&records).save();
        assert!(job.saved.len() <= 4, "{window}");
        assert!(job.push(&records[..1]).save() < 200, "{window}");

        let whole: usize = job.saved.values().map(Vec::len).sum();
        for _ in 0..20 {
            job.push(&records).save();
        }
        assert!(job.saved.values().map(Vec::len).sum::<usize>() < 6 * whole, "{window}");
        assert!(job.advance(120).commit().last().unwrap().ends_with("999 21 final"));
        assert!(job.saved.values().map(Vec::len).sum::<usize>() < 50, "{window}");
    }
}
