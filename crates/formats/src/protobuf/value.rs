//! The fields of a message as the wire has them, and the scalars that they stand for.

use jiff::civil::Date;
use tidemark_core::Decimal;

use super::schema::{Field, Kind, Meaning, Presence, Schema};
use crate::binary::{Malformed, Scalar, Wire};
use crate::keys::Wish;

pub(super) const VARINT: u8 = 0;
pub(super) const EIGHT_BYTES: u8 = 1;
pub(super) const SIZED: u8 = 2;
const GROUP: u8 = 3;
const GROUP_END: u8 = 4;
pub(super) const FOUR_BYTES: u8 = 5;

const OTHER_TYPE: Malformed = Malformed::Other("a field in it is not of the type that the schema gives");

/// A field's value. Bytes are given by their place in the record, so that a list of these can be kept for the next.
#[derive(Clone, Copy, Debug)]
pub(super) struct Raw {
    pub wire_type: u8,
    /// The number, or the bytes' start above their length.
    bits: u64,
}

impl Raw {
    #[inline(always)]
    pub fn of_bytes(record: &[u8], part: &[u8]) -> Self {
        let start = part.as_ptr().addr() - record.as_ptr().addr();
        Self { wire_type: SIZED, bits: (start as u64) << 32 | part.len() as u64 }
    }

    #[inline(always)]
    pub fn bytes(self, record: &[u8]) -> Result<&[u8], Malformed> {
        let (start, length) = ((self.bits >> 32) as usize, self.bits as u32 as usize);
        record.get(start..start + length).filter(|_| self.wire_type == SIZED).ok_or(OTHER_TYPE)
    }

    /// The record up to the end of the bytes, and their length.
    #[inline(always)]
    pub fn through(self, record: &[u8]) -> Option<(&[u8], usize)> {
        let (start, length) = ((self.bits >> 32) as usize, self.bits as u32 as usize);
        Some((record.get(..start + length).filter(|_| self.wire_type == SIZED)?, length))
    }

    #[inline(always)]
    pub fn double(self) -> Option<f64> {
        (self.wire_type == EIGHT_BYTES).then_some(f64::from_bits(self.bits))
    }

    /// The microseconds of a `Timestamp` that has its seconds and then perhaps its nanoseconds, as writers put it.
    #[inline(always)]
    pub fn usual_timestamp(self, record: &[u8]) -> Option<i64> {
        let (through, length) = self.through(record)?;
        // A varint is read sooner when bytes follow it.
        let mut wire = Wire(record[through.len() - length..].strip_prefix(&[1 << 3])?);
        let (seconds, has_ended) =
            (wire.varint().ok()? as i64, |wire: Wire<'_>| through.len() + wire.0.len() == record.len());
        let mut nanos = 0;
        if !has_ended(wire) {
            wire = Wire(wire.0.strip_prefix(&[2 << 3])?);
            nanos = u32::try_from(wire.varint().ok()?).ok()?;
        }
        seconds.checked_mul(1_000_000)?.checked_add((nanos / 1000).into()).filter(|_| has_ended(wire))
    }

    /// The next field's number and value. `wire` lies within `record`.
    #[inline(always)]
    pub fn field(wire: &mut Wire<'_>, record: &[u8]) -> Result<(u32, Self), Malformed> {
        match u32::try_from(wire.varint()?) {
            Ok(tag @ 8..) => Ok((tag >> 3, Self::read(tag as u8 & 7, wire, record)?)),
            _ => Err(Malformed::Other("a field's number in it is 0 or too great")),
        }
    }

    #[inline(always)]
    pub fn read(wire_type: u8, wire: &mut Wire<'_>, record: &[u8]) -> Result<Self, Malformed> {
        let bits = match wire_type {
            SIZED => {
                let length = wire.varint()?;
                return Ok(Self::of_bytes(record, wire.take(length as usize)?));
            }
            VARINT => wire.varint()?,
            EIGHT_BYTES => u64::from_le_bytes(wire.array()?),
            FOUR_BYTES => u32::from_le_bytes(wire.array()?).into(),
            GROUP => {
                // A copy, so that the caller's may stay in registers.
                let mut rest = *wire;
                return Self::group(&mut rest, record).inspect(|_| *wire = rest);
            }
            _ => return Err(Malformed::Other("a field in it has no known wire type")),
        };
        Ok(Self { wire_type, bits })
    }

    /// A group of proto2 is a message that ends with a tag.
    #[cold]
    fn group(wire: &mut Wire<'_>, record: &[u8]) -> Result<Self, Malformed> {
        let (start, mut depth) = (wire.0, 1_usize);
        loop {
            let inside = &start[..start.len() - wire.0.len()];
            match wire.varint()? as u8 & 7 {
                GROUP => depth += 1,
                GROUP_END if depth == 1 => return Ok(Self::of_bytes(record, inside)),
                GROUP_END => depth -= 1,
                other => _ = Self::read(other, wire, record)?,
            }
        }
    }
}

impl Kind {
    #[inline(always)]
    pub(super) fn wire_type(self) -> u8 {
        match self {
            Self::Double | Self::Fixed64 | Self::Sfixed64 => EIGHT_BYTES,
            Self::Float | Self::Fixed32 | Self::Sfixed32 => FOUR_BYTES,
            Self::String | Self::Bytes | Self::Message(_) => SIZED,
            _ => VARINT,
        }
    }
}

/// A record, and its writer's schema.
#[derive(Clone, Copy)]
pub(super) struct Values<'a> {
    pub schema: &'a Schema,
    pub record: &'a [u8],
}

