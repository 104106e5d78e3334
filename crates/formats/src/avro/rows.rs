//! A job's rows as Avro records.

use serde_json::{Value as Json, json};
use tidemark_core::{Batch, DataType, EventTime, Field, Value};

use crate::binary::{put_bytes, put_zigzag, shortest};

/// Writes rows with the prefix that names their schema in a registry.
#[derive(Clone, Debug)]
pub struct AvroEncoder {
    schema_id: u32,
    is_optional: Vec<bool>,
}

impl AvroEncoder {
    pub fn new(fields: &[Field], schema_id: u32) -> Self {
        Self { schema_id, is_optional: fields.iter().map(|field| field.nullable).collect() }
    }

    /// Whether Avro allows this as the name of a field.
    pub fn is_name(name: &str) -> bool {
        name.starts_with(|first: char| !first.is_ascii_digit())
            && name.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_')
    }

    /// The schema of the rows of a stream.
    pub fn schema(stream: &str, fields: &[Field]) -> String {
        let field = |field: &Field| {
            let ty = match field.ty {
                DataType::String => json!("string"),
                DataType::Int => json!("long"),
                DataType::Float => json!("double"),
                DataType::Bool => json!("boolean"),
                DataType::Timestamp => json!({ "type": "long", "logicalType": "timestamp-micros" }),
                // Other readers pass over a logical type that they do not know.
                DataType::Json => json!({ "type": "string", "logicalType": "json" }),
                DataType::Decimal(scale) => {
                    json!({ "type": "bytes", "logicalType": "decimal", "precision": 38, "scale": scale })
                }
            };
            match field.nullable {
                true => json!({ "name": field.name, "type": ["null", ty], "default": null }),
                false => json!({ "name": field.name, "type": ty }),
            }
        };
        let name = stream.replace(|letter: char| !letter.is_ascii_alphanumeric(), "_");
        let name = if Self::is_name(&name) { name } else { format!("_{name}") };
        let fields: Vec<Json> = fields.iter().map(field).collect();
        json!({ "type": "record", "name": name, "namespace": "tidemark", "fields": fields }).to_string()
    }

    pub fn encode(&self, batch: &Batch, row: usize, out: &mut Vec<u8>) {
        out.push(0);
        out.extend(self.schema_id.to_be_bytes());
        for (column, is_optional) in batch.columns.iter().zip(&self.is_optional) {
            let value = column.get(row);
            if *is_optional {
                put_zigzag((!value.is_null()).into(), out);
            }
            match value {
                Value::Null => {}
                Value::Str(text) | Value::Json(text) => put_bytes(text.as_bytes(), out),
                Value::Int(number) | Value::Timestamp(EventTime(number)) => put_zigzag(number, out),
                Value::Float(number) => out.extend(number.to_le_bytes()),
                Value::Bool(flag) => out.push(flag.into()),
                Value::Decimal(number) => put_bytes(shortest(&number.units.to_be_bytes()), out),
            }
        }
    }
}
