//! A JSON event as Protobuf, by a given schema.

use super::schema::{Field, Kind, Meaning, Message, Presence, Schema};
use super::value::{EIGHT_BYTES, FOUR_BYTES, SIZED, VARINT};
use crate::binary::{JsonInput, Logical, put_varint, put_zigzag, shortest};
use crate::json::{Document, Shape};

pub(crate) fn encode(
    (schema, message): (&Schema, usize),
    input: JsonInput<'_, '_>,
    out: &mut Vec<u8>,
) -> Result<(), String> {
    Encoder { schema, input }.message(&schema.messages[message], Document::ROOT, out)
}

struct Encoder<'a, 'n> {
    schema: &'a Schema,
    input: JsonInput<'a, 'n>,
}

impl Encoder<'_, '_> {
    fn message(&mut self, message: &Message, node: usize, out: &mut Vec<u8>) -> Result<(), String> {
        let shape = self.input.document.shape(node);
        match (message.meaning, &message.fields[..]) {
            (Meaning::Wrapper, [only])
                if !matches!(only.kind, Kind::Message(_)) || only.presence == Presence::Repeated =>
            {
                return self.field(only, node, out);
            }
            (Meaning::Choice, [null, number, text, flag, object, array]) => {
                let field = match shape {
                    Shape::Null => null,
                    Shape::Number => number,
                    Shape::Text => text,
                    Shape::Bool => flag,
                    Shape::Object => object,
                    Shape::Array => array,
                };
                return self.value(field, node, out);
            }
            _ if shape == Shape::Object => {}
            (meaning, _) => {
                return self.well_known(meaning, node, out).ok_or_else(|| self.input.misfit(node));
            }
        }
        self.input
            .check_keys(node, &Vec::from_iter(message.fields.iter().map(|field| field.name.as_str())))?;
        for field in &message.fields {
            let member = self.input.document.member(node, &field.name).map_err(|error| error.to_string())?;
            if let Some(member) = member.filter(|member| self.input.document.shape(*member) != Shape::Null) {
                self.field(field, member, out).map_err(|reason| format!("`{}`: {reason}", field.name))?;
            }
        }
        Ok(())
    }

    fn field(&mut self, field: &Field, node: usize, out: &mut Vec<u8>) -> Result<(), String> {
        match (field.kind, self.input.document.shape(node)) {
            _ if field.presence != Presence::Repeated => self.value(field, node, out),
            (Kind::Message(entry), Shape::Object) if self.schema.is_map(field) => {
                let sides = &self.schema.messages[entry].fields;
                for member in self.input.document.children(node) {
                    let (key, mut entry) = (self.input.document.key(member), Vec::new());
                    self.scalar(&sides[0], &key, &mut entry).ok_or("a key is not of the schema's type")?;
                    self.value(&sides[1], member, &mut entry)?;
                    put_sized(field.number, &entry, out);
                }
                Ok(())
            }
            (_, Shape::Array) => {
                self.input.document.children(node).try_for_each(|item| self.value(field, item, out))
            }
            _ => Err(self.input.misfit(node)),
        }
    }

    fn value(&mut self, field: &Field, node: usize, out: &mut Vec<u8>) -> Result<(), String> {
        let text = match field.kind {
            Kind::Message(message) => {
                let mut inner = Vec::new();
                self.message(&self.schema.messages[message], node, &mut inner)?;
                put_sized(field.number, &inner, out);
                return Ok(());
            }
            Kind::Null => Some(String::new()),
            Kind::Float => self.input.single(node).map(|single| single.to_string()),
            _ => self.input.text(node),
        };
        text.and_then(|text| self.scalar(field, &text, out)).ok_or_else(|| self.input.misfit(node))
    }

    fn scalar(&self, field: &Field, text: &str, out: &mut Vec<u8>) -> Option<()> {
        let bits = match field.kind {
            Kind::String | Kind::Bytes => {
                put_sized(field.number, text.as_bytes(), out);
                return Some(());
            }
            Kind::Double => text.parse::<f64>().ok()?.to_bits(),
            Kind::Float => text.parse::<f32>().ok()?.to_bits().into(),
            Kind::Int32 | Kind::Sint32 | Kind::Sfixed32 => i64::from(text.parse::<i32>().ok()?) as u64,
            Kind::Int64 | Kind::Sint64 | Kind::Sfixed64 => text.parse::<i64>().ok()? as u64,
            Kind::Uint32 | Kind::Fixed32 => text.parse::<u32>().ok()?.into(),
            Kind::Uint64 | Kind::Fixed64 => text.parse().ok()?,
            Kind::Bool => text.parse::<bool>().ok()?.into(),
            Kind::Enum(number) => {
                let named = self.schema.enums[number].iter().find(|(_, name)| name == text);
                i64::from(named.map(|(value, _)| *value).or_else(|| text.parse().ok())?) as u64
            }
            Kind::Null => 0,
            Kind::Message(_) => return None,
        };
        put_tag(field.number, field.kind.wire_type(), out);
        match (field.kind, field.kind.wire_type()) {
            (Kind::Sint32 | Kind::Sint64, _) => put_zigzag(bits as i64, out),
            (_, EIGHT_BYTES) => out.extend(bits.to_le_bytes()),
            (_, FOUR_BYTES) => out.extend((bits as u32).to_le_bytes()),
            _ => put_varint(bits, out),
        }
        Some(())
    }

    fn well_known(&self, meaning: Meaning, node: usize, out: &mut Vec<u8>) -> Option<()> {
        const BILLION: i128 = 1_000_000_000;
        let numbers: &[(u32, i128)] = match meaning {
            Meaning::Timestamp => {
                let micros = Logical::Instant(1_000_000).to_int(&self.input.text(node)?, self.input.zone)?;
                let nanos = i128::from(micros) * 1000;
                &[(1, nanos.div_euclid(BILLION)), (2, nanos.rem_euclid(BILLION))]
            }
            Meaning::Duration => {
                let nanos = self.input.decimal(node, Some(9))?.units;
                &[(1, nanos / BILLION), (2, nanos % BILLION)]
            }
            Meaning::Date => {
                let date = self.input.parse::<jiff::civil::Date>(node)?;
                &[(1, date.year().into()), (2, date.month().into()), (3, date.day().into())]
            }
            Meaning::Decimal => {
                let number = self.input.decimal(node, None)?;
                put_sized(1, shortest(&number.units.to_be_bytes()), out);
                &[(3, number.scale.into())]
            }
            _ => return None,
        };
        for (number, value) in numbers {
            put_tag(*number, VARINT, out);
            put_varint(i64::try_from(*value).ok()? as u64, out);
        }
        Some(())
    }
}

fn put_tag(number: u32, wire_type: u8, out: &mut Vec<u8>) {
    put_varint(u64::from(number) << 3 | u64::from(wire_type), out);
}

fn put_sized(number: u32, bytes: &[u8], out: &mut Vec<u8>) {
    put_tag(number, SIZED, out);
    put_varint(bytes.len() as u64, out);
    out.extend_from_slice(bytes);
}
