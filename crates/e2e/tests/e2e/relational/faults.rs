//! What goes wrong around deduplication, joins and topics in the field.

use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use serde_json::json;
use tidemark_e2e::{PATIENCE, Process, Record, sandbox, wait_for_eq, wait_until};

use super::{COPY, EVENTS, at, event, ids, int, sorted};

const CLICKS_AFTER_IMPRESSIONS: &str = r#"
[stream.impressions]
time = "time"
watermark = "5s"
fields = { id = "int", time = "timestamp" }

[stream.clicks]
time = "time"
watermark = "5s"
fields = { id = "int", time = "timestamp" }

[join.out]
left = { from = "impressions", as = "i" }
right = { from = "clicks", as = "c" }
on = ["id"]
between = ["0s", "10m"]
select = { id = "i.id", clicked = "c.time" }
"#;

#[test]
fn records_removed_while_a_job_is_down_stop_it_until_it_is_told_to_go_on() {
    let sandbox = sandbox!();
    let pipeline = format!("{EVENTS}{COPY}");
    let file = sandbox.pipeline(&pipeline);
    sandbox.create_topic("events", 1);
    sandbox.produce("events", (0..10).map(|id| event(id, id)));
    sandbox.up_until_end(&file);
    sandbox.produce("events", (10..30).map(|id| event(id, id)));
    sandbox.kafka.delete_before(&sandbox.topic("events"), 0, 25);

    Process::run(sandbox.tidemark("up", &file).arg("--until-end"))
        .assert_code(1)
        .assert_logged("offsets 10 to 24")
        .assert_logged(&sandbox.topic("events"))
        .assert_logged("on_data_loss");
    assert_eq!(ids(&sandbox, "out"), Vec::from_iter(0..10));

    let file = sandbox.pipeline_with(&pipeline, "stream.events.on_data_loss = 'continue'");
    sandbox.up_until_end(&file).assert_logged("offsets 10 to 24");
    assert_eq!(ids(&sandbox, "out"), Vec::from_iter((0..10).chain(25..30)));
}

#[test]
fn deduplication_state_levels_off_and_an_id_sent_again_with_another_time_counts_once() {
    const A_SECOND: i64 = 20;
    const SPAN: i64 = 60;
    let sandbox = sandbox!();
    let file = sandbox.pipeline(&format!("{EVENTS}{COPY}dedupe = {{ on = ['id'], within = '1m' }}"));
    sandbox.create_topic("events", 2);
    let mut transformer = sandbox.service("transformer", &file);

    for span in 0..10 {
        let (first, end) = (span * SPAN * A_SECOND, (span + 1) * SPAN * A_SECOND);
        let fresh = (first..end).map(|id| event(id, id / A_SECOND).partition(id as i32 % 2));
        // On the other partition from its first copy.
        sandbox.produce("events", fresh.chain([event(end - 1, end / A_SECOND).partition(0)]));
        wait_for_eq("the duplicates", (span + 1) as f64, || {
            transformer.metric("tidemark_rows_total", &[("outcome", "duplicate")])
        });
        wait_until("one span of keys, and the watermark's delay", || {
            let keys = transformer.metric("tidemark_state_rows", &[]) as i64;
            (SPAN * A_SECOND..=(SPAN + 12) * A_SECOND).contains(&keys)
        });
    }
    wait_for_eq("the rows", Vec::from_iter(0..10 * SPAN * A_SECOND), || ids(&sandbox, "out"));
}

#[test]
fn a_days_backlog_of_a_hundred_impressions_to_a_click_joins_in_bounded_state() {
    const IMPRESSIONS: i64 = 3 * 86_400;
    let sandbox = sandbox!();
    // The job stops if it ever holds half the backlog. Until the clicks come, it may read 100,000 rows ahead.
    let limit = format!("kafka.partitions = 1\nlimits.max_join_rows = {}", IMPRESSIONS / 2);
    let file = sandbox.pipeline_with(CLICKS_AFTER_IMPRESSIONS, &limit);
    sandbox.create_topic("impressions", 1);
    sandbox.create_topic("clicks", 1);
    let clicked = || (0..IMPRESSIONS).step_by(100);
    sandbox.produce("impressions", (0..IMPRESSIONS).map(|id| event(id, id / 3)));
    sandbox.produce("clicks", clicked().map(|id| event(id, id / 3 + 590)));

    sandbox.up_until_end(&file);
    assert!(ids(&sandbox, "out") == Vec::from_iter(clicked()));
    assert_eq!(sandbox.read("late_events").len(), 0);
}

