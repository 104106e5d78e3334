//! Topics with a low `max.message.bytes`.

use tidemark_e2e::{PrivateKafka, Process, Record, Sandbox, sandbox, wait_for_eq};

use super::{COLLECT, COPY, MINUTES, NO_CLICKHOUSE, STREAM, event, lines, numbers};

fn lower(sandbox: &Sandbox, topic: &str) {
    sandbox.kafka.set_topic_config(topic, "max.message.bytes", "65536");
}

/// Each is unlike the others, so that state and partial results are large too.
fn events(numbers: std::ops::Range<i64>) -> impl Iterator<Item = Record> {
    numbers.map(|n| event(n, 600, &format!("{n:0>200}")))
}

#[test]
fn every_topic_gets_batches_that_fit_and_a_row_that_cannot_is_a_dead_letter() {
    let sandbox = sandbox!();
    let jobs = "[transform.once]\nfrom = 'events'\ndedupe = { on = 'n', within = '1h' }\npacked = true\n\
                [aggregate.notes]\nfrom = 'once'\nby = 'note'\nselect = { n = 'max(n)' }\n";
    let file = sandbox.pipeline_with(&format!("{STREAM}{COPY}{MINUTES}{jobs}"), "kafka.partitions = 1");
    sandbox.create_topic("events", 1);
    Process::run(&mut sandbox.tidemark("topics", &file)).assert_success();
    let own = sandbox.kafka.topics().into_iter().filter(|topic| topic.starts_with(&sandbox.name));
    own.filter(|topic| *topic != sandbox.topic("events")).for_each(|topic| lower(&sandbox, &topic));
    sandbox.produce("events", events(0..20_000));
    // Too large for the output and the shuffle, and also late for its window.
    sandbox.produce("events", [event(-1, 0, &"\"é".repeat(40_000))]);
    sandbox.up_until_end(&file);
    // The state comes back from its small pieces.
    sandbox.produce("events", events(19_000..21_000));
    sandbox.up_until_end(&file);

    assert_eq!(sandbox.read("copy").len(), 22_000);
    assert_eq!(numbers(&sandbox.read_json("notes")), (0..21_000).collect::<Vec<_>>());
    let mut letters = sandbox.read_json("dead_letters");
    letters.sort_by_key(|letter| letter["job"].to_string());
    assert_eq!(letters.iter().map(|letter| &letter["job"]).collect::<Vec<_>>(), ["copy", "once"]);
    for letter in letters {
        assert!(letter["reason"].as_str().unwrap().contains("max.message.bytes"), "{}", letter["reason"]);
    }
    assert_eq!(sandbox.read("late_events").len(), 1);
}

#[test]
fn a_limit_that_is_lowered_under_a_running_job_is_followed() {
    let sandbox = sandbox!();
    sandbox.create_topic("events", 1);
    sandbox.produce("events", events(0..1));
    let mut service = sandbox.up(&sandbox.pipeline(&format!("{STREAM}{COPY}")));
    wait_for_eq("the copies", 1, || sandbox.read("copy").len());
    lower(&sandbox, &sandbox.topic("copy"));
    sandbox.produce("events", events(1..5000).chain([event(-1, 600, &"x".repeat(100_000))]));
    wait_for_eq("the dead letters", 1, || {
        service.assert_running();
        sandbox.read("dead_letters").len()
    });
    assert_eq!(numbers(&sandbox.read_json("copy")), (0..5000).collect::<Vec<_>>());
}

#[test]
fn a_user_who_may_not_read_the_limit_learns_it_from_refusals() {
    let kafka = PrivateKafka::with_authorizer();
    let sandbox = Sandbox::on(kafka.brokers(), NO_CLICKHOUSE);
    let file = sandbox.pipeline(&format!("{STREAM}{COPY}"));
    sandbox.create_topic("events", 1);
    sandbox.kafka.create_topic(&sandbox.topic("copy"), 1, &[("max.message.bytes", "65536")]);
    sandbox.produce("events", events(0..5000).chain([event(-1, 600, &"x".repeat(100_000))]));
    kafka.allow_only(&sandbox.name, &["Create", "Read", "Write"]);
    sandbox.up_until_end(&file).assert_logged("batches to it are cut to fit");
    assert_eq!(numbers(&sandbox.read_json("copy")), (0..5000).collect::<Vec<_>>());
    assert_eq!(sandbox.read("dead_letters").len(), 1);
}

#[test]
fn send_fits_its_batches_to_the_topic() {
    let sandbox = sandbox!();
    let file = sandbox.pipeline(&format!("{STREAM}{COPY}"));
    sandbox.kafka.create_topic(&sandbox.topic("events"), 1, &[("max.message.bytes", "16384")]);
    let input = sandbox.write("events.jsonl", lines(events(0..5000)));
    Process::run(sandbox.tidemark("send", &file).arg("events").arg(input)).assert_success();
    assert_eq!(numbers(&sandbox.read_json("events")), (0..5000).collect::<Vec<_>>());
}

#[test]
fn the_collector_fits_its_batches_and_rejects_a_record_that_its_topic_cannot_take() {
    let sandbox = sandbox!();
    let file = sandbox.pipeline(&format!("{STREAM}{COLLECT}"));
    sandbox.kafka.create_topic(&sandbox.topic("events"), 1, &[("max.message.bytes", "16384")]);
    sandbox.write("in/events.jsonl", lines(events(0..5000).chain([event(-1, 0, &"x".repeat(20_000))])));
    sandbox.up_until_end(&file);
    assert_eq!(numbers(&sandbox.read_json("events")), (0..5000).collect::<Vec<_>>());
    let letters = sandbox.read_json("dead_letters");
    assert!(letters.len() == 1 && letters[0]["reason"].as_str().unwrap().contains("max.message.bytes"));
}
