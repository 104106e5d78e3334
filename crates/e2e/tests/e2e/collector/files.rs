//! A watched folder on disk.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use serde_json::json;
use tidemark_e2e::{Process, Sandbox, sandbox, wait_for_eq, wait_until};

use super::{numbers, pipeline, reasons};

const JOB: [(&str, &str); 1] = [("job", "collect.c")];

fn watching(sandbox: &Sandbox, settings: &str) -> PathBuf {
    fs::create_dir_all(sandbox.path("in")).unwrap();
    pipeline(sandbox, &format!("from = 'files'\ntrigger = '50ms'\n{settings}"))
}

fn work_off(sandbox: &Sandbox, file: &Path) {
    Process::run(sandbox.service_command("collector", file).arg("--until-end")).assert_success();
}

fn write_aged(sandbox: &Sandbox, name: &str, text: &str, minutes: u64) {
    let file = File::options().write(true).open(sandbox.write(name, text)).unwrap();
    file.set_modified(SystemTime::now() - Duration::from_secs(60 * minutes)).unwrap();
}

#[test]
fn files_go_through_the_jobs_oldest_first_and_only_once() {
    let sandbox = sandbox!();
    let file = watching(
        &sandbox,
        "path = 'in'\nmax_files = 2\nmax_age = '1h'\n[transform.twice]\nfrom = 'events'\nselect = { m = '2 * n' }",
    );
    write_aged(&sandbox, "in/z.csv", "Report\nN;Note\n1;a\n2\n3;b\n", 30);
    write_aged(&sandbox, "in/y.json", "[{\"n\": 4},\n {\"n\": 5}]", 20);
    write_aged(&sandbox, "in/x.csv", "m,note\n1,a\n", 15);
    write_aged(&sandbox, "in/w.jsonl", "{\"n\":6}\n", 10);
    for (ignored, minutes) in [("old.csv", 90), ("a.csv.part", 5), ("_b.csv", 5), ("deeper/c.csv", 5)] {
        write_aged(&sandbox, &format!("in/{ignored}"), "n\n99\n", minutes);
    }
    for _ in 0..2 {
        sandbox.up_until_end(&file);
        assert_eq!(sandbox.read_json("twice"), [2, 6, 8, 10, 12].map(|m| json!({ "m": m })));
        let reasons = reasons(&sandbox);
        assert!(
            reasons.starts_with("4 \"the row has 1 cells") && reasons.contains("x.csv: has no column `n`"),
            "{reasons}"
        );
        assert_eq!(reasons.lines().count(), 2);
        // Two files make a step, and the mark of its commit takes an offset.
        assert_eq!(
            Vec::from_iter(sandbox.read("events").iter().map(|record| record.offset)),
            [0, 1, 2, 3, 5]
        );
    }
}

#[test]
fn newest_first_by_a_pattern_and_then_deleted() {
    let sandbox = sandbox!();
    let file = watching(&sandbox, "path = 'in/**/*.csv'\norder = 'newest'\nwhen_done = 'delete'");
    for (name, text, minutes) in
        [("a/b/1.csv", "n\n1", 3), ("2.csv", "n\n2", 2), ("3.json", "{\"n\":3}", 2), ("bad.csv", "?", 1)]
    {
        write_aged(&sandbox, &format!("in/{name}"), text, minutes);
    }
    work_off(&sandbox, &file);
    let left = ["a/b/1.csv", "2.csv", "3.json", "bad.csv"].map(|name| sandbox.path("in").join(name).exists());
    assert_eq!((numbers(&sandbox), left), (vec![2, 1], [false, false, true, true]));
    // The name is free again, also for the same records.
    write_aged(&sandbox, "in/2.csv", "n\n2", 1);
    work_off(&sandbox, &file);
    assert_eq!(numbers(&sandbox), [2, 1, 2]);
}

