//! Creates and deletes topics, and waits until the broker shows it.

use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure};
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication, TopicResult};
use rdkafka::client::DefaultClientContext;
use rdkafka::error::KafkaResult;
use tidemark_bench::{PATIENCE, client};

type Admin = AdminClient<DefaultClientContext>;

pub fn create(brokers: &str, name: &str, partitions: i32) -> anyhow::Result<()> {
    let admin: Admin = client(brokers).create()?;
    let topic = NewTopic::new(name, partitions, TopicReplication::Fixed(1)).set("retention.ms", "-1");
    finish(admin.create_topics([&topic], &AdminOptions::new()))?;
    wait_until(&admin, |topics| topics.iter().any(|topic| topic == name))
}

pub fn keep_only(brokers: &str, kept: &[String]) -> anyhow::Result<()> {
    let admin: Admin = client(brokers).create()?;
    let goes = |topic: &String| !topic.starts_with("__") && !kept.contains(topic);
    let topics = list(&admin)?;
    let doomed: Vec<&str> = topics.iter().filter(|topic| goes(topic)).map(String::as_str).collect();
    if !doomed.is_empty() {
        finish(admin.delete_topics(&doomed, &AdminOptions::new()))?;
    }
    wait_until(&admin, |topics| !topics.iter().any(goes))
}

fn list(admin: &Admin) -> anyhow::Result<Vec<String>> {
    let metadata = admin.inner().fetch_metadata(None, PATIENCE)?;
    Ok(metadata.topics().iter().map(|topic| topic.name().to_owned()).collect())
}

fn finish(call: impl Future<Output = KafkaResult<Vec<TopicResult>>>) -> anyhow::Result<()> {
    for result in tokio::runtime::Builder::new_current_thread().build()?.block_on(call)? {
        result.map_err(|(topic, code)| anyhow!("topic {topic}: {code}"))?;
    }
    Ok(())
}

fn wait_until(admin: &Admin, holds: impl Fn(&[String]) -> bool) -> anyhow::Result<()> {
    let began = Instant::now();
    while !holds(&list(admin)?) {
        ensure!(began.elapsed() < PATIENCE, "the broker still does not show the change to its topics");
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
