//! `[stream.NAME]`.

use std::collections::BTreeMap;
use std::path::Path;

use jiff::tz::TimeZone;
use regex::Regex;
use tidemark_core::expr::parse_iso_time;

use super::{fields, names, records};
use crate::file::{Checked, Item, all, suggest};
use crate::{OnDataLoss, Start, Stream, StreamOptions, Topics};

const SETTINGS: &[&str] = &[
    "topic",
    "topic_pattern",
    "time",
    "watermark",
    "idle",
    "advance_when_idle",
    "max_future",
    "start",
    "max_rate",
    "on_data_loss",
];

pub fn check(item: &Item, file: &Path) -> Checked<Stream> {
    item.allow(&[SETTINGS, fields::SETTINGS, records::SETTINGS])?;
    let mut read = fields::stream_spec(item)?;
    let schema = read.schema();
    records::check(item, file, &mut read)?;
    let topics = topics(item)?;
    let default = StreamOptions::default();
    let on_loss = [("stop", OnDataLoss::Stop), ("continue", OnDataLoss::Continue)];
    let options = StreamOptions {
        watermark: item.read("watermark", Item::delay)?.unwrap_or(default.watermark),
        idle: item.read("idle", Item::span)?.unwrap_or(default.idle),
        advance_when_idle: item.read("advance_when_idle", Item::flag)?.unwrap_or(default.advance_when_idle),
        max_future: item.read("max_future", Item::delay)?.unwrap_or(default.max_future),
        start: item.read("start", |item| start(item, &topics, &read.timezone))?.unwrap_or(default.start),
        max_rate: item.read("max_rate", Item::count)?,
        on_data_loss: item
            .read("on_data_loss", |item| item.choice(&on_loss))?
            .unwrap_or(default.on_data_loss),
    };
    let time = fields::time(item, &schema)?;
    let name = item.key.clone();
    Ok(Stream {
        name,
        schema,
        read,
        topics,
        time,
        key: Vec::new(),
        is_packed: false,
        maker: None,
        versions: None,
        options,
    })
}

fn topics(section: &Item) -> Checked<Topics> {
    if let Some(item) = section.get("topic_pattern") {
        section.refuse("topic", "cannot be used together with `topic_pattern`")?;
        let pattern = item.string()?;
        let whole = Regex::new(&pattern).and_then(|_| Regex::new(&format!("^(?:{pattern})$")));
        return whole
            .map(Topics::Pattern)
            .map_err(|_| item.expected("a regular expression, such as \"ads-.*\""));
    }
    let Some(list) = section.get("topic") else { return Ok(Topics::Named(vec![section.key.clone()])) };
    let mut topics = Vec::new();
    for item in list.non_empty_list()? {
        let topic = names::topic(item.text()?, item)?;
        if topics.contains(&topic) {
            return Err(item.wrong(format!("the topic `{topic}` is listed twice")));
        }
        topics.push(topic);
    }
    Ok(Topics::Named(topics))
}

fn start(item: &Item, topics: &Topics, zone: &TimeZone) -> Checked<Start> {
    if item.is_table() || item.is_list() {
        return offsets(item, topics).map(Start::Offsets);
    }
    let forms =
        "\"earliest\", \"latest\", a time such as 2025-04-20T14:00:00Z, or offsets such as { 0 = 1200 }";
    match item.text().map_err(|_| item.expected(forms))? {
        "earliest" => Ok(Start::Earliest),
        "latest" => Ok(Start::Latest),
        text => parse_iso_time(text, zone).map(Start::Time).ok_or_else(|| item.expected(forms)),
    }
}

/// By partition for a stream of one topic, or else by topic and partition.
fn offsets(item: &Item, topics: &Topics) -> Checked<BTreeMap<(String, i32), i64>> {
    let by_topic = item.entries().unwrap_or_default();
    if !by_topic.iter().any(|entry| entry.is_table() || entry.is_list()) {
        return match topics {
            Topics::Named(names) if names.len() == 1 => {
                Ok(partitions(&names[0], item)?.into_iter().collect())
            }
            _ => {
                Err(item.expected("offsets by topic, such as { clicks = { 0 = 1200 } }, for several topics"))
            }
        };
    }
    let each = by_topic.iter().map(|entry| {
        let unknown = || entry.wrong_key(format!("this stream does not read the topic `{}`", entry.key));
        match topics {
            Topics::Named(names) if !names.contains(&entry.key) => {
                Err(unknown().help(suggest(&entry.key, names.iter().map(String::as_str))))
            }
            Topics::Pattern(pattern) if !pattern.is_match(&entry.key) => Err(unknown()),
            _ => partitions(&entry.key, entry),
        }
    });
    Ok(all(each)?.into_iter().flatten().collect())
}

/// `{ 0 = 1200, 1 = 900 }`, or `[1200, 900]`.
fn partitions(topic: &str, item: &Item) -> Checked<Vec<((String, i32), i64)>> {
    let entries = if item.is_list() { item.list() } else { item.entries()? };
    all(entries.iter().enumerate().map(|(index, entry)| {
        let partition = if item.is_list() { Some(index as i32) } else { entry.key.parse().ok() };
        let wrong = || entry.wrong_key(format!("`{}` is not the number of a partition", entry.key));
        let partition = partition.filter(|partition| *partition >= 0).ok_or_else(wrong)?;
        Ok(((topic.to_owned(), partition), entry.within(0..=i64::MAX as u64)? as i64))
    }))
}
