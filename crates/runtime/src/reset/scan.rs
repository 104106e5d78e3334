//! Reads the times of a stream's records, and nothing else of them.

use tidemark_core::{Column, DataType, EventTime};
use tidemark_formats::JsonDecoder;
use tidemark_pipeline::Stream;

use crate::failure::Result;
use crate::kafka::{Cluster, Reader};
use crate::packed::Unpacked;
use crate::records::{Offset, Partition, Records};

/// How many offsets at one end of a range stand for that end.
const SAMPLE: i64 = 100;

/// A partition, a first offset, and the offset past the last.
pub(super) type Range = (Partition, Offset, Offset);

#[derive(Clone, Copy, Debug)]
pub(super) struct Seen {
    pub offset: Offset,
    /// The event time, if it can be read. Of a packed record, the earliest.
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

/// Shows `see` each committed record of these ranges, which are of different partitions.
pub(super) fn scan(
    cluster: &Cluster,
    stream: &Stream,
    ranges: &[Range],
    mut see: impl FnMut(&Partition, Seen),
) -> Result<()> {
    let Some((partition, ..)) = ranges.iter().find(|(_, first, end)| first < end) else { return Ok(()) };
    let mut decoder = stream.time.map(|time| JsonDecoder::new(&stream.read, &[time]));
    let mut times = [Column::new(DataType::Timestamp)];
    Reader::new(cluster.settings(), &partition.topic, true)?.read_ranges(
        ranges,
        &mut |partition, records, index| {
            let (offset, written) = (records.offset(index), records.timestamp(index));
            let packed =
                if stream.is_packed { Unpacked::new(records.raw(index), offset, written)? } else { None };
            let time = match (packed.as_ref().and_then(Unpacked::pack), &mut decoder) {
                (Some(pack), _) => pack.batch.times.iter().copied().min(),
                (None, Some(decoder)) => {
                    times[0].truncate(0);
                    decoder
                        .decode(records.raw(index), &mut times)
                        .ok()
                        .and_then(|()| times[0].get(0).as_time())
                }
                (None, None) if stream.is_declared() => written,
                (None, None) => records.stamp(index).map(|stamp| stamp.time).or(written),
            };
            see(partition, Seen { offset, time, written });
            Ok(())
        },
    )
}
