//! Records that hold several events, and events that get further members.

use std::ops::Range;

use super::document::{Document, Nodes, explain};
use super::error::{DecodeError, refuse};
use super::scan::{Scanner, Syntax};

/// The most events in a record, and the most rows that `each` makes of an event.
pub const MAX_PARTS: usize = 100_000;

/// Where the events are in an array of objects, or in objects and such arrays one after another.
pub fn split_events(record: &[u8]) -> Result<Vec<Range<usize>>, DecodeError> {
    let (mut scanner, mut events) = (Scanner::new(record, 0), Vec::new());
    scan(&mut scanner, &mut events).map_err(|syntax| explain(syntax, &scanner))?;
    if events.len() > MAX_PARTS {
        return Err(refuse!("the record has more than {MAX_PARTS} events"));
    }
    Ok(events)
}

fn scan(scanner: &mut Scanner<'_>, events: &mut Vec<Range<usize>>) -> Result<(), Syntax> {
    let mut in_array = false;
    while events.len() <= MAX_PARTS {
        if !in_array && scanner.starts_array_of_objects() {
            in_array = scanner.eat(b'[');
        }
        let event = scanner.value(0)?;
        events.push(event.start..event.end);
        in_array = in_array && scanner.more(b']')?;
        if !in_array {
            scanner.eat(b',');
            if scanner.peek().is_none() {
                break;
            }
        }
    }
    Ok(())
}

/// Appends `object` with `members` in the place of any of its own that have one of their `keys`.
///
/// `members` is JSON text such as `"a":1,"b":2`.
pub fn replace_members(
    object: &[u8],
    (keys, members): (&[&str], &[u8]),
    out: &mut Vec<u8>,
) -> Result<(), DecodeError> {
    let mut nodes = Nodes::default();
    let mut document = Document::of_object(object, &mut nodes)?;
    out.push(b'{');
    for member in document.children(Document::ROOT) {
        if !keys.contains(&&*document.key(member)) {
            [document.raw_key(member), b":", document.raw(member), b","]
                .iter()
                .for_each(|part| out.extend_from_slice(part));
        }
    }
    out.extend_from_slice(members);
    out.pop_if(|last| *last == b',');
    out.push(b'}');
    Ok(())
}
