//! From `.proto` text, or a registry's base64 descriptor, to a [`Schema`].
//!
//! Options are not interpreted, so a file may import their definitions without Tidemark having them.

use std::collections::HashMap;

use base64::Engine;
use prost::Message as _;
use prost_types::field_descriptor_proto::{Label, Type};
use prost_types::{DescriptorProto, EnumDescriptorProto, FieldDescriptorProto, FileDescriptorProto};
use tidemark_core::SchemaText;

use super::schema::{Field, Kind, Meaning, Message, Presence, Schema};
use crate::problem::quote_bytes;

/// Each message holds its whole name, so a long package would be copied for each.
const MAX_NAME_BYTES: usize = 512;

pub(crate) fn parse(source: &SchemaText) -> Result<Schema, String> {
    let mut files = vec![file("the well-known types", include_str!("well_known.proto"))?];
    for (name, text) in &source.references {
        files.push(
            file(name, text)
                .map_err(|reason| format!("in its import {}: {reason}", quote_bytes(name.as_bytes())))?,
        );
    }
    files.push(file("the schema", &source.text)?);
    let mut builder = Builder::default();
    for (file, is_text) in &files {
        let place = Place {
            scope: file.package().to_owned(),
            is_proto3: file.syntax() == "proto3",
            is_text: *is_text,
        };
        builder.schema.outermost =
            builder.declare(&place, &file.message_type, &file.enum_type, &file.extension)?;
    }
    builder.finish()
}

/// Also says whether it was text. Both parsers limit nesting.
fn file(name: &str, text: &str) -> Result<(FileDescriptorProto, bool), String> {
    if let Ok(bytes) = base64::engine::general_purpose::STANDARD.decode(text.trim()) {
        return Ok((FileDescriptorProto::decode(&bytes[..]).map_err(|error| error.to_string())?, false));
    }
    protox_parse::parse(name, text).map(|file| (file, true)).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or(text);
        format!("line {}: {error}", 1 + before.matches('\n').count())
    })
}

#[derive(Clone)]
struct Place {
    /// The package or message that something is declared in.
    scope: String,
    is_proto3: bool,
    is_text: bool,
}

#[derive(Default)]
struct Builder<'a> {
    schema: Schema,
    kinds: HashMap<String, Kind>,
    /// Fields wait until every type has its number. An extension has no message of its own.
    fields: Vec<(Option<usize>, Place, &'a FieldDescriptorProto)>,
}

impl<'a> Builder<'a> {
    /// Gives the messages in the order by which a registry's records count them.
    fn declare(
        &mut self,
        place: &Place,
        messages: &'a [DescriptorProto],
        enums: &[EnumDescriptorProto],
        extensions: &'a [FieldDescriptorProto],
    ) -> Result<Vec<usize>, String> {
        if place.scope.len() > MAX_NAME_BYTES {
            return Err(format!("a name in it has more than {MAX_NAME_BYTES} bytes"));
        }
        for declared in enums {
            let name = within(&place.scope, declared.name());
            let kind = if name == "google.protobuf.NullValue" {
                Kind::Null
            } else {
                Kind::Enum(self.schema.enums.len())
            };
            self.kinds.insert(name, kind);
            self.schema
                .enums
                .push(declared.value.iter().map(|value| (value.number(), value.name().into())).collect());
        }
        self.fields.extend(extensions.iter().map(|field| (None, place.clone(), field)));
        let mut counted = Vec::new();
        for declared in messages {
            let (name, number) = (within(&place.scope, declared.name()), self.schema.messages.len());
            let (inside, meaning) = (Place { scope: name.clone(), ..*place }, meaning(&name, declared));
            self.kinds.insert(name.clone(), Kind::Message(number));
            self.schema.messages.push(Message { name, meaning, ..Message::default() });
            self.schema.messages[number].nested =
                self.declare(&inside, &declared.nested_type, &declared.enum_type, &declared.extension)?;
            self.fields.extend(declared.field.iter().map(|field| (Some(number), inside.clone(), field)));
            // The parser makes a message for each `map`. Writers count it only if they work from a descriptor.
            if !(place.is_text && declared.options.as_ref().is_some_and(|options| options.map_entry())) {
                counted.push(number);
            }
        }
        Ok(counted)
    }