#[test]
fn an_impression_and_its_click_at_one_instant_make_one_row_of_a_left_join() {
    let sandbox = sandbox!();
    let file = sandbox.pipeline_with(CLICKS_AFTER_IMPRESSIONS, "join.out.kind = 'left'");
    sandbox.create_topic("impressions", 1);
    sandbox.create_topic("clicks", 1);
    sandbox.produce("impressions", [event(1, 0), event(2, 0)]);
    sandbox.produce("clicks", [event(1, 0)]);
    sandbox.up_until_end(&file);
    let matched = json!({ "id": 1, "clicked": at(0) });
    assert_eq!(sandbox.read_json("out"), std::slice::from_ref(&matched));

    // A new process settles both impressions, so it must have learnt from the state that one was matched.
    sandbox.produce("impressions", [event(3, 3600)]);
    sandbox.produce("clicks", [event(4, 3600)]);
    sandbox.up_until_end(&file);
    let mut rows = sandbox.read_json("out");
    rows.sort_by_key(|row| int(row, "id"));
    assert_eq!(rows, [matched, json!({ "id": 2, "clicked": null })]);
}

#[test]
fn partitions_added_to_a_running_topic_are_read_from_their_start() {
    let sandbox = sandbox!();
    let pipeline = format!("{EVENTS}{COPY}dedupe = {{ on = ['id'], within = '1h' }}");
    // `latest` is for the partitions that were there when the job first ran.
    let file = sandbox.pipeline_with(&pipeline, "stream.events.start = 'latest'");
    sandbox.create_topic("events", 1);
    sandbox.produce("events", [event(-1, 0)]);
    sandbox.up_until_end(&file);
    let mut running = sandbox.up(&file);
    sandbox.produce("events", [event(0, 0)]);
    wait_for_eq("the first row", [0], || ids(&sandbox, "out"));

    sandbox.kafka.add_partitions(&sandbox.topic("events"), 3);
    sandbox.produce("events", (0..30).map(|id| event(id, id).partition(1 + id as i32 % 2)));
    wait_for_eq("the rows of the new partitions", Vec::from_iter(0..30), || ids(&sandbox, "out"));
    running.terminate().assert_success();
}

#[test]
fn records_of_an_aborted_transaction_are_never_counted() {
    let sandbox = sandbox!();
    let file = sandbox.pipeline(&format!("{EVENTS}{COPY}"));
    let topic = sandbox.topic("events");
    sandbox.create_topic("events", 1);
    let mut running = sandbox.up(&file);
    let producer: BaseProducer = sandbox.kafka.config().set("transactional.id", &topic).create().unwrap();
    producer.init_transactions(PATIENCE).unwrap();

    for (first, commits) in [(0, true), (10, false), (20, true), (30, false)] {
        producer.begin_transaction().unwrap();
        for Record { payload, .. } in (first..first + 10).map(|id| event(id, id)) {
            producer.send(BaseRecord::<(), _>::to(&topic).payload(&payload.unwrap())).unwrap();
        }
        producer.flush(PATIENCE).unwrap();
        if commits { producer.commit_transaction(PATIENCE) } else { producer.abort_transaction(PATIENCE) }
            .unwrap();
    }
    sandbox.produce("events", [event(40, 40)]);

    let expected = sorted((0..10).chain(20..30).chain([40]));
    wait_for_eq("the committed rows", expected, || ids(&sandbox, "out"));
    wait_for_eq("the rows in", 21.0, || running.metric("tidemark_rows_in_total", &[]));
}
