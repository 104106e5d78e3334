//! A pipeline's input, cut into what is sent before, at and after the kill.

use std::collections::BTreeMap;

use serde_json::Value;
use tidemark_e2e::{Process, Record, command, json_lines};

use super::takeover::{PARTITIONS, Takeover};
use crate::shipped::{HOUR, micros, respell, spell, time_column};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    First,
    AtTheKill,
    Last,
}

impl Part {
    fn of(done: i64, all: i64) -> Self {
        match 100 * done / all {
            ..48 => Self::First,
            48..52 => Self::AtTheKill,
            _ => Self::Last,
        }
    }
}

pub struct Input {
    streams: BTreeMap<&'static str, Vec<(Part, Value)>>,
    /// All that is earlier ends up final. Only the events that close the windows are later.
    pub closed_until: i64,
}

impl Input {
    /// The events of the release's `tidemark generate`. All streams are cut at the same event times.
    pub fn generate(takeover: &Takeover<'_>, options: &str, streams: &[&'static str]) -> Self {
        let output = if let [only] = streams { format!("{only}.jsonl") } else { ".".to_owned() };
        let mut generate = command("tidemark");
        generate.arg("generate").args(options.split(' ')).args(["--output", &output]);
        generate.current_dir(takeover.sandbox.path(""));
        Process::run(&mut takeover.release.in_place_of(&generate)).assert_success();

        let read = |stream: &&'static str| {
            let text = std::fs::read_to_string(takeover.sandbox.path(&format!("{stream}.jsonl"))).unwrap();
            (*stream, respell(json_lines(&text)))
        };
        let streams = Vec::from_iter(streams.iter().map(read));
        let time = |row: &Value| micros(row, time_column(row).unwrap());
        let times = || streams.iter().flat_map(|(_, rows)| rows).map(time);
        let (first, last) = (times().min().unwrap(), times().max().unwrap());
        let closed_until = last + 12 * HOUR;
        let cut = |rows: &Vec<Value>| {
            let cut = rows.iter().map(|row| (Part::of(time(row) - first, last - first), row.clone()));
            cut.chain([(Part::Last, closing(&rows[0], closed_until + 12 * HOUR))]).collect()
        };
        Self { streams: streams.iter().map(|(stream, rows)| (*stream, cut(rows))).collect(), closed_until }
    }

    pub fn untimed(stream: &'static str, rows: Vec<Value>) -> Self {
        let all = rows.len() as i64;
        let cut = (0..).zip(rows).map(|(done, row)| (Part::of(done, all), row)).collect();
        Self { streams: [(stream, cut)].into(), closed_until: i64::MAX }
    }

    pub fn retain(&mut self, stream: &str, keep: impl Fn(&Value) -> bool) {
        let rows = self.streams.get_mut(stream).unwrap();
        let closing = rows.pop();
        rows.retain(|(_, row)| keep(row));
        rows.extend(closing);
    }

    /// Sends the last row of the first part once more, as the first of the last part.
    pub fn repeat_after_the_kill(&mut self, stream: &str) {
        let rows = self.streams.get_mut(stream).unwrap();
        let (_, row) = rows.iter().rfind(|(part, _)| *part == Part::First).unwrap().clone();
        rows.insert(0, (Part::Last, row));
    }

    pub fn rows(&self, stream: &str) -> Vec<Value> {
        self.streams[stream].iter().map(|(_, row)| row.clone()).collect()
    }

    pub fn send(&self, takeover: &Takeover<'_>, wanted: Part) {
        for (stream, rows) in &self.streams {
            let rows = rows.iter().filter(|(part, _)| *part == wanted);
            let records =
                rows.zip((0..PARTITIONS).cycle()).map(|((_, row), to)| Record::json(row).partition(to));
            let topic = takeover.settings["stream"][*stream]["topic"].as_str().unwrap();
            takeover.sandbox.kafka.produce(topic, records);
        }
    }
}

/// A row like `model` at a far later time, with ids that match no earlier row's.
fn closing(model: &Value, time: i64) -> Value {
    let mut row = model.clone();
    row[time_column(model).unwrap()] = spell(time).into();
    for id in ["event_id", "order_id"].into_iter().filter(|id| model.get(id).is_some()) {
        row[id] = "closing".into();
    }
    row
}
