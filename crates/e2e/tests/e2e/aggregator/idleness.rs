//! When a partition holds the watermark back, and when it does not.

use std::time::Duration;

use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use tidemark_e2e::{PATIENCE, sandbox};

use super::{BASE, assert_nothing_late, at, counts, wait_for_windows};

#[test]
fn windows_close_once_an_empty_partition_is_idle() {
    let sandbox = sandbox!();
    let file = counts(&sandbox, 2, "stream.events.idle = '1s'");
    sandbox.produce("events", [10, 20, 70].map(|second| at(second, 0)));
    let _up = sandbox.up(&file);
    wait_for_windows(&sandbox, &["0 2 final", "60 1 open"]);
}

#[test]
fn a_silent_partition_holds_windows_open_until_it_is_idle() {
    let sandbox = sandbox!();
    let file = counts(&sandbox, 2, "stream.events.idle = '1h'");
    sandbox.produce("events", [10, 500].map(|second| at(second, 0)));
    let _up = sandbox.up(&file);
    wait_for_windows(&sandbox, &["0 1 open", "480 1 open"]);
    sandbox.produce("events", [20, 500].map(|second| at(second, 1)));
    wait_for_windows(&sandbox, &["0 2 final", "480 2 open"]);
}

#[test]
fn a_backlog_that_goes_unread_is_not_idle() {
    let sandbox = sandbox!();
    // At this rate one partition waits for many times `idle` while the other is read through its ten minutes.
    let file = counts(&sandbox, 2, "stream.events = { idle = '100ms', max_rate = 2000 }");
    for partition in 0..2 {
        sandbox.produce("events", (0..3000).map(|number| at(number / 5, partition)));
    }
    let _up = sandbox.up(&file);
    sandbox.clickhouse.wait_for("SELECT sum(n), countIf(is_final) FROM counts__rows FINAL", "6000\t9");
    assert_nothing_late(&sandbox);
}

#[test]
fn a_partition_behind_an_open_transaction_is_not_idle() {
    let sandbox = sandbox!();
    let file = counts(&sandbox, 2, "stream.events.idle = '200ms'");
    let mut config = sandbox.kafka.config();
    config.set("transactional.id", sandbox.topic("producer")).set("transaction.timeout.ms", "600000");
    let producer: BaseProducer = config.create().unwrap();
    let (topic, payload) = (sandbox.topic("events"), format!(r#"{{"timestamp":{}}}"#, BASE + 20));
    producer.init_transactions(PATIENCE).and_then(|()| producer.begin_transaction()).unwrap();
    producer.send(BaseRecord::<(), _>::to(&topic).partition(1).payload(&payload)).unwrap();
    producer.flush(PATIENCE).unwrap();
    sandbox.produce("events", [10, 500].map(|second| at(second, 0)));

    let _up = sandbox.up(&file);
    wait_for_windows(&sandbox, &["0 1 open", "480 1 open"]);
    std::thread::sleep(Duration::from_secs(2));
    producer.commit_transaction(PATIENCE).unwrap();
    wait_for_windows(&sandbox, &["0 2 final", "480 1 open"]);
    assert_nothing_late(&sandbox);
}

#[test]
fn a_count_reaches_clickhouse_though_no_event_follows() {
    let sandbox = sandbox!();
    let _up = sandbox.up(&counts(&sandbox, 2, "stream.events.idle = '200ms'"));
    sandbox.produce("events", [1, 2, 3, 4].map(|second| at(second, 0)));
    wait_for_windows(&sandbox, &["0 4 open"]);
    // Without `advance_when_idle`, silence closes nothing.
    std::thread::sleep(Duration::from_secs(1));
    sandbox.produce("events", [at(5, 1)]);
    wait_for_windows(&sandbox, &["0 5 open"]);
}

#[test]
fn silence_closes_the_last_window_with_advance_when_idle() {
    let sandbox = sandbox!();
    let file = counts(&sandbox, 2, "stream.events = { idle = '500ms', advance_when_idle = true }");
    sandbox.produce("events", [56, 57, 58, 59].map(|second| at(second, 0)));
    let _up = sandbox.up(&file);
    wait_for_windows(&sandbox, &["0 4 final"]);
}
