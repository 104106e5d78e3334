//! A writer's schema in any format.

use std::sync::Arc;

use tidemark_core::{RecordFormat, SchemaText};

use crate::{avro, protobuf};

pub(super) enum WriterSchema {
    /// A JSON Schema is not applied: the stream's fields decide what a good record is.
    Json,
    Avro(Arc<avro::Schema>),
    Protobuf(protobuf::Schema),
}

impl WriterSchema {
    pub fn parse(source: &SchemaText) -> Result<Self, String> {
        Ok(match source.format {
            RecordFormat::Avro => Self::Avro(Arc::new(avro::Schema::parse(source)?)),
            RecordFormat::Protobuf => Self::Protobuf(protobuf::parse(source)?),
            RecordFormat::Json | RecordFormat::Text => Self::Json,
        })
    }

    /// The number of a Protobuf message. Other formats have only one kind of record.
    pub fn message(&self, name: Option<&str>) -> Result<usize, String> {
        if let Self::Protobuf(schema) = self { schema.message(name) } else { Ok(0) }
    }
}

/// Says what keeps records from being read by a schema, as in "it has no message `Bid`".
pub fn check_schema(source: &SchemaText, message: Option<&str>) -> Result<(), String> {
    match WriterSchema::parse(source)? {
        // A wrong guess would read one message's fields as another's.
        WriterSchema::Protobuf(schema) if message.is_none() && schema.outermost.len() > 1 => {
            Err(format!("it has several messages, so name one with `message`: {}", schema.outermost_names()))
        }
        schema => schema.message(message).map(drop),
    }
}
