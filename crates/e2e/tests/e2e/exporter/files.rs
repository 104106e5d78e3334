//! Files and Delta Lake, on disk and in S3.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use tidemark_e2e::{Service, sandbox, wait_until};

use super::{STREAM, assert_events, expected, export_all, exporter, produce};
use crate::outside::{Postgres, Python, s3_setting};

fn export(name: &str, settings: &str) -> String {
    format!("[export.{name}]\nfrom = 'events'\ntrigger = '50ms'\n{settings}\n")
}

fn by_date(name: &str, to: &str) -> String {
    export(name, &format!("path = '{name}'\npartition_by = 'date'\n{to}"))
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}

/// Lines are compared as text, since a JSON reader would round the money.
#[track_caller]
fn assert_json_lines(folder: &Path, count: i64) {
    let files = ["date=2025-04-20", "date=2025-04-21"].iter().flat_map(|day| files_in(&folder.join(day)));
    let text: String = files.map(|file| fs::read_to_string(file).unwrap()).collect();
    let mut lines: Vec<_> = text.lines().collect();
    lines.sort_by_key(|line| serde_json::from_str::<Value>(line).unwrap()["n"].as_i64());
    assert_eq!(lines.len() as i64, count);
    for (n, line) in (0..).zip(lines) {
        let (price, note) = (super::price(n), &expected(n)["note"]);
        assert!(
            line.starts_with(&format!("{{\"n\":{n},"))
                && line.contains(&format!("\"price\":{price},\"note\":{note},")),
            "{line}"
        );
    }
}

#[test]
fn every_destination_has_each_row_once_after_kills() {
    let sandbox = sandbox!();
    let (Some(python), Some(postgres)) = (Python::fetch(), Postgres::start()) else { return };
    let (_server, s3) = python.s3();
    let in_s3 = |name: &str, to: &str| {
        let keys = s3_setting(&s3);
        export(name, &format!("to = '{to}'\npath = 's3://lake/a b/{name}'\npartition_by = 'hour'\n{keys}"))
    };
    let exports = [
        by_date("parquet", "to = 'files'"),
        by_date("csv", "to = 'files'\nformat = 'csv'"),
        by_date("jsonl", "to = 'files'\nformat = 'jsonl'"),
        by_date("delta", "to = 'delta'"),
        in_s3("s3_parquet", "files"),
        in_s3("s3_delta", "delta"),
        export("events", &format!("to = 'postgres'\nurl = '{}'", postgres.url())),
    ];
    let file = sandbox.pipeline(&format!("{STREAM}{}", exports.concat()));
    sandbox.create_topic("events", 3);

    // A kill just after a new file has appeared is likely to come before that batch's commit.
    for (round, watched) in (0..).zip(["parquet", "delta", "csv", "delta/_delta_log", "jsonl"]) {
        let before = files_in(&sandbox.path(watched)).len();
        produce(&sandbox, round * 300..(round + 1) * 300);
        let mut service = Service::spawn(exporter(&sandbox, &file).args(["--instance", "only"]));
        wait_until("a new file", || {
            service.assert_running();
            files_in(&sandbox.path(watched)).len() > before
        });
        service.kill();
    }
    tidemark_e2e::Process::run(exporter(&sandbox, &file).args(["--instance", "only", "--until-end"]))
        .assert_success();

    for kind in ["parquet", "csv", "delta"] {
        assert_events(kind, python.run(kind, sandbox.path(kind)), 1500);
    }
    for kind in ["parquet", "delta"] {
        let rows = python.run(kind, format!("{s3}/lake/a b/s3_{kind}"));
        assert!(rows.iter().all(|row| row["hour"] == 9));
        assert_events(&format!("{kind} in S3"), rows, 1500);
    }
    assert_json_lines(&sandbox.path("jsonl"), 1500);
    assert_events("PostgreSQL", postgres.events("events"), 1500);

    let missing = in_s3("lost", "files").replace("s3://lake", "s3://no-such-bucket");
    export_all(&sandbox, &sandbox.pipeline(&format!("{STREAM}{missing}")))
        .assert_code(1)
        .assert_logged("NoSuchBucket");
}

#[test]
fn a_batch_that_was_half_published_is_published_again_under_its_name() {
    let sandbox = sandbox!();
    let file = sandbox.pipeline(&format!("{STREAM}{}", by_date("out", "to = 'files'\nformat = 'jsonl'")));
    sandbox.create_topic("events", 3);
    produce(&sandbox, 0..60);
    let obstacle = sandbox.write("out/date=2025-04-21", "not a folder");
    export_all(&sandbox, &file).assert_code(1).assert_logged("date=2025-04-21");
    assert!(!files_in(&sandbox.path("out/date=2025-04-20")).is_empty());

    fs::remove_file(obstacle).unwrap();
    produce(&sandbox, 60..100);
    export_all(&sandbox, &file).assert_success();
    assert_json_lines(&sandbox.path("out"), 100);
}

#[test]
fn a_delta_table_goes_on_after_others_compact_it_and_gains_a_column() {
    let sandbox = sandbox!();
    let Some(python) = Python::fetch() else { return };
    let text = format!("{STREAM}{}", by_date("table", "to = 'delta'"));
    sandbox.create_topic("events", 3);
    produce(&sandbox, 0..60);
    export_all(&sandbox, &sandbox.pipeline(&text)).assert_success();
    python.run("maintain", sandbox.path("table"));
    assert!(!sandbox.path("table/_delta_log/00000000000000000000.json").exists());

    produce(&sandbox, 60..100);
    let wider =
        sandbox.pipeline_with(&text, "stream.events.fields.again = { type = 'string', from = 'date' }");
    export_all(&sandbox, &wider).assert_success();
    let rows = python.run("delta", sandbox.path("table"));
    for row in &rows {
        assert_eq!(
            row["again"],
            if row["n"].as_i64() < Some(60) { json!(null) } else { row["date"].clone() }
        );
    }
    assert_events("the table", rows, 100);
}

#[test]
fn keys_that_may_only_write_still_export_files() {
    let sandbox = sandbox!();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let s3 = s3_setting(&format!("http://{}", listener.local_addr().unwrap()));
    // Refuses all but a PUT, and ends after the first of those.
    let bucket = std::thread::spawn(move || {
        loop {
            let socket = listener.accept().unwrap().0;
            let mut lines = BufReader::new(&socket).lines().map(Result::unwrap);
            let head = Vec::from_iter(lines.by_ref().take_while(|line| !line.is_empty()));
            if head[0].starts_with("PUT") {
                let row = lines.next().unwrap();
                write!(&socket, "HTTP/1.1 200 OK\r\nETag: \"1\"\r\nContent-Length: 0\r\n\r\n").unwrap();
                return row;
            }
            let refusal = "<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>";
            write!(&socket, "HTTP/1.1 403 Forbidden\r\nConnection: close\r\n\r\n{refusal}").unwrap();
        }
    });
    let out = export("out", &format!("to = 'files'\nformat = 'jsonl'\npath = 's3://lake/out'\n{s3}"));
    sandbox.create_topic("events", 3);
    produce(&sandbox, 0..1);
    export_all(&sandbox, &sandbox.pipeline(&format!("{STREAM}{out}")))
        .assert_success()
        .assert_logged("without the rights to list and read");
    assert!(bucket.join().unwrap().starts_with("{\"n\":0,"));
}
