//! `make freeze`: has the newest release's own programs write a sample.

use std::fs;
use std::process::Command;

use tidemark_e2e::{ClickHouse, Process, Release, wait_until};

use super::site::{Site, files_under};
use super::{FILE_EXPORTS, FROZEN_AT, kafka, samples};

#[test]
#[ignore = "make freeze"]
fn freeze() {
    let release = Release::all().pop().expect("a release, which `make freeze` names");
    let sample = samples().join(&release.name);
    assert!(!sample.exists(), "release {} has a sample, which must stay as it is", release.name);
    let site = Site::start().unwrap();
    let file = site.pipeline("stream.events.fields.note = 'string'");
    let tidemark = |subcommand: &str, jobs: &[&str]| {
        let mut command = release.in_place_of(&site.tidemark(subcommand, &file));
        command.args(jobs.iter().map(|job| format!("--job={job}")));
        command.args((subcommand == "up").then_some("--until-end"));
        command
    };
    let run =
        |subcommand: &str, jobs: &[&str]| Process::run(&mut tidemark(subcommand, jobs)).assert_success();

    site.drop_file("a", 0..30);
    site.drop_file("b", 30..50);
    run("up", &[]);
    site.drop_file("b", 30..FROZEN_AT);
    run("up", &["collect.drops", "clean", "windows", "totals"]);
    run("retry", &["clean"]);

    // With a file in the place of the new day's folder, an export claims its next batch and cannot write it.
    let exports = FILE_EXPORTS.map(|format| format!("export.{format}"));
    for (format, job) in FILE_EXPORTS.iter().zip(&exports) {
        let obstacle = site.sandbox.write(&format!("exports/{format}/date=2025-04-21"), "");
        let mut export = Process::spawn(&mut tidemark("up", &[job]));
        wait_until(&format!("{job} to fail"), || export.log().contains("date=2025-04-21"));
        export.kill();
        fs::remove_file(obstacle).unwrap();
    }
    let kafka = kafka::dump(&site.sandbox.kafka);
    assert!(kafka.contains("claim"));

    // The destinations get ahead of the saved offsets, as after a crash between a write and its commit.
    let sinks = ["store.clean", "store.windows", "store.totals", "store.dead_letters"];
    run("up", &[&sinks[..], &["export.pg_clean", "export.pg_windows"]].concat());
    run("up", &exports.each_ref().map(String::as_str));

    let save = |name: &str, contents: &[u8]| {
        fs::create_dir_all(sample.join(name).parent().unwrap()).unwrap();
        fs::write(sample.join(name), contents).unwrap();
    };
    save("kafka.jsonl", kafka.as_bytes());
    save("clickhouse.sql", dump_clickhouse(&site.sandbox.clickhouse).as_bytes());
    save("postgres.sql", dump_postgres(&site.postgres.url()).as_bytes());
    for file in files_under(&site.sandbox.path("exports")) {
        save(file.strip_prefix(site.sandbox.path("")).unwrap().to_str().unwrap(), &fs::read(&file).unwrap());
    }
}

/// One statement on each line.
fn dump_clickhouse(clickhouse: &ClickHouse) -> String {
    let database = &clickhouse.database;
    let mut statements = vec![format!("CREATE DATABASE {database}")];
    for table in clickhouse.rows(&format!(
        "SELECT name, engine, create_table_query FROM system.tables WHERE database = '{database}' \
         ORDER BY engine = 'View', name"
    )) {
        let [name, engine, create] =
            ["name", "engine", "create_table_query"].map(|it| table[it].as_str().unwrap());
        statements.push(create.to_owned());
        if engine != "View" {
            let rows = clickhouse.query(&format!("SELECT * FROM {name} FORMAT Values"));
            assert!(!rows.is_empty(), "{name} is empty");
            statements.push(format!("INSERT INTO {database}.{name} VALUES {rows}"));
        }
    }
    statements.join("\n") + "\n"
}

/// Without comments, psql's own commands, and settings that an older server may lack.
fn dump_postgres(url: &str) -> String {
    let dump = Process::run(Command::new("pg_dump").args(["--inserts", "--no-owner", url])).assert_success();
    let is_kept =
        |line: &&str| !line.is_empty() && !["--", "\\", "SET "].iter().any(|it| line.starts_with(it));
    dump.stdout.lines().filter(is_kept).flat_map(|line| [line, "\n"]).collect()
}
