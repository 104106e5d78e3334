//! A JSON event as Avro, by a given schema.

use super::schema::{RecordField, Schema, Type};
use crate::binary::{JsonInput, Logical, put_bytes, put_zigzag, shortest};
use crate::json::{Document, MAX_DEPTH, Nodes, Shape};

pub(crate) fn encode(schema: &Schema, input: JsonInput<'_, '_>, out: &mut Vec<u8>) -> Result<(), String> {
    Encoder { schema, input, out, defaults: 0 }.value(schema.root, Document::ROOT)
}

struct Encoder<'a, 'n> {
    schema: &'a Schema,
    input: JsonInput<'a, 'n>,
    out: &'a mut Vec<u8>,
    /// How many defaults the value lies within. A default may lack a field that has the same default.
    defaults: usize,
}

impl Encoder<'_, '_> {
    fn value(&mut self, ty: usize, node: usize) -> Result<(), String> {
        match (&self.schema.types[ty], self.input.document.shape(node)) {
            (Type::Union(branches), shape) => self.union(branches, node, shape),
            (Type::Record(fields), Shape::Object) => {
                self.input
                    .check_keys(node, &Vec::from_iter(fields.iter().map(|field| field.name.as_str())))?;
                let field = |field: &RecordField| {
                    self.field(field, node).map_err(|reason| format!("`{}`: {reason}", field.name))
                };
                fields.iter().try_for_each(field)
            }
            (Type::Array(item), shape @ Shape::Array) | (Type::Map(item), shape @ Shape::Object) => {
                let children = self.input.document.children(node);
                if !children.is_empty() {
                    put_zigzag(children.len() as i64, self.out);
                }
                for child in children {
                    if shape == Shape::Object {
                        put_bytes(self.input.document.key(child).as_bytes(), self.out);
                    }
                    self.value(*item, child)?;
                }
                self.out.push(0);
                Ok(())
            }
            (ty, _) => self.scalar(ty, node).ok_or_else(|| self.input.misfit(node)),
        }
    }

    fn field(&mut self, field: &RecordField, object: usize) -> Result<(), String> {
        if let Some(member) =
            self.input.document.member(object, &field.name).map_err(|error| error.to_string())?
        {
            return self.value(field.ty, member);
        }
        let (default, mut nodes) = (field.default.as_deref().unwrap_or("null"), Nodes::default());
        let document =
            Document::of_value(default.as_bytes(), &mut nodes).ok().filter(|_| self.defaults < MAX_DEPTH);
        let written = document.and_then(|document| {
            let input = JsonInput { document, zone: self.input.zone };
            let mut encoder =
                Encoder { schema: self.schema, input, out: self.out, defaults: self.defaults + 1 };
            encoder.value(field.ty, Document::ROOT).ok()
        });
        written.ok_or_else(|| "it is missing".to_owned())
    }

    /// Takes the first branch that fits. Text tries a string first, and anything else tries it last.
    fn union(&mut self, branches: &[usize], node: usize, shape: Shape) -> Result<(), String> {
        let (mut order, mut result) = (Vec::from_iter(0..branches.len()), Err(self.input.misfit(node)));
        order.sort_by_key(|at| match self.schema.types[branches[*at]] {
            Type::Null => 0,
            Type::String(_) if shape == Shape::Text => 1,
            Type::String(_) => 3,
            _ => 2,
        });
        let start = self.out.len();
        for at in order {
            self.out.truncate(start);
            put_zigzag(at as i64, self.out);
            result = self.value(branches[at], node);
            if result.is_ok() {
                break;
            }
        }
        result
    }

    fn scalar(&mut self, ty: &Type, node: usize) -> Option<()> {
        let (input, out) = (&self.input, &mut *self.out);
        let units =
            |scale| input.decimal(node, scale).map(|number| (number.units.to_be_bytes(), number.scale));
        match ty {
            Type::Null if input.document.shape(node) == Shape::Null => {}
            Type::Bool => out.push(input.parse::<bool>(node)?.into()),
            Type::Int(logical) => put_zigzag(i32::try_from(input.int(node, *logical)?).ok()?.into(), out),
            Type::Long(logical) => put_zigzag(input.int(node, *logical)?, out),
            Type::Float => out.extend(input.single(node)?.to_le_bytes()),
            Type::Double => out.extend(input.parse::<f64>(node)?.to_le_bytes()),
            Type::Bytes(Logical::Decimal(scale)) => put_bytes(shortest(&units(Some(*scale))?.0), out),
            Type::String(Logical::Json) => put_bytes(input.document.raw(node), out),
            Type::Bytes(_) | Type::String(_) => put_bytes(input.text(node)?.as_bytes(), out),
            Type::Fixed(size @ ..=64, Logical::Decimal(scale)) => {
                let bytes = units(Some(*scale))?.0;
                let sign = if bytes[0] < 0x80 { 0 } else { 0xff };
                out.extend(std::iter::repeat_n(sign, size.checked_sub(shortest(&bytes).len())?));
                out.extend_from_slice(shortest(&bytes));
            }
            Type::Fixed(size, _) => out.extend(fixed(&input.text(node)?, *size)?),
            Type::BigDecimal => {
                let ((bytes, scale), mut inner) = (units(None)?, Vec::new());
                put_bytes(shortest(&bytes), &mut inner);
                put_zigzag(scale.into(), &mut inner);
                put_bytes(&inner, out);
            }
            Type::ScaledDecimal => {
                let (bytes, scale) = units(None)?;
                put_zigzag(scale.into(), out);
                put_bytes(shortest(&bytes), out);
            }
            Type::Enum(symbols) => {
                let text = input.text(node)?;
                put_zigzag(symbols.iter().position(|symbol| *symbol == text)? as i64, out);
            }
            _ => return None,
        }
        Some(())
    }
}

/// Text of that many bytes, or their hexadecimal, which for a UUID has dashes.
fn fixed(text: &str, size: usize) -> Option<Vec<u8>> {
    if text.len() == size {
        return Some(text.into());
    }
    let digits = text.replace('-', "");
    let byte = |at: usize| u8::from_str_radix(digits.get(2 * at..2 * at + 2)?, 16).ok();
    (digits.len() / 2 == size && digits.len().is_multiple_of(2)).then(|| (0..size).map(byte).collect())?
}
