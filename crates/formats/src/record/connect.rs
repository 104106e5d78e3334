//! Applies the logical types in the `schema` of Kafka Connect's JSON to its `payload`.

use base64::Engine;
use serde_json::Value;

use crate::binary::{Logical, Scalar};
use crate::json::{DecodeError, Document, Shape, refuse};
use crate::keys::Keys;

/// A topic has few schemas, though every record repeats one.
const MAX_SCHEMAS: usize = 16;

#[derive(Debug)]
enum Type {
    /// Its JSON is right as it is.
    Plain,
    Int(Logical),
    /// Base64 in the payload.
    Bytes(Logical),
    String(Logical),
    ScaledDecimal,
    Struct(Vec<(String, Type)>),
    /// An array, or a map whose keys are text.
    Items(Box<Type>),
}

#[derive(Default)]
pub(super) struct Schemas(Vec<(Vec<u8>, Type)>);

impl Schemas {
    pub fn write_payload(
        &mut self,
        document: &mut Document<'_, '_>,
        (schema, payload): (usize, usize),
        keys: Keys<'_>,
        out: &mut Vec<u8>,
    ) -> Result<(), DecodeError> {
        let text = document.raw(schema);
        let known = self.0.iter().position(|(known, _)| known == text);
        if known.is_none() {
            let json = serde_json::from_slice(text)
                .map_err(|error| refuse!("its `schema` is not valid: {error}"))?;
            self.0.truncate(MAX_SCHEMAS - 1);
            self.0.insert(0, (text.to_vec(), Type::of(&json)));
        }
        self.0[known.unwrap_or(0)].1.write(document, payload, keys, out);
        Ok(())
    }
}

impl Type {
    fn of(json: &Value) -> Self {
        let scale = &json["parameters"]["scale"];
        let scale = scale.as_str().and_then(|scale| scale.parse().ok()).or(scale.as_i64()).unwrap_or(0);
        let name = json["name"].as_str().unwrap_or_default();
        let logical = Logical::named(name, scale.clamp(-999, 999) as i32);
        match json["type"].as_str().unwrap_or_default() {
            "struct" if name == Logical::SCALED_DECIMAL => Self::ScaledDecimal,
            "struct" => {
                let fields = json["fields"].as_array().into_iter().flatten();
                let field =
                    |field: &Value| (field["field"].as_str().unwrap_or_default().to_owned(), Self::of(field));
                let mut typed =
                    Vec::from_iter(fields.map(field).filter(|(_, ty)| !matches!(ty, Self::Plain)));
                typed.sort_by(|left, right| left.0.cmp(&right.0));
                if typed.is_empty() { Self::Plain } else { Self::Struct(typed) }
            }
            "array" => Self::Items(Box::new(Self::of(&json["items"]))),
            "map" if json["keys"]["type"] == "string" => Self::Items(Box::new(Self::of(&json["values"]))),
            "bytes" => Self::Bytes(logical),
            _ if logical == Logical::None => Self::Plain,
            "string" => Self::String(logical),
            _ => Self::Int(logical),
        }
    }

    /// A value that is not what its type says stays as it is, for the field's own type to judge.
    fn write(&self, document: &mut Document<'_, '_>, node: usize, keys: Keys<'_>, out: &mut Vec<u8>) {
        let shape = document.shape(node);
        let is_written = match (self, shape) {
            (Self::Struct(_), Shape::Object) | (Self::Items(_), Shape::Object | Shape::Array) => {
                return self.write_children(document, node, keys, out);
            }
            _ if document.is_flawed(node) => None,
            (Self::Int(logical), Shape::Number) => document
                .text(node)
                .parse()
                .ok()
                .map(|number| logical.of_int(number, keys.wish()).write_json(out)),
            (Self::Bytes(logical), Shape::Text) => {
                with_bytes(document, node, |bytes| logical.of_bytes(bytes).write_json(out))
            }
            (Self::String(logical), Shape::Text) => {
                logical.of_text(document.text(node).as_bytes(), keys.wish()).write_json(out);
                Some(())
            }
            (Self::ScaledDecimal, Shape::Object) => scaled_decimal(document, node, out),
            _ => None,
        };
        if is_written.is_none() {
            out.extend_from_slice(document.raw(node));
        }
    }

    fn write_children(
        &self,
        document: &mut Document<'_, '_>,
        node: usize,
        keys: Keys<'_>,
        out: &mut Vec<u8>,
    ) {
        let is_object = document.shape(node) == Shape::Object;
        out.push(if is_object { b'{' } else { b'[' });
        for child in document.children(node) {
            let (mut ty, mut keys) =
                (if let Self::Items(item) = self { &**item } else { &Self::Plain }, keys);
            if is_object {
                let key = document.key(child);
                if let Self::Struct(fields) = self
                    && let Ok(at) = fields.binary_search_by(|(name, _)| name.as_str().cmp(&key))
                {
                    ty = &fields[at].1;
                }
                keys = keys.child(&key);
                out.extend_from_slice(document.raw_key(child));
                out.push(b':');
            }
            ty.write(document, child, keys, out);
            out.push(b',');
        }
        out.pop_if(|last| *last == b',');
        out.push(if is_object { b'}' } else { b']' });
    }
}

fn with_bytes(document: &Document<'_, '_>, node: usize, take: impl FnOnce(&[u8])) -> Option<()> {
    let (base64, text, mut short) = (base64::engine::general_purpose::STANDARD, document.text(node), [0; 64]);
    match base64.decode_slice(&*text, &mut short) {
        Ok(length) => take(&short[..length]),
        Err(_) => take(&base64.decode(&*text).ok()?),
    }
    Some(())
}

fn scaled_decimal(document: &mut Document<'_, '_>, node: usize, out: &mut Vec<u8>) -> Option<()> {
    let (scale, value) = (document.member(node, "scale").ok()??, document.member(node, "value").ok()??);
    let scale = document.text(scale).parse().ok()?;
    with_bytes(document, value, |bytes| Scalar::decimal(bytes, scale).write_json(out))
}