impl Schema {
    /// Whether a value of this kind is no object or array.
    pub(super) fn is_scalar(&self, kind: Kind, wish: Wish) -> bool {
        let Kind::Message(message) = kind else { return true };
        match (self.messages[message].meaning, &self.messages[message].fields[..]) {
            (Meaning::Object | Meaning::Entry | Meaning::Choice, _) => false,
            (Meaning::Money, _) => wish.is_number,
            (Meaning::Wrapper, [only]) => {
                only.presence != Presence::Repeated && !matches!(only.kind, Kind::Message(_))
            }
            _ => true,
        }
    }
}

impl<'a> Values<'a> {
    #[inline(always)]
    pub fn scalar(self, kind: Kind, raw: Raw, wish: Wish) -> Result<Scalar<'a>, Malformed> {
        if raw.wire_type != kind.wire_type() {
            return Err(OTHER_TYPE);
        }
        let bits = raw.bits;
        Ok(match kind {
            Kind::Double => Scalar::Double(f64::from_bits(bits)),
            Kind::Float => Scalar::Single(f32::from_bits(bits as u32)),
            // A varint is not cut to 32 bits: a writer whose field has been widened would be read wrongly.
            Kind::Int32 | Kind::Int64 | Kind::Sfixed64 => Scalar::Int(bits as i64),
            Kind::Sfixed32 => Scalar::Int((bits as i32).into()),
            Kind::Sint32 | Kind::Sint64 => Scalar::Int(Wire::unzigzag(bits)),
            Kind::Uint32 | Kind::Uint64 | Kind::Fixed32 | Kind::Fixed64 => {
                i64::try_from(bits).map_or(Scalar::Unsigned(bits), Scalar::Int)
            }
            Kind::Bool => Scalar::Bool(bits != 0),
            Kind::String => Scalar::Text(raw.bytes(self.record)?),
            Kind::Bytes => Scalar::Bytes(raw.bytes(self.record)?),
            Kind::Null => Scalar::Null,
            Kind::Enum(number) => {
                let named = self.schema.enums[number].iter().find(|(value, _)| *value == bits as i32);
                let name = named.filter(|_| !wish.is_number).map(|(_, name)| Scalar::Text(name.as_bytes()));
                name.unwrap_or(Scalar::Int((bits as i32).into()))
            }
            Kind::Message(message) => self.well_known(message, [raw].into_iter(), wish)?,
        })
    }

    /// A field that the record leaves out.
    pub fn left_out(self, field: &'a Field, wish: Wish) -> Result<Scalar<'a>, Malformed> {
        match (&field.presence, field.kind) {
            (Presence::Optional(Some(default)), kind) if wish.needs_value => Ok(match kind {
                Kind::Enum(number) if wish.is_number => {
                    let named = self.schema.enums[number].iter().find(|(_, name)| name == default);
                    named.map_or(Scalar::Null, |(value, _)| Scalar::Int((*value).into()))
                }
                Kind::Enum(_) | Kind::String | Kind::Bytes => Scalar::Text(default.as_bytes()),
                _ => Scalar::Json(default.as_bytes()),
            }),
            (Presence::Implicit, kind) => self.zero(kind, wish),
            _ => Ok(Scalar::Null),
        }
    }

    pub fn zero(self, kind: Kind, wish: Wish) -> Result<Scalar<'a>, Malformed> {
        self.scalar(kind, Raw { wire_type: kind.wire_type(), bits: 0 }, wish)
    }

    /// A message that [is a scalar](Schema::is_scalar). It may come in parts, of which the later ones win.
    pub fn well_known(
        self,
        message: usize,
        parts: impl Iterator<Item = Raw>,
        wish: Wish,
    ) -> Result<Scalar<'a>, Malformed> {
        let (message, mut fields) = (&self.schema.messages[message], [None; 4]);
        for part in parts {
            let mut wire = Wire(part.bytes(self.record)?);
            while !wire.0.is_empty() {
                let (number, raw) = Raw::field(&mut wire, self.record)?;
                fields[if number < 4 { number as usize } else { 0 }] = Some(raw);
            }
        }
        let int = |number: usize| match fields[number] {
            Some(Raw { wire_type: VARINT, bits }) => Ok(bits as i64),
            other => other.map_or(Ok(0), |_| Err(OTHER_TYPE)),
        };
        let billionths =
            |whole: i64, nanos: i64| Decimal::new(i128::from(whole) * 1_000_000_000 + i128::from(nanos), 9);
        Ok(match message.meaning {
            Meaning::Timestamp => {
                Scalar::Instant(int(1)?.saturating_mul(1_000_000).saturating_add(int(2)?.div_euclid(1000)))
            }
            Meaning::Duration => Scalar::Decimal(billionths(int(1)?, int(2)?)),
            Meaning::Money => Scalar::Decimal(billionths(int(2)?, int(3)?)),
            Meaning::Decimal => {
                Scalar::decimal(fields[1].map_or(Ok(&[][..]), |raw| raw.bytes(self.record))?, int(3)? as i32)
            }
            Meaning::Date => {
                date(int(1)?, int(2)?, int(3)?).map_or(Scalar::Text(b"0000-00-00"), Scalar::Date)
            }
            _ => match (message.fields.first().map(|only| only.kind), fields[1]) {
                (None | Some(Kind::Message(_)), _) => Scalar::Null,
                (Some(kind), Some(raw)) => self.wrapped(kind, raw, wish)?,
                (Some(kind), None) => {
                    self.wrapped(kind, Raw { wire_type: kind.wire_type(), bits: 0 }, wish)?
                }
            },
        })
    }

    /// Keeps `scalar`, which is always inlined, from being inlined into itself.
    #[inline(never)]
    fn wrapped(self, kind: Kind, raw: Raw, wish: Wish) -> Result<Scalar<'a>, Malformed> {
        self.scalar(kind, raw, wish)
    }
}

/// Days since 1970.
fn date(year: i64, month: i64, day: i64) -> Option<i64> {
    let date = Date::new(year.try_into().ok()?, month.try_into().ok()?, day.try_into().ok()?).ok()?;
    Some(date.duration_since(Date::constant(1970, 1, 1)).as_hours() / 24)
}