    fn finish(mut self) -> Result<Schema, String> {
        // Own fields come first, so that they win over an extension of the same number.
        self.fields.sort_by_key(|(message, ..)| message.is_none());
        for (message, place, declared) in &self.fields {
            let extended = || match self.resolve(declared.extendee(), &place.scope) {
                Some(Kind::Message(number)) => Some(number),
                _ => None,
            };
            let Some(number) = message.or_else(extended) else { continue };
            let field = self.field(declared, place, message.is_none())?;
            self.schema.messages[number].fields.push(field);
        }
        for message in &mut self.schema.messages {
            message.fields.sort_by_key(|field| field.number);
            message.fields.dedup_by_key(|field| field.number);
            let needed = match message.meaning {
                Meaning::Entry => 2,
                Meaning::Wrapper => 1,
                _ => continue,
            };
            if message.fields.len() != needed {
                message.meaning = Meaning::Object;
            }
        }
        Ok(self.schema)
    }

    fn field(
        &self,
        declared: &FieldDescriptorProto,
        place: &Place,
        is_extension: bool,
    ) -> Result<Field, String> {
        let kind = match declared.r#type.and_then(|ty| Type::try_from(ty).ok()) {
            Some(Type::Double) => Kind::Double,
            Some(Type::Float) => Kind::Float,
            Some(Type::Int32) => Kind::Int32,
            Some(Type::Int64) => Kind::Int64,
            Some(Type::Uint32) => Kind::Uint32,
            Some(Type::Uint64) => Kind::Uint64,
            Some(Type::Sint32) => Kind::Sint32,
            Some(Type::Sint64) => Kind::Sint64,
            Some(Type::Fixed32) => Kind::Fixed32,
            Some(Type::Fixed64) => Kind::Fixed64,
            Some(Type::Sfixed32) => Kind::Sfixed32,
            Some(Type::Sfixed64) => Kind::Sfixed64,
            Some(Type::Bool) => Kind::Bool,
            Some(Type::String) => Kind::String,
            Some(Type::Bytes) => Kind::Bytes,
            Some(Type::Message | Type::Group | Type::Enum) | None => {
                let name = declared.type_name();
                // One of Google's rarer types costs only the job that reads it.
                let rare =
                    || self.resolve("google.protobuf.Empty", "").filter(|_| name.contains("google.type."));
                self.resolve(name, &place.scope).or_else(rare).ok_or_else(|| {
                    format!(
                        "the type `{}` is not defined; is an import missing?",
                        quote_bytes(name.as_bytes())
                    )
                })?
            }
        };
        let is_optional = matches!(kind, Kind::Message(_)) || declared.oneof_index.is_some() || is_extension;
        let presence = match declared.label() {
            Label::Repeated => Presence::Repeated,
            _ if place.is_proto3 && !is_optional && !declared.proto3_optional() => Presence::Implicit,
            _ => Presence::Optional(declared.default_value.clone()),
        };
        let oneof = declared.oneof_index.filter(|_| !declared.proto3_optional());
        Ok(Field {
            name: declared.name().to_owned(),
            number: declared.number() as u32,
            kind,
            presence,
            oneof,
        })
    }

    /// Looks a name up from the innermost scope outwards.
    fn resolve(&self, name: &str, mut scope: &str) -> Option<Kind> {
        if let Some(full) = name.strip_prefix('.') {
            return self.kinds.get(full).copied();
        }
        loop {
            match self.kinds.get(&within(scope, name)) {
                None if !scope.is_empty() => scope = scope.rsplit_once('.').unwrap_or_default().0,
                found => return found.copied(),
            }
        }
    }
}

fn within(scope: &str, name: &str) -> String {
    if scope.is_empty() { name.to_owned() } else { format!("{scope}.{name}") }
}

fn meaning(name: &str, declared: &DescriptorProto) -> Meaning {
    // A registry that turns a descriptor into text spells a map's entry out, with this option.
    let is_entry = declared.options.as_ref().is_some_and(|options| {
        let mut written = options.uninterpreted_option.iter().flat_map(|option| &option.name);
        options.map_entry() || written.any(|part| part.name_part == "map_entry")
    });
    match (name, name.strip_prefix("google.protobuf.").unwrap_or_default()) {
        _ if is_entry => Meaning::Entry,
        ("google.type.Date", _) => Meaning::Date,
        ("google.type.Money", _) => Meaning::Money,
        ("confluent.type.Decimal", _) => Meaning::Decimal,
        (_, "Timestamp") => Meaning::Timestamp,
        (_, "Duration") => Meaning::Duration,
        (_, "Value") => Meaning::Choice,
        ("google.type.Decimal", _) | (_, "Struct") => Meaning::Wrapper,
        (_, own) if own.ends_with("Value") => Meaning::Wrapper,
        _ => Meaning::Object,
    }
}
