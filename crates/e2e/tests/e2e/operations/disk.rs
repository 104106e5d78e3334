//! What lies on a broker's disk, and how much of it a start reads.

use std::os::unix::fs::FileExt;

use tidemark_e2e::{PrivateKafka, Record, Sandbox, now_ms, sandbox};

use super::{NO_CLICKHOUSE, STREAM, TOTAL, event, simultaneous, total, total_of, work_off};

/// Flips a bit where `text` first stands in a partition's log. A second call mends it.
fn flip(kafka: &PrivateKafka, topic: &str, text: &str) {
    let path = kafka.data_folder(1).join(format!("{topic}-0/00000000000000000000.log"));
    let log = std::fs::read(&path).unwrap();
    let end = log.windows(text.len()).position(|found| found == text.as_bytes()).unwrap() + text.len();
    let file = std::fs::OpenOptions::new().write(true).open(path).unwrap();
    file.write_all_at(&[log[end] ^ 1], end as u64).unwrap();
}

#[test]
fn damaged_records_stop_a_job_that_reads_them_and_a_start_does_not_read_old_offsets() {
    let kafka = PrivateKafka::start(&[]);
    let sandbox = Sandbox::on(kafka.brokers(), NO_CLICKHOUSE);
    let notes = "[aggregate.notes]\nfrom = 'events'\nby = 'note'\nselect = { events = 'count(*)' }\n";
    let [file, through_librdkafka] = ["direct", "librdkafka"].map(|way| {
        let changes = format!("kafka = {{ partitions = 1, fetch = '{way}' }}");
        sandbox.pipeline_with(&format!("{STREAM}{TOTAL}{notes}"), &changes)
    });
    sandbox.create_topic("events", 1);
    sandbox.produce("events", [event(0, 0, "landmark-2")]);
    sandbox.up_until_end(&file);

    sandbox.produce("events", [event(1, 0, "unread-2")]);
    for (topic, text) in [("events", "unread-"), ("notes.state", "landmark-")] {
        let topic = sandbox.topic(topic);
        flip(&kafka, &topic, text);
        for file in [&file, &through_librdkafka] {
            let stopped = work_off(&sandbox, file).assert_code(1);
            stopped.assert_logged(&format!("topic {topic} partition 0 at offset")).assert_logged("checksum");
        }
        flip(&kafka, &topic, text);
    }

    // These stand for a day of commits. Were the damaged one among them read, the job would stop.
    for batch in [0..1, 1..10_000] {
        sandbox
            .produce("total.offsets", batch.map(|n| Record::new(format!("old-{n}-")).key("position/gone/0")));
    }
    sandbox.up_until_end(&file);
    flip(&kafka, &sandbox.topic("total.offsets"), "old-0");
    sandbox.produce("events", simultaneous(2..10));
    sandbox.up_until_end(&file);
    assert_eq!(total(&sandbox), total_of(0..10));
}

/// A record with no key, as Kafka 0.10 wrote it.
fn old_record(offset: i64, value: &[u8]) -> Vec<u8> {
    let (magic_and_attributes, no_key) = ([1, 0], (-1i32).to_be_bytes());
    let (time, length) = (now_ms().to_be_bytes(), (value.len() as u32).to_be_bytes());
    let body = [&magic_and_attributes[..], &time, &no_key, &length, value].concat();
    let mut checksum = flate2::Crc::new();
    checksum.update(&body);
    let size = (body.len() as u32 + 4).to_be_bytes();
    [&offset.to_be_bytes()[..], &size, &checksum.sum().to_be_bytes(), &body].concat()
}

#[test]
fn a_job_that_meets_records_of_an_old_format_goes_on_through_librdkafka() {
    let kafka = PrivateKafka::start(&[]);
    let sandbox = Sandbox::on(kafka.brokers(), NO_CLICKHOUSE);
    sandbox.create_topic("events", 1);
    sandbox.produce("events", simultaneous(0..5));
    // No broker takes such records any more, but it still serves those on its disk.
    kafka.kill(1);
    let log = kafka.data_folder(1).join(format!("{}-0/00000000000000000000.log", sandbox.topic("events")));
    let old = (5..10).flat_map(|n| old_record(n, &event(n, 0, "").payload.unwrap()));
    std::fs::write(&log, Vec::from_iter(std::fs::read(&log).unwrap().into_iter().chain(old))).unwrap();
    kafka.start_broker(1);
    sandbox.produce("events", simultaneous(10..15));

    let log = sandbox.up_until_end(&sandbox.pipeline(&format!("{STREAM}{TOTAL}"))).log;
    assert_eq!(log.matches("fetching through librdkafka").count(), 1, "{log}");
    assert_eq!(total(&sandbox), total_of(0..15));
}

#[test]
fn topics_from_before_get_the_settings_that_keep_them_safe_and_short() {
    let sandbox = sandbox!();
    let make = |topic: &str, setting| {
        sandbox.kafka.create_topic(&sandbox.topic(topic), 1, &[("cleanup.policy", "compact"), setting]);
    };
    make("total.offsets", ("unclean.leader.election.enable", "true"));
    make("total.state", ("delete.retention.ms", "7200000"));
    sandbox.up_until_end(&sandbox.pipeline_with(&format!("{STREAM}{TOTAL}"), "kafka.partitions = 1"));
    let setting = |topic: &str, name| sandbox.kafka.topic_config(&sandbox.topic(topic), name);
    assert_eq!(setting("total.offsets", "unclean.leader.election.enable"), "false");
    assert_eq!(setting("total.offsets", "delete.retention.ms"), "1800000");
    assert_eq!(setting("total.offsets", "cleanup.policy"), "compact");
    assert_eq!(setting("total.state", "delete.retention.ms"), "7200000");
}
