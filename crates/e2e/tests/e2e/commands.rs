//! The commands that need no server.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;
use tidemark_e2e::{Finished, Process, binary, command, json_lines, repository};

const CHAIN: &str = r#"name = "files"
[stream.events]
time = "time"
watermark = "5s"
fields = { id = "int", time = "timestamp", cents = "decimal(2)" }
[transform.once]
from = "events"
dedupe = { on = ["id"], within = "1h" }
[aggregate.sums]
from = "once"
window = { size = "1m" }
select = { cents = "sum(cents)" }
[store.sums]
from = "sums"
"#;

const EVENTS: &str = "id,time,cents\n1,2025-01-01 00:00:10,0.10\n1,2025-01-01 00:00:11,0.10\n2,2025-01-01 00:02:30,0.20\n3,2025-01-01 00:00:20,0.40\n4,never,1\n";

fn folder() -> TempDir {
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join("p.toml"), CHAIN).unwrap();
    std::fs::write(folder.path().join("events.csv"), EVENTS).unwrap();
    folder
}

fn tidemark(folder: &TempDir, arguments: &str) -> Finished {
    Process::run(command("tidemark").args(arguments.split(' ')).current_dir(folder.path()))
}

fn column(file: &Path, name: &str) -> Vec<Value> {
    json_lines(&std::fs::read_to_string(file).unwrap()).iter_mut().map(|row| row[name].take()).collect()
}

/// The numbers on a job's line of the closing summary.
fn account(log: &str, job: &str) -> Vec<u64> {
    let line = log.lines().find(|line| line.split_whitespace().nth(1) == Some(job)).unwrap();
    line.split_whitespace().filter_map(|word| word.parse().ok()).collect()
}

#[test]
fn run_writes_final_rows_and_accounts_for_every_record() {
    let folder = folder();
    let log = tidemark(&folder, "run p.toml --input events=events.csv --output out").assert_success().log;
    let out = folder.path().join("out");
    assert_eq!(column(&out.join("sums.jsonl"), "cents"), [0.5, 0.2]);
    assert_eq!(column(&out.join("dead_letters.jsonl"), "line"), [6]);
    assert_eq!(column(&out.join("dead_letters.jsonl"), "payload"), ["4,never,1"]);
    assert!(column(&out.join("late_events.jsonl"), "row").is_empty());
    assert_eq!(account(&log, "once"), [5, 3, 0, 1, 0, 1, 3]);
    assert_eq!(std::fs::read_dir(out).unwrap().count(), 4);
}

#[test]
fn a_run_that_reads_no_row_leaves_the_last_results() {
    let folder = folder();
    std::fs::write(folder.path().join("bad.csv"), "id,time,cents\n4,never,1\n").unwrap();
    tidemark(&folder, "run p.toml --input events.csv --output out").assert_success();
    tidemark(&folder, "run p.toml --input bad.csv --output out").assert_code(1).assert_logged("never");
    assert_eq!(column(&folder.path().join("out/sums.jsonl"), "cents"), [0.5, 0.2]);
    assert_eq!(std::fs::read_dir(folder.path().join("out")).unwrap().count(), 4);
}

#[test]
fn a_replay_makes_rows_late_even_behind_another_job() {
    let folder = folder();
    let log = tidemark(&folder, "run p.toml --input events.csv --output out --replay").assert_success().log;
    assert_eq!(column(&folder.path().join("out/sums.jsonl"), "cents"), [0.1, 0.2]);
    let late = column(&folder.path().join("out/late_events.jsonl"), "row");
    assert_eq!(late, [json!({ "id": 3, "time": "2025-01-01T00:00:20.000Z", "cents": 0.4 })]);
    assert_eq!(account(&log, "sums"), [3, 2, 0, 0, 1, 0, 2]);
}

