//! JSON events into records of a schema.

use jiff::tz::TimeZone;
use tidemark_core::{ReadSpec, SchemaText};

use super::framing;
use super::writer_schema::WriterSchema;
use crate::binary::JsonInput;
use crate::json::{DecodeError, Document, Nodes};
use crate::{avro, protobuf};

/// Writes events as the producers of a stream do.
pub struct RecordWriter {
    schema: WriterSchema,
    message: usize,
    prefix: Vec<u8>,
    zone: TimeZone,
    nodes: Nodes,
}

impl RecordWriter {
    /// With the schema's `id` in a registry, each record gets that prefix.
    pub fn new(spec: &ReadSpec, source: &SchemaText, id: Option<u32>) -> Result<Self, String> {
        let schema = WriterSchema::parse(source)?;
        let message = schema.message(spec.records.message.as_deref())?;
        let indexes =
            if let WriterSchema::Protobuf(schema) = &schema { schema.indexes(message) } else { None };
        let prefix = id.map(|id| framing::prefix(id, indexes.as_deref())).unwrap_or_default();
        Ok(Self { schema, message, prefix, zone: spec.timezone.clone(), nodes: Nodes::default() })
    }

    /// The record of one JSON object, or why the schema cannot hold exactly that.
    pub fn write(&mut self, json: &[u8]) -> Result<Vec<u8>, String> {
        let document =
            Document::of_object(json, &mut self.nodes).map_err(|why| DecodeError::from(why).to_string())?;
        let (input, mut record) = (JsonInput { document, zone: &self.zone }, self.prefix.clone());
        match &self.schema {
            WriterSchema::Json => record.extend_from_slice(json),
            WriterSchema::Avro(schema) => avro::encode(schema, input, &mut record)?,
            WriterSchema::Protobuf(schema) => protobuf::encode((schema, self.message), input, &mut record)?,
        }
        Ok(record)
    }
}
