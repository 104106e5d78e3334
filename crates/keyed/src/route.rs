//! The read step of a custom job, and the encoding of the rows that it sends. Users' topics hold that encoding, so
//! it never changes.

use std::sync::Arc;

use tidemark_core::codec::{Put, Reader};
use tidemark_core::{EventTime, Fault, Output, Prepare, Row, RowId, Rows, Shuffle, write_json_object};

use crate::interface::Keyed;
use crate::plan::Plan;

/// More than the time, id and lengths of an entry take.
const ENTRY_OVERHEAD: usize = 64;

pub struct Entry<'a> {
    pub time: EventTime,
    pub id: RowId,
    pub key: &'a [u8],
    /// An object with all the input's columns.
    pub json: &'a [u8],
}

impl<'a> Entry<'a> {
    pub fn write(&self, out: &mut Vec<u8>) {
        out.put_time(self.time);
        out.put_id(self.id);
        out.put_bytes(self.key);
        out.put_bytes(self.json);
    }

    pub fn read(from: &mut Reader<'a>) -> Result<Self, Fault> {
        Ok(Self { time: from.time()?, id: from.id()?, key: from.bytes()?, json: from.bytes()? })
    }
}

pub fn read_input<K: Keyed>(json: &[u8]) -> Result<K::Input, String> {
    serde_json::from_slice(json)
        .map_err(|error| format!("the row does not fit the operator's input: {error}"))
}

pub struct Route<K> {
    plan: Arc<Plan<K>>,
    key: Vec<u8>,
    json: Vec<u8>,
}

impl<K: Keyed> Route<K> {
    pub fn new(plan: Arc<Plan<K>>) -> Self {
        Self { plan, key: Vec::new(), json: Vec::new() }
    }

    fn encode(&mut self, rows: &Rows<'_>, row: usize, shuffle: &Shuffle) -> Result<(), String> {
        let row = rows.batch.row(row);
        self.key.clear();
        self.plan.by.iter().for_each(|&column| self.key.put_value(&row.get(column)));
        self.json.clear();
        write_json_object(&self.plan.job.inputs[rows.input].schema, &row, &mut self.json);
        shuffle.check_entry(ENTRY_OVERHEAD + self.key.len() + self.json.len())?;
        // Tried here too, where a dead letter can still say which record it was.
        read_input::<K>(&self.json).map(drop)
    }
}

impl<K: Keyed> Prepare for Route<K> {
    fn push(&mut self, rows: &Rows<'_>, shuffle: &mut Shuffle, out: &mut Output) -> Result<(), Fault> {
        for row in rows.range.clone() {
            match self.encode(rows, row, shuffle) {
                Ok(()) => {
                    let (time, id) = (rows.batch.times[row], rows.batch.ids[row]);
                    let entry = Entry { time, id, key: &self.key, json: &self.json };
                    entry.write(shuffle.entry(shuffle.route(&self.key)));
                }
                Err(reason) => out.reject(rows.reject(row, reason)),
            }
        }
        Ok(())
    }

    fn is_affected(&self, _input: usize, time: EventTime, sent: EventTime, new: EventTime) -> bool {
        sent <= time && time < new
    }
}
