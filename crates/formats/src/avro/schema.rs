//! A writer's schema. Types refer to each other by number, since a record may hold itself.

use std::collections::HashMap;

use serde_json::Value;
use tidemark_core::SchemaText;

use crate::binary::Logical;
use crate::problem::quote_bytes;

#[derive(Debug)]
pub(crate) enum Type {
    Null,
    Bool,
    Int(Logical),
    Long(Logical),
    Float,
    Double,
    Bytes(Logical),
    String(Logical),
    Fixed(usize, Logical),
    /// Bytes that hold a decimal's own bytes, and then its scale.
    BigDecimal,
    /// Debezium's record of a scale and a decimal's bytes.
    ScaledDecimal,
    Enum(Vec<String>),
    Array(usize),
    Map(usize),
    Union(Vec<usize>),
    Record(Vec<RecordField>),
}

#[derive(Debug)]
pub(crate) struct RecordField {
    pub name: String,
    pub ty: usize,
    /// As JSON.
    pub default: Option<String>,
}

#[derive(Debug, Default)]
pub(crate) struct Schema {
    pub types: Vec<Type>,
    pub root: usize,
    by_name: HashMap<String, usize>,
}

impl Schema {
    pub fn parse(source: &SchemaText) -> Result<Self, String> {
        let mut schema = Self::default();
        for text in source.references.iter().map(|(_, text)| text).chain([&source.text]) {
            let json = serde_json::from_str(text).map_err(|error| format!("it is not JSON: {error}"))?;
            schema.root = schema.add(&json, "")?;
        }
        Ok(schema)
    }

    fn push(&mut self, ty: Type) -> usize {
        self.types.push(ty);
        self.types.len() - 1
    }

    /// The JSON parser's limit on nesting bounds this recursion.
    fn add(&mut self, json: &Value, namespace: &str) -> Result<usize, String> {
        let kind = match json.get("type").unwrap_or(json) {
            Value::String(kind) => kind.as_str(),
            Value::Array(branches) => {
                let branches = branches.iter().map(|branch| self.add(branch, namespace));
                let union = Type::Union(branches.collect::<Result<_, _>>()?);
                return Ok(self.push(union));
            }
            inner @ Value::Object(_) if json.get("type").is_some() => return self.add(inner, namespace),
            other => return Err(format!("{} is not a type", quote_bytes(other.to_string().as_bytes()))),
        };
        let logical = logical(json);
        let ty = match kind {
            "null" => Type::Null,
            "boolean" => Type::Bool,
            "int" => Type::Int(logical),
            "long" => Type::Long(logical),
            "float" => Type::Float,
            "double" => Type::Double,
            "bytes" if json["logicalType"] == "big-decimal" => Type::BigDecimal,
            "bytes" => Type::Bytes(logical),
            "string" => Type::String(logical),
            "array" => Type::Array(self.add(need(json, "items")?, namespace)?),
            "map" => Type::Map(self.add(need(json, "values")?, namespace)?),
            "record" | "error" | "enum" | "fixed" => return self.add_named(kind, json, namespace),
            name => {
                let known =
                    self.by_name.get(&format!("{namespace}.{name}")).or_else(|| self.by_name.get(name));
                return known
                    .copied()
                    .ok_or_else(|| format!("the type `{}` is not defined", quote_bytes(name.as_bytes())));
            }
        };
        Ok(self.push(ty))
    }

    fn add_named(&mut self, kind: &str, json: &Value, outer: &str) -> Result<usize, String> {
        let name = text(json, "name")?;
        let (namespace, name) =
            name.rsplit_once('.').unwrap_or((json["namespace"].as_str().unwrap_or(outer), name));
        let full = if namespace.is_empty() { name.to_owned() } else { format!("{namespace}.{name}") };
        // It has its number before its fields are read, which may refer to it.
        let number = self.push(Type::Null);
        self.by_name.insert(full.clone(), number);
        let list = |key| need(json, key)?.as_array().ok_or_else(|| format!("`{key}` is not a list"));
        self.types[number] = match kind {
            "enum" => Type::Enum(
                list("symbols")?.iter().map(|name| name.as_str().unwrap_or_default().into()).collect(),
            ),
            "fixed" => Type::Fixed(
                need(json, "size")?.as_u64().ok_or("`size` is not a count")? as usize,
                logical(json),
            ),
            _ => {
                let field = |field: &Value| {
                    let (name, ty) =
                        (text(field, "name")?.to_owned(), self.add(need(field, "type")?, namespace)?);
                    Ok(RecordField { name, ty, default: field.get("default").map(Value::to_string) })
                };
                let fields = list("fields")?.iter().map(field).collect::<Result<Vec<_>, String>>()?;
                match Vec::from_iter(fields.iter().map(|field| &self.types[field.ty]))[..] {
                    [Type::Int(_), Type::Bytes(_)] if full == Logical::SCALED_DECIMAL => Type::ScaledDecimal,
                    _ => Type::Record(fields),
                }
            }
        };
        Ok(number)
    }
}

/// Connect's Avro converter gives the types that Avro lacks only a `connect.name`.
fn logical(json: &Value) -> Logical {
    let scale = &json["scale"];
    let scale = scale
        .as_i64()
        .or_else(|| scale.as_str().or(json["connect.parameters"]["scale"].as_str())?.parse().ok());
    let name = json["logicalType"].as_str().or(json["connect.name"].as_str()).unwrap_or_default();
    Logical::named(name, scale.map_or(0, |scale| scale.clamp(-999, 999) as i32))
}

fn need<'a>(json: &'a Value, key: &str) -> Result<&'a Value, String> {
    json.get(key).ok_or_else(|| format!("`{key}` is missing in {}", quote_bytes(json.to_string().as_bytes())))
}

fn text<'a>(json: &'a Value, key: &str) -> Result<&'a str, String> {
    need(json, key)?.as_str().ok_or_else(|| format!("`{key}` is not text"))
}
