//! Topics that are deleted, and perhaps made again.

use serde_json::json;
use tidemark_e2e::{Process, Record, Sandbox, sandbox, wait_for_eq};

use super::{COPY, FILES, GO_ON, MIDNIGHT, MINUTES, STREAM, TOTAL};
use super::{event, exported, numbers, simultaneous, total, total_of, work_off};
use crate::outside::{Postgres, Python};

const REMADE: &str = "was deleted and made again";
const STORES: &str = "[store.raw]\nfrom = 'events'\n[store.copied]\nfrom = 'copy'\n";

fn remake(sandbox: &Sandbox, topic: &str, partitions: i32) {
    sandbox.kafka.delete_topic(&sandbox.topic(topic));
    sandbox.create_topic(topic, partitions);
}

fn to_postgres(postgres: &Postgres) -> String {
    format!("[export.pg]\nfrom = 'events'\nto = 'postgres'\nurl = '{}'\n", postgres.url())
}

#[test]
fn a_job_stops_at_a_new_topic_and_then_adds_its_rows_to_the_old_in_every_sink() {
    let sandbox = sandbox!();
    let (Some(postgres), Some(python)) = (Postgres::start(), Python::fetch()) else { return };
    let delta = "[export.lake]\nfrom = 'events'\nto = 'delta'\npath = 'lake'\n";
    let text = format!("{STREAM}{COPY}{TOTAL}{STORES}{FILES}{delta}{}", to_postgres(&postgres));
    let file = sandbox.pipeline(&text);
    sandbox.create_topic("events", 1);
    sandbox.produce("events", simultaneous(0..1000));
    sandbox.up_until_end(&file);

    // Shorter than the job's offset, and then as long, which also repeats the names of batches.
    remake(&sandbox, "events", 1);
    for more in [1000..1500, 1500..2000] {
        sandbox.produce("events", simultaneous(more));
        for job in ["copy", "total", "store.raw", "export.files"] {
            let stopped = Process::run(sandbox.tidemark("up", &file).args(["--until-end", "--job", job]));
            stopped.assert_code(1).assert_logged(&sandbox.topic("events")).assert_logged(REMADE);
        }
    }
    sandbox.up_until_end(&sandbox.pipeline_with(&text, GO_ON)).assert_logged(REMADE);
    sandbox.produce("events", simultaneous(2000..3000));
    sandbox.up_until_end(&file);

    let all: Vec<i64> = (0..3000).collect();
    assert_eq!(total(&sandbox), total_of(0..3000));
    for table in ["raw", "copied"] {
        let stored = sandbox.clickhouse.query(&format!("SELECT count(), uniqExact(n) FROM {table}"));
        assert_eq!(stored, "3000\t3000", "{table}");
    }
    assert_eq!(postgres.query("SELECT count(*), count(DISTINCT n) FROM pg"), "3000|3000");
    assert_eq!(numbers(&exported(&sandbox, "out")), all);
    assert_eq!(numbers(&python.run("delta", sandbox.path("lake"))), all);
}

#[test]
fn a_running_job_counts_nothing_of_a_new_topic_before_it_stops() {
    let sandbox = sandbox!();
    let text = format!("{STREAM}{COPY}{TOTAL}");
    sandbox.create_topic("events", 1);
    sandbox.produce("events", simultaneous(0..1000));
    let mut service = sandbox.up(&sandbox.pipeline(&text));
    wait_for_eq("the total", total_of(0..1000), || total(&sandbox));
    wait_for_eq("the copies", 1000, || sandbox.read("copy").len());

    // Frozen, so that it first sees the new topic when that is already longer than its offset.
    service.signal(libc::SIGSTOP);
    remake(&sandbox, "events", 1);
    sandbox.produce("events", simultaneous(1000..4000));
    service.signal(libc::SIGCONT);
    service.finish().assert_code(1).assert_logged(REMADE);
    assert_eq!((total(&sandbox), sandbox.read("copy").len()), (total_of(0..1000), 1000));

    sandbox.up_until_end(&sandbox.pipeline_with(&text, GO_ON));
    assert_eq!(total(&sandbox), total_of(0..4000));
    assert_eq!(numbers(&sandbox.read_json("copy")), (0..4000).collect::<Vec<_>>());
}

