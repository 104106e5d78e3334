//! How a step gets its records: directly, or through one or two of librdkafka's consumers.

use std::cell::Cell;

use tidemark_engine::failure::Result;
use tidemark_engine::input::TopicId;
use tidemark_engine::log::{Membership, Start, Take};
use tidemark_engine::records::{Offset, Partition};
use tidemark_pipeline::Fetch;

use crate::cluster::Cluster;
use crate::direct::DirectReader;
use crate::reader::Reader;

enum Second {
    None,
    /// Reads all partitions.
    Direct(DirectReader),
    /// Reads the odd partitions, and belongs to no group. A consumer unpacks an answer before it asks again, so
    /// with two, the broker serves one while the other unpacks.
    Consumer(Reader),
}

pub(crate) struct Fetchers {
    /// The member of the group.
    pub main: Reader,
    second: Second,
    is_seconds_turn: Cell<bool>,
}

impl Fetchers {
    pub fn new(main: Reader, cluster: &Cluster, membership: &Membership<'_>) -> Result<Self> {
        let (kafka, brief) = (&cluster.kafka, membership.ends_with_input);
        let direct = if kafka.fetch == Fetch::Librdkafka { None } else { cluster.direct_reader()? };
        let second = match direct {
            Some(direct) => Second::Direct(direct),
            None if membership.reads_source => Second::Consumer(Reader::new(kafka, membership.group, brief)?),
            None => Second::None,
        };
        Ok(Self { main, second, is_seconds_turn: false.into() })
    }

    fn is_seconds(&self, partition: &Partition) -> bool {
        match self.second {
            Second::None => false,
            Second::Direct(_) => true,
            Second::Consumer(_) => partition.index % 2 == 1,
        }
    }

    fn second_for(&self, partition: &Partition) -> &Second {
        if self.is_seconds(partition) { &self.second } else { &Second::None }
    }

    pub fn known_end(&self, partition: &Partition) -> Option<Offset> {
        match self.second_for(partition) {
            Second::None => self.main.known_end(partition),
            Second::Direct(reader) => reader.known_end(partition),
            Second::Consumer(reader) => reader.known_end(partition),
        }
    }

    /// Known only on the direct way, where each fetch names the topic by it.
    pub fn topic_id(&self, topic: &str) -> Option<TopicId> {
        if let Second::Direct(reader) = &self.second { reader.topic_id(topic) } else { None }
    }

    pub fn set_paused(&self, partition: &Partition, paused: bool) -> Result<()> {
        match self.second_for(partition) {
            Second::None => self.main.set_paused(partition, paused)?,
            Second::Direct(reader) => reader.set_paused(partition, paused),
            Second::Consumer(reader) => reader.set_paused(partition, paused)?,
        }
        Ok(())
    }

    /// The member is given its share even if that is empty, since this answers the rebalance.
    pub fn read(&self, starts: &[Start]) -> Result<()> {
        let (second, main): (Vec<_>, Vec<_>) =
            starts.iter().cloned().partition(|start| self.is_seconds(&start.partition));
        self.main.read_from(&main)?;
        match &self.second {
            Second::None => Ok(()),
            Second::Direct(reader) => reader.read(&second),
            Second::Consumer(reader) => reader.read_from(&second),
        }
    }

    pub fn stop_reading(&self) -> Result<()> {
        match &self.second {
            Second::None => {}
            Second::Direct(reader) => reader.read(&[])?,
            Second::Consumer(reader) => reader.stop_reading()?,
        }
        self.main.stop_reading()
    }

    pub fn serve_events(&self) -> Result<()> {
        match &self.second {
            Second::None => {}
            Second::Direct(reader) => reader.serve_events()?,
            Second::Consumer(reader) => reader.serve_events()?,
        }
        self.main.serve_events()
    }

    pub fn fetch(&self, most: usize, take: &mut Take<'_>) -> Result<bool> {
        match &self.second {
            Second::None => self.main.fetch(most, take),
            Second::Direct(reader) => reader.fetch(most, take),
            // The two take turns, so that the partitions of neither run ahead.
            Second::Consumer(reader) => {
                let is_seconds_turn = self.is_seconds_turn.replace(!self.is_seconds_turn.get());
                let (first, then) = if is_seconds_turn { (reader, &self.main) } else { (&self.main, reader) };
                Ok(first.fetch(most, take)? || then.fetch(most, take)?)
            }
        }
    }
}
