//! Walks the bytes of one Avro value: skips it, or writes it as JSON.

use tidemark_core::write_json_string;

use super::schema::{Schema, Type};
use crate::binary::{Malformed, Scalar, Wire, Work};
use crate::json::write_json_bytes;
use crate::keys::{Keys, Wish};

pub(crate) struct Datum<'a> {
    schema: &'a Schema,
    pub wire: Wire<'a>,
    work: Work,
}

impl<'a> Datum<'a> {
    #[inline]
    pub fn new(schema: &'a Schema, bytes: &'a [u8]) -> Self {
        Self { schema, wire: Wire(bytes), work: Work::of(bytes) }
    }

    /// Appends the next value of the schema's own type.
    pub fn write_json(&mut self, keys: Keys<'_>, out: &mut Vec<u8>) -> Result<(), Malformed> {
        self.write(self.schema.root, keys, 0, out)
    }

    /// The value of a type that holds no other.
    #[inline(always)]
    pub(super) fn scalar(&mut self, ty: &'a Type, wish: Wish) -> Result<Scalar<'a>, Malformed> {
        let wire = &mut self.wire;
        Ok(match ty {
            Type::Bool => match wire.array()? {
                [flag @ (0 | 1)] => Scalar::Bool(flag == 1),
                _ => return Err(Malformed::Other("a boolean in it is neither 0 nor 1")),
            },
            Type::Int(logical) | Type::Long(logical) => logical.of_int(wire.zigzag()?, wish),
            Type::Float => Scalar::Single(f32::from_le_bytes(wire.array()?)),
            Type::Double => Scalar::Double(f64::from_le_bytes(wire.array()?)),
            Type::Bytes(logical) => logical.of_bytes(wire.sized()?),
            Type::String(logical) => logical.of_text(wire.sized()?, wish),
            Type::Fixed(size, logical) => logical.of_bytes(wire.take(*size)?),
            Type::BigDecimal => {
                let mut inner = Wire(wire.sized()?);
                Scalar::decimal(inner.sized()?, inner.zigzag()? as i32)
            }
            Type::ScaledDecimal => {
                let scale = wire.zigzag()? as i32;
                Scalar::decimal(wire.sized()?, scale)
            }
            Type::Enum(symbols) => {
                let symbol = symbols.get(wire.zigzag()? as usize);
                Scalar::Text(symbol.ok_or(Malformed::Other("an enum in it has no such symbol"))?.as_bytes())
            }
            Type::Null | Type::Array(_) | Type::Map(_) | Type::Union(_) | Type::Record(_) => Scalar::Null,
        })
    }

    #[inline(always)]
    pub(super) fn branch<'b, T>(&mut self, branches: &'b [T]) -> Result<&'b T, Malformed> {
        branches.get(self.wire.zigzag()? as usize).ok_or(Malformed::Other("a union in it has no such branch"))
    }

    /// `depth` is the number of objects and arrays around the value.
    pub(super) fn skip(&mut self, ty: usize, depth: usize) -> Result<(), Malformed> {
        self.work.spend(1, depth)?;
        match &self.schema.types[ty] {
            Type::Record(fields) => fields.iter().try_for_each(|field| self.skip(field.ty, depth + 1)),
            Type::Union(branches) => {
                let branch = self.union_branch(branches)?;
                self.skip(branch, depth)
            }
            Type::Array(item) => self.items(|datum| datum.skip(*item, depth + 1)),
            Type::Map(value) => {
                self.items(|datum| datum.wire.sized().and_then(|_| datum.skip(*value, depth + 1)))
            }
            scalar => self.scalar(scalar, Wish::default()).map(drop),
        }
    }

    fn write(&mut self, ty: usize, keys: Keys<'_>, depth: usize, out: &mut Vec<u8>) -> Result<(), Malformed> {
        self.work.spend(1, depth)?;
        Work::check_size(out)?;
        let close = match &self.schema.types[ty] {
            Type::Union(branches) => {
                let branch = self.union_branch(branches)?;
                return self.write(branch, keys, depth, out);
            }
            Type::Record(fields) => {
                out.push(b'{');
                for field in fields {
                    write_json_string(&field.name, out);
                    self.member(field.ty, keys.child(&field.name), depth + 1, out)?;
                }
                b'}'
            }
            Type::Map(value) => {
                out.push(b'{');
                self.items(|datum| {
                    let key = datum.wire.sized()?;
                    write_json_bytes(key, out);
                    datum.member(*value, keys.child(str::from_utf8(key).unwrap_or_default()), depth + 1, out)
                })?;
                b'}'
            }
            Type::Array(item) => {
                out.push(b'[');
                self.items(|datum| datum.write(*item, keys, depth + 1, out).map(|()| out.push(b',')))?;
                b']'
            }
            scalar => return self.scalar(scalar, keys.wish()).map(|scalar| scalar.write_json(out)),
        };
        out.pop_if(|last| *last == b',');
        out.push(close);
        Ok(())
    }

    /// A member that no job reads keeps its key, which may be a misspelling of one that is read.
    fn member(
        &mut self,
        ty: usize,
        keys: Keys<'_>,
        depth: usize,
        out: &mut Vec<u8>,
    ) -> Result<(), Malformed> {
        out.push(b':');
        if keys.is_read() {
            self.write(ty, keys, depth, out)?;
        } else {
            self.skip(ty, depth)?;
            out.push(b'0');
        }
        out.push(b',');
        Work::check_size(out)
    }

    fn union_branch(&mut self, branches: &[usize]) -> Result<usize, Malformed> {
        let branch = *self.branch(branches)?;
        match self.schema.types[branch] {
            // Avro forbids it, and it would nest without adding to the depth.
            Type::Union(_) => Err(Malformed::Other("its schema has a union directly within a union")),
            _ => Ok(branch),
        }
    }

    /// The blocks of an array or a map. A negative count is followed by the block's size.
    fn items(&mut self, mut item: impl FnMut(&mut Self) -> Result<(), Malformed>) -> Result<(), Malformed> {
        loop {
            let count = self.wire.zigzag()?;
            if count == 0 {
                return Ok(());
            } else if count < 0 {
                self.wire.zigzag()?;
            }
            (0..count.unsigned_abs()).try_for_each(|_| item(self))?;
        }
    }
}