#[test]
fn run_joins_standard_input_to_files_and_prints_tables() {
    let folder = folder();
    let mut run = command("tidemark");
    run.args(["run", "p.toml", "--input", "events=events.csv", "--input", "events=-"])
        .current_dir(folder.path());
    let mut child = run.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    child
        .stdin
        .take()
        .unwrap()
        .write_all(br#"{"id": 9, "time": "2025-01-01T00:02:00Z", "cents": 7}"#)
        .unwrap();
    let printed = String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap();
    assert!(
        printed.lines().any(|line| line.contains("2025-01-01T00:03:00.000Z") && line.contains(" 7.20 ")),
        "{printed}"
    );
}

#[test]
fn exit_codes_tell_a_wrong_call_from_a_failure() {
    let folder = folder();
    std::fs::write(folder.path().join("bad.csv"), "id,tmie,cents\n1,2025-01-01,1\n").unwrap();
    std::fs::write(folder.path().join("empty.csv"), "").unwrap();
    std::fs::write(folder.path().join("wrong.toml"), CHAIN.replace("sum(cents)", "sum(cnets)")).unwrap();
    for (arguments, code, told) in [
        ("run p.toml --input bad.csv", 1, "tmie"),
        ("run p.toml --input empty.csv", 1, "the input is empty"),
        ("run p.toml --input events=missing.csv", 1, "missing.csv"),
        ("run p.toml --input evnts=events.csv", 2, "did you mean `events`"),
        ("run p.toml --input sums=events.csv", 2, "made by the pipeline"),
        ("check wrong.toml", 2, "wrong.toml:12"),
        ("check missing.toml", 2, "missing.toml"),
        ("up p.toml --job nothing", 2, "no job `nothing`"),
        ("run p.toml", 2, "--input"),
    ] {
        tidemark(&folder, arguments).assert_code(code).assert_logged(told);
    }
}

#[test]
fn check_shows_the_jobs_topics_and_columns_of_every_ready_pipeline() {
    for entry in std::fs::read_dir(repository("pipelines")).unwrap().map(|entry| entry.unwrap().path()) {
        if entry.extension().is_some_and(|extension| extension == "toml") {
            Process::run(command("tidemark").arg("check").arg(entry)).assert_success();
        }
    }
    let shown = tidemark(&folder(), "check p.toml").assert_success().stdout;
    for part in ["aggregate sums, from once", "topic once", "window_end", "decimal(2)", "table files.sums"] {
        assert!(shown.contains(part), "no {part:?} in {shown}");
    }
}

#[test]
fn completions_know_every_command() {
    let script = tidemark(&folder(), "completions bash").assert_success().stdout;
    assert!(["reset", "--until-end", "generate"].iter().all(|word| script.contains(word)));
}

/// The runtime depends on the testkit, to keep the release's paths to it. Nothing may call it that way.
#[test]
fn the_testkit_is_not_in_the_program() {
    let program = std::fs::read(binary("tidemark")).unwrap();
    // A function's symbol has its crate's name after that name's length. The name of an object file has not.
    let has_symbols_of = |name: &str| {
        let mangled = format!("{}{name}", name.len());
        program.windows(mangled.len()).any(|bytes| bytes == mangled.as_bytes())
    };
    assert!(has_symbols_of("tidemark_engine"));
    assert!(!has_symbols_of("tidemark_testkit"));
}

#[test]
fn a_link_with_a_services_name_is_that_service() {
    let (folder, mut linked) = (folder(), 0);
    for entry in std::fs::read_dir(repository("crates")).unwrap().map(|entry| entry.unwrap()) {
        if entry.file_name() == "cli" || !entry.path().join("src/main.rs").exists() {
            continue;
        }
        let name = format!("tidemark-{}", entry.file_name().display());
        let link = folder.path().join(&name);
        std::os::unix::fs::symlink(binary("tidemark"), &link).unwrap();
        // A service refuses a job of another kind, which `tidemark` itself would run.
        let other = if name == "tidemark-aggregator" { "once" } else { "sums" };
        for words in [&["--help"][..], &["--pipeline", "p.toml", "--job", other, "--listen", "127.0.0.1:0"]] {
            let [by_link, itself] = [link.clone(), binary(&name)].map(|program| {
                let end = Process::run(
                    Command::new(program).args(words).env("TIDEMARK_LOG", "off").current_dir(folder.path()),
                );
                (end.stdout, end.log)
            });
            assert_eq!(by_link, itself, "{name} {words:?}");
            assert_ne!(by_link, Default::default());
        }
        linked += 1;
    }
    assert_eq!(linked, 9);
}
