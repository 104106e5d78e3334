//! Records as steps see them, whether they lie in Kafka's buffers, a file or memory.

mod buffer;
mod context;
mod file_chunk;
mod packed;
mod record;
mod retried;

pub use self::buffer::{Buffer, Outgoing};
pub use self::context::{Payload, RecordContext};
pub use self::packed::Unpacked;
pub(crate) use self::packed::write_packed;
pub(crate) use self::record::first_where;
pub use self::record::index_at;
pub use self::record::{
    EARLIEST_TIMESTAMP, Fetched, HeadersOf, NULL_VALUE, Offset, Partition, Records, Stamp,
};
pub use self::retried::Retried;