#[test]
fn a_reset_after_a_new_topic_keeps_the_old_rows_and_doubles_none_of_the_new() {
    for goes_on_first in [false, true] {
        let sandbox = sandbox!();
        let Some(postgres) = Postgres::start() else { return };
        let counts = MINUTES.replace("append", "update");
        let text = format!(
            "{STREAM}{COPY}{counts}{STORES}[store.counts]\nfrom = 'minutes'\n{}",
            to_postgres(&postgres)
        );
        let file = sandbox.pipeline(&text);
        // Ten to a minute, and each topic has whole minutes.
        let produce =
            |numbers: std::ops::Range<i64>| sandbox.produce("events", numbers.map(|n| event(n, 6 * n, "")));
        sandbox.create_topic("events", 1);
        produce(0..100);
        sandbox.up_until_end(&file);
        remake(&sandbox, "events", 1);
        produce(100..400);
        if goes_on_first {
            sandbox.up_until_end(&sandbox.pipeline_with(&text, GO_ON));
        }
        for _ in 0..2 {
            for job in ["copy", "minutes", "store.raw", "export.pg"] {
                Process::run(sandbox.tidemark("reset", &file).arg(job)).assert_success();
            }
            sandbox.up_until_end(&file);
            for table in ["raw", "copied"] {
                let stored = sandbox.clickhouse.query(&format!("SELECT count(), uniqExact(n) FROM {table}"));
                assert_eq!(stored, "400\t400", "{table}, {goes_on_first}");
            }
            let windows = sandbox.clickhouse.query("SELECT count(), min(events), max(events) FROM counts");
            assert_eq!(windows, "40\t10\t10", "{goes_on_first}");
            assert_eq!(postgres.query("SELECT count(*), count(DISTINCT n) FROM pg"), "400|400");
        }
    }
}

#[test]
fn retry_sends_the_letters_of_a_new_dead_letter_topic() {
    let sandbox = sandbox!();
    let file = sandbox.pipeline_with(&format!("{STREAM}{COPY}"), "kafka.partitions = 1");
    let mended = sandbox.pipeline_with(&format!("{STREAM}{COPY}"), "stream.events.fields.note = 'string?'");
    sandbox.create_topic("events", 1);
    for batch in [0..5, 5..8] {
        let lacking = |n: i64| Record::json(&json!({ "n": n, "at": MIDNIGHT }));
        sandbox.produce("events", batch.clone().map(lacking));
        sandbox.up_until_end(&file);
        Process::run(&mut sandbox.tidemark("retry", &mended)).assert_success();
        sandbox.up_until_end(&mended);
        assert_eq!(numbers(&sandbox.read_json("copy")), (0..batch.end).collect::<Vec<_>>());
        remake(&sandbox, "dead_letters", 1);
    }
}

#[test]
fn the_partitions_that_a_new_topic_lacks_hold_no_window_open() {
    let sandbox = sandbox!();
    let file =
        sandbox.pipeline_with(&format!("{STREAM}{MINUTES}"), &format!("{GO_ON}\nstream.events.idle = '1h'"));
    sandbox.create_topic("events", 3);
    sandbox.produce("events", (0..3).map(|n| event(n, 0, "").partition(n as i32)));
    let mut service = sandbox.up(&file);
    wait_for_eq("the rows used", 3.0, || service.metric("tidemark_rows_total", &[("outcome", "used")]));
    remake(&sandbox, "events", 1);
    sandbox.produce("events", [event(3, 1, ""), event(4, 61, "")]);
    let counts =
        || sandbox.read_json("minutes").iter().map(|row| row["events"].as_i64().unwrap()).collect::<Vec<_>>();
    wait_for_eq("the closed windows", vec![4], counts);
}

