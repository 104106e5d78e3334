//! Makes records that no job can read.
//!
//! Each is broken in its JSON or in its time. Damage to another field would pass in a job that never
//! reads that field, and a recount could not say what to expect.

use memchr::memmem;

use crate::random::Random;

/// A damaged copy of an event whose time is in `time_field`.
pub(crate) fn damage(event: &[u8], time_field: &str, random: &mut Random) -> Vec<u8> {
    let name = memmem::find(event, format!("\"{time_field}\":").as_bytes()).unwrap_or(0) + 1;
    let value = name + time_field.len() + 2;
    let value_end = value + "\"2025-04-20T14:32:55.000000Z\"".len();
    let with_time = |text: &str| [&event[..value], text.as_bytes(), &event[value_end..]].concat();

    match random.below(6) {
        0 => event[..1 + random.below(event.len() as u64 - 1) as usize].to_vec(),
        1 => b"502 Bad Gateway".to_vec(),
        2 => with_time("\"2025-02-30T12:00:00Z\""),
        3 => with_time("\"yesterday\""),
        4 => with_time("null"),
        _ => {
            let mut misspelt = event.to_vec();
            misspelt.swap(name + 1, name + 2);
            misspelt
        }
    }
}