#[test]
fn a_file_is_left_while_it_is_written_and_a_change_never_doubles_a_record() {
    let sandbox = sandbox!();
    let mut service = sandbox.service("collector", &watching(&sandbox, "path = 'in'\nsettle = '100ms'"));
    let mut slow = File::create(sandbox.path("in/slow.csv")).unwrap();
    slow.write_all(b"n\n2\n3").unwrap();
    if cfg!(target_os = "linux") {
        // This one is younger, so the other has been passed over when it arrives.
        sandbox.write("in/quick.csv", "n\n1\n");
        wait_for_eq("the whole file alone", [1], || numbers(&sandbox));
    }
    slow.write_all(b"3\n").unwrap();
    drop(slow);
    wait_until("the slow file", || numbers(&sandbox).ends_with(&[2, 33]));

    sandbox.write("in/slow.csv", "n\n2\n33\n4\n");
    wait_until("the new record alone", || numbers(&sandbox).ends_with(&[2, 33, 4]));
    sandbox.write("in/slow.csv", "n\n2\n30\n4\n5\n");
    wait_until("the edit's refusal", || reasons(&sandbox).contains("was edited"));
    sandbox.write("in/slow.csv", "n\n6\n");
    wait_until("another file of the name", || numbers(&sandbox).ends_with(&[2, 33, 4, 6]));
    wait_for_eq("the count", 1.0, || {
        service.metric("tidemark_rows_total", &[JOB[0], ("outcome", "rejected")])
    });
    service.terminate().assert_success();
}

#[test]
fn each_record_once_across_kill_9_and_a_rival() {
    const FILES: i64 = 6;
    const ROWS: i64 = 3000;
    let sandbox = sandbox!();
    let file = watching(&sandbox, "path = 'in'\nwhen_done = 'archive'\narchive = 'in/done'");
    // Each file takes more than one transaction.
    let note = "x".repeat(2000);
    for number in 0..FILES {
        let rows =
            (number * ROWS..(number + 1) * ROWS).map(|n| format!("{{\"n\":{n},\"note\":\"{note}\"}}\n"));
        write_aged(&sandbox, &format!("in/{number}.jsonl"), &rows.collect::<String>(), 60 - number as u64);
    }
    let mut first = sandbox.service("collector", &file);
    wait_until("a commit", || first.metric("tidemark_rows_in_total", &JOB) > 0.0);
    first.signal(libc::SIGSTOP);
    for _ in 0..2 {
        let mut service = sandbox.service("collector", &file);
        wait_until("a commit", || {
            service.metric("tidemark_rows_in_total", &JOB) > 0.0 || sandbox.path("in/done").exists()
        });
        service.kill();
    }
    // It wakes with an old record of the collected files, beside the copy that finishes.
    first.signal(libc::SIGCONT);
    work_off(&sandbox, &file);
    wait_for_eq("the archive", FILES as usize, || {
        fs::read_dir(sandbox.path("in/done")).map_or(0, Iterator::count)
    });
    first.terminate().assert_success();
    wait_until("every record", || numbers(&sandbox).len() >= (FILES * ROWS) as usize);
    assert!(numbers(&sandbox).into_iter().eq(0..FILES * ROWS));
}

#[test]
fn a_file_with_a_record_too_long_for_kafka_is_not_deleted() {
    let sandbox = sandbox!();
    let file = watching(&sandbox, "path = 'in'\nwhen_done = 'delete'");
    let long = json!({ "n": 2, "note": "x".repeat(17 << 20) });
    write_aged(&sandbox, "in/a.jsonl", &format!("{{\"n\":1}}\n{long}\n{{\"n\":3}}\n"), 1);
    for _ in 0..2 {
        work_off(&sandbox, &file);
        assert_eq!((numbers(&sandbox), reasons(&sandbox).lines().count()), (vec![1, 3], 1));
        assert!(sandbox.path("in/a.jsonl").exists());
    }
}
