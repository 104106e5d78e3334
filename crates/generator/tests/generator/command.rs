//! The binary, writing files.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use crate::{NOW, lines, records, time};

const START: &str = "--start 2025-04-20T14:00:00Z";

fn generator(folder: &Path, flags: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tidemark-generator"));
    command.current_dir(folder).args(flags.split(' ')).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

fn clock() -> i64 {
    jiff::Timestamp::now().as_microsecond() - NOW
}

#[test]
fn a_file_has_a_line_for_each_record() {
    let folder = tempfile::tempdir().unwrap();
    let flags = format!("ads {START} --count 5000 --malformed 0.1");
    assert!(generator(folder.path(), &format!("{flags} --output ads.jsonl")).status().unwrap().success());
    assert_eq!(fs::read_to_string(folder.path().join("ads.jsonl")).unwrap(), lines(&flags).join("\n") + "\n");
}

#[test]
fn the_shop_writes_a_file_for_each_stream() {
    let folder = tempfile::tempdir().unwrap();
    let flags = format!("shop {START} --rate 5 --count 5000");
    assert!(generator(folder.path(), &format!("{flags} --output a/b")).status().unwrap().success());
    let all = records(&flags);
    for name in ["clicks", "cart_events", "purchases", "orders", "payments"] {
        let own: String = all.iter().filter(|r| r.0 == name).map(|(_, line)| format!("{line}\n")).collect();
        assert!(!own.is_empty());
        assert_eq!(fs::read_to_string(folder.path().join(format!("a/b/{name}.jsonl"))).unwrap(), own);
    }
}

#[test]
fn a_counted_file_ends_at_the_present() {
    let before = clock();
    let output = generator(Path::new("."), "rate --rate 0.01 --count 1000 --output -").output().unwrap();
    let last = time(&serde_json::from_str(output.stdout.lines().last().unwrap().unwrap().as_str()).unwrap());
    assert!((before..=clock()).contains(&(last + 100 * crate::SECOND)));
}

#[test]
fn a_live_run_sends_nothing_before_its_time_and_ends_with_its_reader() {
    let mut child =
        generator(Path::new("."), "rate --rate 20 --start -1s --live --output -").spawn().unwrap();
    for line in BufReader::new(child.stdout.take().unwrap()).lines().take(30) {
        assert!(time(&serde_json::from_str(&line.unwrap()).unwrap()) <= clock());
    }
    assert!(child.wait().unwrap().success());
}

#[test]
fn an_output_that_cannot_work_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    for (flags, code, message) in [
        ("ads --output endless.jsonl", 2, "give --count or --until"),
        ("ads --until -1h --output -", 2, "must be after --start"),
        ("shop --count 1 --output -", 2, "must name a folder"),
        ("ads --count 1 --output missing/ads.jsonl", 1, "cannot create missing/ads.jsonl"),
    ] {
        let output = generator(folder.path(), flags).output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(code) && error.contains(message), "{flags}: {error}");
    }
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}
