//! One message of a writer's schema, compiled into tables that say where each field's value goes.

use tidemark_core::Column;

use super::schema::{Kind, Meaning, Presence, Schema};
use super::value::{Raw, Values};
use crate::binary::{Wanted, Wire};
use crate::json::Target;
use crate::keys::{Keys, Wish};

/// A table has a place for each field number up to the greatest that is read.
const MAX_NUMBER: u32 = 4096;

/// A field that is read, or that holds one.
#[derive(Debug)]
struct Slot {
    /// The field's index in its message.
    field: usize,
    kind: Kind,
    use_of_value: Use,
}

#[derive(Debug)]
enum Use {
    Push { column: usize, wish: Wish },
    Open(Plan),
}

#[derive(Debug)]
pub(crate) struct Plan {
    message: usize,
    /// For each field number, the index of its slot.
    by_number: Vec<Option<u16>>,
    slots: Vec<Slot>,
    /// The value of each slot in the record at hand.
    found: Vec<Option<Raw>>,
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
                ([only], kind) if only.has_arrived() && schema.is_scalar(kind, keys.wish()) => {
                    Use::Push { column: only.column, wish: keys.wish() }
                }
                (_, Kind::Message(inner)) => Use::Open(Self::compile(schema, inner, &below, keys)?),
                _ => return None,
            };
            by_number.resize(field.number as usize, None);
            by_number.push(Some(slots.len() as u16));
            slots.push(Slot { field: index, kind: field.kind, use_of_value });
        }
        Some(Self {
            message,
            by_number,
            found: vec![None; slots.len()],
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
        self.found.fill(None);
        while !wire.0.is_empty() {
            let (number, raw) = Raw::field(&mut wire, values.record).ok()?;
            // A field that comes twice may have to be merged.
            if let Some(Some(slot)) = self.by_number.get(number as usize)
                && self.found[usize::from(*slot)].replace(raw).is_some()
            {
                return None;
            }
        }
        for (slot, found) in self.slots.iter_mut().zip(&self.found) {
            match (&mut slot.use_of_value, *found) {
                (&mut Use::Push { column, wish }, found) => {
                    let scalar = match found {
                        Some(raw) => values.scalar(slot.kind, raw, wish),
                        None => {
                            values.left_out(&values.schema.messages[self.message].fields[slot.field], wish)
                        }
                    };
                    scalar.ok()?.push(&mut targets[column], &mut columns[column])?;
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
