//! What an operator does to the input topic while the pipeline runs.

use std::collections::BTreeSet;
use std::time::Duration;

use rdkafka::TopicPartitionList;
use rdkafka::admin::{AdminOptions, NewTopic, TopicReplication};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::RDKafkaErrorCode;
use tidemark_e2e::{Kafka, PATIENCE, Sandbox, wait_for_eq};

use super::cluster::Cluster;
use super::feeder::Feeder;
use super::fleet::Fleet;
use super::traffic::{EVENTS_A_MINUTE, PARTITIONS};

/// The service of `clean_events`, the one job that reads the topic.
const READER: &str = "transformer";
const CAUSE: &str = "was deleted and made again";
const REMEDY: &str = "stream.ad_events.on_data_loss = 'continue'";
const REQUEST: Duration = Duration::from_millis(500);

/// The topic, and how far `clean_events` has read it.
struct Input {
    topic: String,
    group: BaseConsumer,
}

impl Input {
    fn new(sandbox: &Sandbox) -> Self {
        let kafka = sandbox.kafka.with("group.id", &sandbox.topic("clean_events"));
        let group = kafka.with("enable.auto.commit", "false").config().create().unwrap();
        Self { topic: sandbox.topic("ad-events"), group }
    }

    fn committed(&self, partition: i32) -> Option<i64> {
        let mut asked = TopicPartitionList::new();
        asked.add_partition(&self.topic, partition);
        let answer = self.group.committed_offsets(asked, REQUEST).ok()?;
        answer.elements()[0].offset().to_raw().filter(|offset| *offset >= 0)
    }

    fn end(&self, partition: i32) -> Option<i64> {
        self.group.fetch_watermarks(&self.topic, partition, REQUEST).ok().map(|(_, end)| end)
    }
}

/// Adds a partition, and gives what is to be called until it says that the job has found it.
///
/// Until then the watermark moves on without the partition, so it gets only records whose fate does not
/// depend on that.
pub fn add_partition<'a>(feeder: &'a Feeder<'_>) -> impl FnMut(&mut Fleet<'_>) -> bool + 'a {
    let (input, new) = (Input::new(feeder.sandbox), feeder.traffic().partitions);
    feeder.pause(|| {
        feeder.sandbox.kafka.add_partitions(&input.topic, new + 1);
        feeder.sandbox.produce("ad-events", feeder.traffic().late_and_malformed(new));
    });
    move |_| {
        let is_found = input.committed(new).is_some();
        if is_found {
            feeder.traffic().partitions = new + 1;
        }
        is_found
    }
}

/// Deletes the topic and makes it again with its first number of partitions. The job must stop, name the
/// cause, stay stopped and read nothing, until the documented setting lets it go on.
pub fn make_topic_anew(
    cluster: &Cluster,
    feeder: &Feeder<'_>,
    fleet: &mut Fleet<'_>,
    job_is_down: bool,
) -> Result<(), String> {
    let (sandbox, readers) = (feeder.sandbox, fleet.instances(READER));
    feeder.pause(|| {
        // What is unread when a topic is deleted is lost to any reader, and the recount could not tell what.
        let (input, partitions) = (Input::new(sandbox), feeder.traffic().partitions);
        fleet.supervise_until("the old topic to be read", || {
            (0..partitions).all(|each| input.committed(each).is_some_and(|at| Some(at) == input.end(each)))
        })?;
        if job_is_down {
            readers.iter().for_each(|instance| _ = fleet.kill(instance));
        }
        replace(sandbox);
        let mut traffic = feeder.traffic();
        traffic.partitions = PARTITIONS;
        let sent_before = traffic.on_time.len();
        sandbox.produce("ad-events", (0..EVENTS_A_MINUTE).flat_map(|_| traffic.next(true)));

        for (start, is_down) in [("at first", job_is_down), ("after a plain restart", true)] {
            if is_down {
                readers.iter().for_each(|instance| fleet.launch(READER, instance.clone()));
            }
            for end in fleet.wait_for_the_end_of(READER).map_err(|error| format!("{start}, {error}"))? {
                if end.code != Some(1) || !end.log.contains(CAUSE) || !end.log.contains(&input.topic) {
                    let last_words = end.log.lines().last().unwrap_or_default();
                    return Err(format!("{start}, the new topic gave code {:?} and: {last_words}", end.code));
                }
            }
        }
        let new_ids =
            BTreeSet::from_iter(traffic.on_time[sent_before..].iter().map(|event| event.id.as_str()));
        let rows = sandbox.read_json("clean_events");
        if rows.iter().any(|row| new_ids.contains(row["event_id"].as_str().unwrap())) {
            return Err("the job read from the new topic before it stopped".to_owned());
        }
        fleet.file = super::pipeline(sandbox, &format!("{}\n{REMEDY}", cluster.addresses()));
        readers.iter().for_each(|instance| fleet.launch(READER, instance.clone()));
        println!("  {:.0} the job stopped twice, and now has on_data_loss", jiff::Timestamp::now());
        Ok(())
    })
}

fn replace(sandbox: &Sandbox) {
    let (admin, topic) = (sandbox.kafka.admin(), sandbox.topic("ad-events"));
    let options = AdminOptions::new().request_timeout(Some(PATIENCE)).operation_timeout(Some(PATIENCE));
    Kafka::block_on(admin.delete_topics(&[&topic], &options)).unwrap().remove(0).unwrap();
    let new = NewTopic::new(&topic, PARTITIONS, TopicReplication::Fixed(-1));
    match Kafka::block_on(admin.create_topics([&new], &options)).unwrap().remove(0) {
        // A copy that is just starting makes the topics that are missing.
        Ok(_) | Err((_, RDKafkaErrorCode::TopicAlreadyExists)) => {}
        Err(error) => panic!("{error:?}"),
    }
    wait_for_eq("an empty topic", vec![Some(0); PARTITIONS as usize], || {
        let input = Input::new(sandbox);
        Vec::from_iter((0..PARTITIONS).map(|each| input.end(each)))
    });
}
