//! What an operator does to topics: making, changing and deleting them.

use std::collections::BTreeMap;

use rdkafka::admin::{
    AdminOptions, AlterConfig, ConfigEntry, ConfigSource, NewPartitions, NewTopic, ResourceSpecifier,
    TopicReplication,
};
use rdkafka::{Offset, TopicPartitionList};

use crate::kafka::REQUEST;
use crate::{Kafka, PATIENCE, wait_for};

impl Kafka {
    /// Unless `settings` say otherwise the topic keeps records for ever, so old timestamps are safe.
    #[track_caller]
    pub fn create_topic(&self, name: &str, partitions: i32, settings: &[(&str, &str)]) {
        self.create(NewTopic::new(name, partitions, TopicReplication::Fixed(-1)), settings);
    }

    /// [`Self::create_topic`] with the brokers of each partition. The first of each list leads.
    #[track_caller]
    pub fn create_topic_on(&self, name: &str, replicas: &[&[i32]], settings: &[(&str, &str)]) {
        let partitions = replicas.len() as i32;
        self.create(NewTopic::new(name, partitions, TopicReplication::Variable(replicas)), settings);
    }

    #[track_caller]
    fn create<'a>(&self, mut topic: NewTopic<'a>, settings: &[(&'a str, &'a str)]) {
        topic.config = settings.to_vec();
        if !settings.iter().any(|(key, _)| *key == "retention.ms") {
            topic = topic.set("retention.ms", "-1");
        }
        let done = Self::block_on(self.admin().create_topics([&topic], &patiently()));
        done.expect("an answer").remove(0).expect("a new topic");
        crate::wait_for_eq(topic.name, Some(topic.num_partitions), || self.partitions(topic.name));
    }

    /// Grows a topic to `total` partitions.
    #[track_caller]
    pub fn add_partitions(&self, name: &str, total: i32) {
        let more = NewPartitions::new(name, total as usize);
        let done = Self::block_on(self.admin().create_partitions([&more], &patiently()));
        done.expect("an answer").remove(0).expect("new partitions");
        crate::wait_for_eq(name, Some(total), || self.partitions(name));
    }

    /// Removes a partition's records before `offset`, as retention would.
    #[track_caller]
    pub fn delete_before(&self, topic: &str, partition: i32, offset: i64) {
        let mut before = TopicPartitionList::new();
        before.add_partition_offset(topic, partition, Offset::Offset(offset)).expect("a valid offset");
        let done = Self::block_on(self.admin().delete_records(&before, &patiently())).expect("an answer");
        assert_eq!(done.elements()[0].offset(), Offset::Offset(offset));
    }

    /// Deletes the topics whose names start with `prefix`, if the cluster answers.
    pub fn delete_topics(&self, prefix: &str) {
        let admin = self.admin();
        let Ok(metadata) = admin.inner().fetch_metadata(None, REQUEST) else { return };
        let names = metadata.topics().iter().map(|topic| topic.name());
        let names: Vec<&str> = names.filter(|name| name.starts_with(prefix)).collect();
        if !names.is_empty() {
            let _ = Self::block_on(admin.delete_topics(&names, &AdminOptions::new()));
        }
    }

    /// Deletes a topic, and waits until it is gone.
    #[track_caller]
    pub fn delete_topic(&self, name: &str) {
        let done = Self::block_on(self.admin().delete_topics(&[name], &patiently()));
        done.expect("an answer").remove(0).expect("a topic to delete");
        crate::wait_for_eq(name, None, || self.partitions(name));
    }

    /// A topic's setting, be it its own or the broker's default.
    #[track_caller]
    pub fn topic_config(&self, name: &str, key: &str) -> String {
        let entry = self.topic_settings(name).into_iter().find(|entry| entry.name == key);
        entry.and_then(|entry| entry.value).unwrap_or_else(|| panic!("{name} has no setting {key}"))
    }

    /// The settings that a topic does not take from the broker.
    #[track_caller]
    pub fn own_topic_config(&self, name: &str) -> BTreeMap<String, String> {
        let settings = self.topic_settings(name).into_iter();
        let own = settings.filter(|entry| entry.source == ConfigSource::DynamicTopic);
        own.map(|entry| (entry.name, entry.value.unwrap_or_default())).collect()
    }

    /// Changes one setting of a topic, and waits until a broker reports `value`, spelled as it is here.
    #[track_caller]
    pub fn set_topic_config(&self, name: &str, key: &str, value: &str) {
        // The request replaces all the topic's own settings, so it must repeat the others.
        let settings = self.own_topic_config(name);
        let mut change = AlterConfig::new(ResourceSpecifier::Topic(name));
        for (key, value) in &settings {
            change = change.set(key, value);
        }
        let done = Self::block_on(self.admin().alter_configs([&change.set(key, value)], &patiently()));
        done.expect("an answer").remove(0).expect("a changed topic");
        crate::wait_for_eq(key, value, || self.topic_config(name, key));
    }

    #[track_caller]
    fn topic_settings(&self, name: &str) -> Vec<ConfigEntry> {
        let (admin, topic) = (self.admin(), ResourceSpecifier::Topic(name));
        wait_for(&format!("the settings of {name}"), || {
            let done = Self::block_on(admin.describe_configs([&topic], &patiently()));
            let found =
                done.map_err(|error| error.to_string())?.remove(0).map_err(|error| error.to_string())?;
            // A broker that has yet to hear of a new topic answers with no settings.
            Some(found.entries).filter(|entries| !entries.is_empty()).ok_or("no such topic".to_owned())
        })
    }
}

fn patiently() -> AdminOptions {
    AdminOptions::new().request_timeout(Some(PATIENCE)).operation_timeout(Some(PATIENCE))
}
