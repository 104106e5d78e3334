//! Takes a JSON array apart.

use std::fmt;

use serde::de::{Deserializer, Error, SeqAccess, Visitor};
use serde_json::value::RawValue;
use tidemark_core::{Column, text};

/// A row that would explode into more parts than this is a dead letter.
pub const MAX_PARTS: usize = 100_000;
/// A row is also a dead letter if its parts, each with its copy of the other columns, would take more than
/// this.
pub const MAX_EXPLODED_BYTES: usize = 32 << 20;

/// Appends each element to a string column: a string as its text, null as null, anything else as its JSON.
pub fn split_array(array: &str, parts: &mut Column) -> Result<(), String> {
    let mut json = serde_json::Deserializer::from_str(array);
    json.deserialize_seq(Parts(parts)).and_then(|()| json.end()).map_err(|error| {
        if parts.len() > MAX_PARTS {
            return format!("`explode` would make more than {MAX_PARTS} rows of this one");
        }
        let hint = if error.is_data() { String::new() } else { format!(" ({error})") };
        format!("`explode` needs a JSON array, not `{}`{hint}", text::quote(array))
    })
}

struct Parts<'a>(&'a mut Column);

impl<'de> Visitor<'de> for Parts<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<(), A::Error> {
        while let Some(element) = elements.next_element::<&RawValue>()? {
            let json = element.get();
            match json.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
                Some(text) if !text.contains('\\') => self.0.push_str(text),
                Some(_) => self.0.push_str(&serde_json::from_str::<String>(json).map_err(A::Error::custom)?),
                None if json == "null" => self.0.push_null(),
                None => self.0.push_str(json),
            }
            if self.0.len() > MAX_PARTS {
                return Err(A::Error::custom("too many parts"));
            }
        }
        Ok(())
    }
}
