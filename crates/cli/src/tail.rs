//! Follows the committed records of a stream, on all its partitions.

use std::sync::Arc;
use std::time::Duration;

use tidemark_engine::log::Seek;
use tidemark_engine::records::{Fetched, HeadersOf, Offset, Partition, Records, Unpacked};
use tidemark_engine::topics::reads;
use tidemark_formats::{HeaderList, RecordReader};
use tidemark_kafka::{Cluster, Reader};
use tidemark_pipeline::{Pipeline, Stream};

/// The most records that one call gives.
const BATCH: usize = 16_384;
/// How long a stop or a broker's event may go unnoticed.
pub const LONGEST_WAIT: Duration = Duration::from_millis(100);

/// One record, or one row of a packed one.
#[derive(Default)]
pub struct Record {
    pub value: Option<Vec<u8>>,
    pub key: Option<Vec<u8>>,
    pub headers: HeaderList,
}

impl Record {
    fn of(records: &dyn Records, index: usize) -> Self {
        Self {
            value: records.value(index).ok().map(<[u8]>::to_vec),
            key: records.key(index).map(<[u8]>::to_vec),
            headers: HeaderList::of(&HeadersOf(records, index)),
        }
    }

    pub fn bytes(&self) -> &[u8] {
        self.value.as_deref().unwrap_or_default()
    }
}

/// A reader of one stream. It unparks the thread that made it when records arrive.
pub struct Tail {
    reader: Reader,
    stream: Arc<Stream>,
    translator: RecordReader,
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
        let translator = RecordReader::new(&stream.read, &[], tidemark_registry::of(pipeline));
        Ok(Self {
            reader,
            stream: Arc::clone(stream),
            translator,
            unread: until_end.then(|| at(Seek::End)).transpose()?,
        })
    }

    pub fn has_ended(&self) -> bool {
        self.unread.as_ref().is_some_and(Vec::is_empty)
    }

    /// What has arrived. If nothing has and more may come, it returns only after a short wait.
    pub fn take_or_wait(&mut self) -> anyhow::Result<Vec<Record>> {
        let records = self.take()?;
        if records.is_empty() && !self.has_ended() {
            std::thread::park_timeout(LONGEST_WAIT);
        }
        Ok(records)
    }

    /// A record as JSON, or as it is if it cannot be read.
    pub fn json(&mut self, record: &Record) -> anyhow::Result<Vec<u8>> {
        Ok(self
            .translator
            .to_json(record.bytes(), &record.headers)?
            .unwrap_or_else(|| record.bytes().to_vec()))
    }

    /// As [`take`](Self::take), with each record as JSON.
    pub fn take_json(&mut self) -> anyhow::Result<Vec<Vec<u8>>> {
        self.take()?.iter().map(|record| self.json(record)).collect()
    }

    /// What has arrived. It never waits.
    pub fn take(&mut self) -> anyhow::Result<Vec<Record>> {
        self.reader.serve_events()?;
        let mut values = Vec::new();
        self.reader.fetch(BATCH, &mut |partition, fetched| {
            let reached = match fetched {
                Fetched::Records(records) => {
                    for index in 0..records.count() {
                        match Unpacked::of(&self.stream, records, index)? {
                            Some(rows) => values.extend((0..rows.count()).map(|row| Record::of(&rows, row))),
                            None => values.push(Record::of(records, index)),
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
