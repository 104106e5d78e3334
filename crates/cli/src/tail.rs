//! Follows the committed records of a stream, on all its partitions.

use std::sync::Arc;
use std::time::Duration;

use tidemark_engine::log::Seek;
use tidemark_engine::records::{Fetched, Offset, Partition, Records, Unpacked};
use tidemark_engine::topics::reads;
use tidemark_kafka::{Cluster, Reader};
use tidemark_pipeline::{Pipeline, Stream};

/// The most records that one call gives.
const BATCH: usize = 16_384;
/// How long a stop or a broker's event may go unnoticed.
pub const LONGEST_WAIT: Duration = Duration::from_millis(100);

/// A reader of one stream. It unparks the thread that made it when records arrive.
pub struct Tail {
    reader: Reader,
    stream: Arc<Stream>,
    /// With `until_end`, the partitions that are not yet read to the end they had.
    unread: Option<Vec<(Partition, Offset)>>,
}

impl Tail {
    pub fn new(
        cluster: &Cluster,
        pipeline: &Pipeline,
        stream: &Arc<Stream>,
        seek: Seek,
        until_end: bool,
    ) -> anyhow::Result<Self> {
        let partitions = cluster.partitions_where(|topic| reads(pipeline, stream, topic))?;
        let file = pipeline.path.display();
        anyhow::ensure!(
            !partitions.is_empty(),
            "`{}` has no topic yet; `tidemark topics {file}` creates it",
            stream.name
        );
        let reader = Reader::new(&pipeline.kafka, &pipeline.name, until_end)?;
        let at = |seek| {
            anyhow::Ok(
                partitions.iter().cloned().zip(cluster.offsets(&partitions, seek)?).collect::<Vec<_>>(),
            )
        };
        reader.read(&at(seek)?)?;
        Ok(Self { reader, stream: Arc::clone(stream), unread: until_end.then(|| at(Seek::End)).transpose()? })
    }

    pub fn has_ended(&self) -> bool {
        self.unread.as_ref().is_some_and(Vec::is_empty)
    }

    /// What has arrived. If nothing has and more may come, it returns only after a short wait.
    pub fn take_or_wait(&mut self) -> anyhow::Result<Vec<Vec<u8>>> {
        let records = self.take()?;
        if records.is_empty() && !self.has_ended() {
            std::thread::park_timeout(LONGEST_WAIT);
        }
        Ok(records)
    }

    /// What has arrived. It never waits.
    pub fn take(&mut self) -> anyhow::Result<Vec<Vec<u8>>> {
        self.reader.serve_events()?;
        let mut values = Vec::new();
        self.reader.fetch(BATCH, &mut |partition, fetched| {
            let reached = match fetched {
                Fetched::Records(records) => {
                    for index in 0..records.count() {
                        match Unpacked::of(&self.stream, records, index)? {
                            Some(rows) => values.extend((0..rows.count()).map(|row| rows.raw(row).to_vec())),
                            None => values.push(records.raw(index).to_vec()),
                        }
                    }
                    records.offset(records.count() - 1).next()
                }
                Fetched::End(end) => end,
            };
            if let Some(unread) = &mut self.unread {
                unread.retain(|(other, end)| other != partition || reached < *end);
            }
            Ok(())
        })?;
        Ok(values)
    }
}