#[test]
fn a_move_to_an_empty_cluster_replaces_no_stored_row() {
    let sandbox = sandbox!();
    let Some(postgres) = Postgres::start() else { return };
    let file = sandbox.pipeline(&format!("{STREAM}{COPY}{STORES}{}", to_postgres(&postgres)));
    for batch in [0..100, 100..200] {
        let own = sandbox.kafka.topics().into_iter().filter(|topic| topic.starts_with(&sandbox.name));
        own.for_each(|topic| sandbox.kafka.delete_topic(&topic));
        sandbox.create_topic("events", 1);
        sandbox.produce("events", simultaneous(batch));
        sandbox.up_until_end(&file);
    }
    assert_eq!(sandbox.clickhouse.query("SELECT (SELECT count() FROM raw), count() FROM copied"), "200\t200");
    assert_eq!(postgres.query("SELECT count(*) FROM pg"), "200");
}

#[test]
fn a_job_stops_when_one_of_its_own_topics_is_made_again() {
    for topic in ["total.shuffle", "total.state", "copy"] {
        let sandbox = sandbox!();
        let file = sandbox.pipeline(&format!("{STREAM}{COPY}{}", TOTAL.replace("'events'", "'copy'")));
        sandbox.create_topic("events", 1);
        sandbox.produce("events", simultaneous(0..10));
        sandbox.up_until_end(&file);
        sandbox.kafka.delete_topic(&sandbox.topic(topic));
        // The start makes it again, and the jobs before it write it past the old offsets.
        for round in 1..4 {
            sandbox.produce("events", simultaneous(100 * round..100 * (round + 1)));
            Process::run(sandbox.tidemark("up", &file).args(["--until-end", "--job", "copy"]))
                .assert_success();
            work_off(&sandbox, &file).assert_code(1).assert_logged(&sandbox.topic(topic));
        }
        assert_eq!(total(&sandbox), total_of(0..10), "{topic}");
    }
}

#[test]
fn a_pattern_goes_on_without_a_topic_that_is_deleted_while_it_is_read() {
    let sandbox = sandbox!();
    let file = sandbox.pipeline_with(
        &format!("{STREAM}{MINUTES}[store.raw]\nfrom = 'events'"),
        "stream.events.idle = '1h'",
    );
    let named = format!("topic = \"{}\"", sandbox.topic("events"));
    let text = std::fs::read_to_string(&file).unwrap();
    assert!(text.contains(&named));
    let file = sandbox
        .write("pattern.toml", text.replace(&named, &format!("topic_pattern = '{}.day-.*'", sandbox.name)));
    let days = ["day-1", "day-2", "day-3"];
    days.iter().for_each(|day| sandbox.create_topic(day, 1));
    days.iter().for_each(|day| sandbox.produce(day, [event(0, 0, "")]));
    let closed = || sandbox.read_json("minutes").len();

    let mut service = sandbox.up(&file);
    sandbox.clickhouse.wait_for("SELECT count() FROM raw", "3");
    sandbox.produce("day-1", [event(1, 1, "")]);
    sandbox.kafka.delete_topic(&sandbox.topic("day-1"));
    ["day-2", "day-3"].iter().for_each(|day| sandbox.produce(day, [event(2, 60, "")]));
    wait_for_eq("the closed windows", 1, closed);

    // A copy that comes back under its name is given the deleted topic's partition again.
    service.kill();
    sandbox.kafka.delete_topic(&sandbox.topic("day-2"));
    let mut service = sandbox.up(&file);
    sandbox.produce("day-3", [event(3, 120, "")]);
    wait_for_eq("the closed windows", 2, closed);
    sandbox.clickhouse.wait_for("SELECT count() FROM raw WHERE n = 3", "1");
    service.wait_ready();
}
