//! One row on its way to a webhook.

use tidemark_core::{Batch, BatchRow, Field, Row, Value, text, write_json_object};
use tidemark_pipeline::Stream;

/// The member of a JSON body that holds the id.
const ID: &str = "_id";

/// The most characters of one value in a message for people.
const MAX_VALUE_CHARS: usize = 300;

/// A value for people to read. An alert's sentence has its key in the middle and its figures at the end.
pub fn shorten(value: &Value<'_>) -> String {
    text::shorten_middle(&value.to_string(), MAX_VALUE_CHARS)
}

pub struct Message<'a> {
    /// The row's identity and, for an aggregate's row, its version.
    pub id: String,
    stream: &'a Stream,
    row: BatchRow<'a>,
}

impl<'a> Message<'a> {
    pub fn new(stream: &'a Stream, batch: &'a Batch, index: usize) -> Self {
        let (id, row) = (batch.ids[index], batch.row(index));
        let id = stream.versions.map_or_else(|| id.to_string(), |at| format!("{id}-{}", row.get(at.version)));
        Self { id, stream, row }
    }

    /// Null if there is no such column.
    pub fn get(&self, name: &str) -> Value<'_> {
        self.stream.schema.index_of(name).map_or(Value::Null, |column| self.row.get(column))
    }

    /// The columns that are not null.
    pub fn columns(&self) -> impl Iterator<Item = (&'a Field, Value<'a>)> {
        self.stream.schema.iter().zip(self.row.values()).filter(|(_, value)| !value.is_null())
    }

    /// Of an alert. Another stream's `status` means something else.
    pub fn status(&self) -> Option<String> {
        self.stream.has_alerts().then(|| self.get("status").to_string())
    }

    pub fn json(&self) -> Vec<u8> {
        let mut out = Vec::new();
        write_json_object(&self.stream.schema, &self.row, &mut out);
        if self.stream.schema.index_of(ID).is_none() {
            out.pop();
            out.extend(format!(",\"{ID}\":\"{}\"}}", self.id).bytes());
        }
        out
    }
}
