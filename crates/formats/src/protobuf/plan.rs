//! One message of a writer's schema, compiled into tables that say where each field's value goes.

use tidemark_core::{Column, DataType};

use super::schema::{Field, Kind, Meaning, Presence, Schema};
use super::value::{Raw, Values};
use crate::binary::{Wanted, Wire, short_units, window};
use crate::json::Target;
use crate::keys::{Keys, Wish};
use crate::time::YEARS;

/// A table has a place for each field number up to the greatest that is read.
const MAX_NUMBER: u32 = 4096;

/// A field that is read, or that holds one.
#[derive(Debug)]
struct Slot {
    /// The field's index in its message.
    field: usize,
    use_of_value: Use,
    /// Its value in the record at hand.
    found: Option<Raw>,
}

#[derive(Debug)]
enum Use {
    Push { column: usize, wish: Wish, quick: Quick },
    Open(Plan),
}

/// The commonest pairs of a field's type and a column's, which are pushed sooner.
#[derive(Clone, Copy, Debug)]
enum Quick {
    Text,
    Instant,
    /// A double that is zero when it is left out, for a decimal of this scale.
    Units(u8),
    None,
}

impl Quick {
    fn of(schema: &Schema, field: &Field, ty: DataType) -> Self {
        match (field.kind, ty) {
            (Kind::String, DataType::String) => Self::Text,
            (Kind::Message(at), DataType::Timestamp) if schema.messages[at].meaning == Meaning::Timestamp => {
                Self::Instant
            }
            (Kind::Double, DataType::Decimal(scale)) if field.presence == Presence::Implicit => {
                Self::Units(scale)
            }
            _ => Self::None,
        }
    }

    /// Pushes nothing if it gives `None`.
    #[inline(always)]
    fn push(self, found: Option<Raw>, record: &[u8], column: &mut Column) -> Option<()> {
        match self {
            Self::Text => {
                let (through, length) = found?.through(record)?;
                window::push_text(through, length, column)?;
            }
            Self::Instant => {
                column.push_int(found?.usual_timestamp(record).filter(|time| YEARS.contains(time))?)
            }
            Self::Units(scale) => {
                column.push_units(found.map_or(Some(0), |raw| short_units(raw.double()?, scale))?.into())
            }
            Self::None => return None,
        }
        Some(())
    }
}

#[derive(Debug)]
pub(crate) struct Plan {
    message: usize,
    /// For each field number, the index of its slot.
    by_number: Vec<Option<u16>>,
    slots: Vec<Slot>,
    /// The columns that the message has no field for.
    absent: Vec<usize>,
    /// All columns below this message, unless one of them cannot be null.
    nullable: Option<Vec<usize>>,
}

impl Plan {
    /// `None` if the fields need the general path.
    pub fn compile(schema: &Schema, message: usize, wanted: &[Wanted], keys: Keys<'_>) -> Option<Self> {
        let fields =
            &Some(&schema.messages[message]).filter(|message| message.meaning == Meaning::Object)?.fields;
        let names = Vec::from_iter(fields.iter().map(|field| field.name.as_str()));
        let (mut by_number, mut slots) = (Vec::new(), Vec::new());
        for (index, field) in fields.iter().enumerate() {
            let (below, keys) = (Wanted::below(wanted, &field.name), keys.child(&field.name));
            if below.is_empty() {
                continue;
            }
            let is_plain = field.presence != Presence::Repeated && field.oneof.is_none();
            if !is_plain || field.number > MAX_NUMBER || names[..index].contains(&names[index]) {
                return None;
            }
            let use_of_value = match (&below[..], field.kind) {
                ([only], kind) if only.has_arrived() && schema.is_scalar(kind, keys.wish()) => Use::Push {
                    column: only.column,
                    wish: keys.wish(),
                    quick: Quick::of(schema, field, only.ty),
                },
                (_, Kind::Message(inner)) => Use::Open(Self::compile(schema, inner, &below, keys)?),
                _ => return None,
            };
            by_number.resize(field.number as usize, None);
            by_number.push(Some(slots.len() as u16));
            slots.push(Slot { field: index, use_of_value, found: None });
        }
        Some(Self {
            message,
            by_number,
            slots,
            absent: Wanted::absent(wanted, &names, keys)?,
            nullable: wanted.iter().map(|field| field.is_optional.then_some(field.column)).collect(),
        })
    }

    /// Pushes the record's row. After `None`, some columns may have been pushed to.
    #[inline]
    pub fn run(
        &mut self,
        schema: &Schema,
        record: &[u8],
        targets: &mut [Target],
        columns: &mut [Column],
    ) -> Option<()> {
        self.run_on(Values { schema, record }, record, targets, columns)
    }

    fn run_on(
        &mut self,
        values: Values<'_>,
        bytes: &[u8],
        targets: &mut [Target],
        columns: &mut [Column],
    ) -> Option<()> {
        let mut wire = Wire(bytes);
        self.slots.iter_mut().for_each(|slot| slot.found = None);
        while !wire.0.is_empty() {
            let (number, raw) = Raw::field(&mut wire, values.record).ok()?;
            // A field that comes twice may have to be merged.
            if let Some(Some(slot)) = self.by_number.get(number as usize)
                && self.slots[usize::from(*slot)].found.replace(raw).is_some()
            {
                return None;
            }
        }
        for slot in &mut self.slots {
            match (&mut slot.use_of_value, slot.found) {
                (&mut Use::Push { column, wish, quick }, found) => {
                    if quick.push(found, values.record, &mut columns[column]).is_none() {
                        let field = &values.schema.messages[self.message].fields[slot.field];
                        push_any(values, (field, wish), found, &mut targets[column], &mut columns[column])?;
                    }
                }
                (Use::Open(plan), Some(raw)) => {
                    plan.run_on(values, raw.bytes(values.record).ok()?, targets, columns)?
                }
                (Use::Open(plan), None) => {
                    plan.nullable.as_ref()?.iter().for_each(|column| columns[*column].push_null())
                }
            }
        }
        self.absent.iter().for_each(|column| columns[*column].push_null());
        Some(())
    }
}

#[inline(never)]
fn push_any<'a>(
    values: Values<'a>,
    (field, wish): (&'a Field, Wish),
    found: Option<Raw>,
    target: &mut Target,
    column: &mut Column,
) -> Option<()> {
    let scalar =
        found.map_or_else(|| values.left_out(field, wish), |raw| values.scalar(field.kind, raw, wish));
    scalar.ok()?.push(target, column)
}
