//! Rows into JSON objects.

use tidemark_core::{Batch, Field, write_json_string};

#[derive(Clone, Debug)]
pub struct JsonEncoder {
    /// What stands before each value, such as `,"country":`.
    keys: Vec<Vec<u8>>,
}

impl JsonEncoder {
    pub fn new(fields: &[Field]) -> Self {
        let key = |(column, field): (usize, &Field)| {
            let mut key = if column == 0 { Vec::new() } else { vec![b','] };
            write_json_string(&field.name, &mut key);
            key.push(b':');
            key
        };
        Self { keys: fields.iter().enumerate().map(key).collect() }
    }

    /// Appends one object, with no line end.
    pub fn encode(&self, batch: &Batch, row: usize, out: &mut Vec<u8>) {
        out.push(b'{');
        for (key, column) in self.keys.iter().zip(&batch.columns) {
            out.extend_from_slice(key);
            column.get(row).write_json(out);
        }
        out.push(b'}');
    }
}

/// Appends bytes as a JSON string. Those that are not UTF-8 stay as they are, for a job that reads them to refuse.
pub fn write_json_bytes(text: &[u8], out: &mut Vec<u8>) {
    if let Ok(text) = str::from_utf8(text) {
        return write_json_string(text, out);
    }
    out.push(b'"');
    for &byte in text {
        match byte {
            b'"' | b'\\' => out.extend([b'\\', byte]),
            ..b' ' => out.extend_from_slice(format!("\\u{byte:04x}").as_bytes()),
            _ => out.push(byte),
        }
    }
    out.push(b'"');
}
