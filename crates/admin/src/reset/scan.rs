//! Reads the times of a stream's records.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::de::IgnoredAny;
use tidemark_core::{Column, DataType, EventTime};
use tidemark_engine::failure::Result;
use tidemark_engine::records::{HeadersOf, Offset, Partition, Records, Unpacked};
use tidemark_formats::{Pack, RecordReader, SchemaRegistry};
use tidemark_kafka::{Cluster, Reader};
use tidemark_pipeline::{Pipeline, Stream};

/// How many offsets at one end of a range stand for that end.
const SAMPLE: i64 = 100;

/// A partition, a first offset, and the offset past the last.
pub(super) type Range = (Partition, Offset, Offset);

/// A stream, with the registry that its records may need.
pub(super) struct Scanned {
    stream: Arc<Stream>,
    registry: Option<Arc<dyn SchemaRegistry>>,
}

impl Scanned {
    pub fn new(pipeline: &Pipeline, stream: &Arc<Stream>) -> Self {
        Self { stream: Arc::clone(stream), registry: tidemark_registry::of(pipeline) }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Seen {
    pub offset: Offset,
    /// The event time, if it can be read.
    pub time: Option<EventTime>,
    /// The Kafka timestamp.
    pub written: Option<EventTime>,
}

pub(super) fn head((partition, first, end): &Range) -> Range {
    (partition.clone(), *first, Offset(end.0.min(first.0 + SAMPLE)))
}

pub(super) fn tail((partition, first, end): &Range) -> Range {
    (partition.clone(), Offset(first.0.max(end.0 - SAMPLE)), *end)
}

/// Shows `see` each committed row of these ranges, which are of different partitions.
pub(super) fn scan(
    cluster: &Cluster,
    stream: &Scanned,
    ranges: &[Range],
    see: impl FnMut(&Partition, Seen),
) -> Result<()> {
    scan_where(cluster, stream, ranges, |_, _| true, see)
}

/// [`scan`] for the records of a job's stream that were written without one of these columns.
pub(super) fn scan_lacking(
    cluster: &Cluster,
    (stream, columns): (&Scanned, &[&str]),
    ranges: &[Range],
    see: impl FnMut(&Partition, Seen),
) -> Result<()> {
    let lacks = |value: &[u8], pack: Option<&Pack>| match pack {
        Some(pack) => columns.iter().any(|name| pack.schema.index_of(name).is_none()),
        None => serde_json::from_slice::<BTreeMap<String, IgnoredAny>>(value)
            .is_ok_and(|members| columns.iter().any(|name| !members.contains_key(*name))),
    };
    scan_where(cluster, stream, ranges, lacks, see)
}

fn scan_where(
    cluster: &Cluster,
    Scanned { stream, registry }: &Scanned,
    ranges: &[Range],
    is_wanted: impl Fn(&[u8], Option<&Pack>) -> bool,
    mut see: impl FnMut(&Partition, Seen),
) -> Result<()> {
    let Some((partition, ..)) = ranges.iter().find(|(_, first, end)| first < end) else { return Ok(()) };
    let mut reader = RecordReader::new(&stream.read, stream.time.as_slice(), registry.clone());
    let mut times = [Column::new(DataType::Timestamp)];
    Reader::new(cluster.settings(), &partition.topic, true)?.read_ranges(
        ranges,
        &mut |partition, records, index| {
            let (offset, written) = (records.offset(index), records.timestamp(index));
            let packed = Unpacked::of(stream, records, index)?;
            let pack = packed.as_ref().and_then(Unpacked::pack);
            let (value, headers) = (records.raw(index), HeadersOf(records, index));
            let json = if stream.is_declared() || pack.is_some() {
                None
            } else {
                reader.to_json(value, &headers)?
            };
            if !is_wanted(json.as_deref().unwrap_or(value), pack) {
                return Ok(());
            }
            if let Some(pack) = pack {
                pack.batch
                    .times
                    .iter()
                    .for_each(|time| see(partition, Seen { offset, time: Some(*time), written }));
                return Ok(());
            }
            let time = match stream.time {
                Some(_) => {
                    times[0].truncate(0);
                    reader.read_all(value, &headers, &mut times)?;
                    let rows = (0..times[0].len()).map(|row| times[0].get(row).as_time());
                    rows.clone().skip(1).for_each(|time| see(partition, Seen { offset, time, written }));
                    rows.take(1).next().flatten()
                }
                None if stream.is_declared() => written,
                None => records.stamp(index).map(|stamp| stamp.time).or(written),
            };
            see(partition, Seen { offset, time, written });
            Ok(())
        },
    )
}
