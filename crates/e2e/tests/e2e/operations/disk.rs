//! What lies on a broker's disk, and how much of it a start reads.

use std::os::unix::fs::FileExt;

use tidemark_e2e::{PrivateKafka, Record, Sandbox, sandbox};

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
    let file = sandbox.pipeline_with(&format!("{STREAM}{TOTAL}{notes}"), "kafka.partitions = 1");
    sandbox.create_topic("events", 1);
    sandbox.produce("events", [event(0, 0, "landmark-2")]);
    sandbox.up_until_end(&file);

    sandbox.produce("events", [event(1, 0, "unread-2")]);
    for (topic, text) in [("events", "unread-"), ("notes.state", "landmark-")] {
        let topic = sandbox.topic(topic);
        flip(&kafka, &topic, text);
        let stopped = work_off(&sandbox, &file).assert_code(1);
        stopped.assert_logged(&format!("topic {topic} partition 0 at offset")).assert_logged("checksum");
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
