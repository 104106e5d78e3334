//! The second step: merges partial results, closes windows and emits.

use std::sync::Arc;

use tidemark_core::codec::{Put, Reader};
use tidemark_core::{Advance, Changes, EventTime, Fault, Late, Operator, Output, Progress};
use tidemark_pipeline::Mode;

use crate::accumulate::Cells;
use crate::entry::Entry;
use crate::grid::Bounds;
use crate::keys;
use crate::line::{self, Line};
use crate::log::{Note, key};
use crate::results::{Ranked, Results};
use crate::spec::Spec;
use crate::store::{self, Discard, Group, Store, Which};

pub struct Merger {
    spec: Arc<Spec>,
    store: Box<dyn Store>,
    results: Results,
    /// Whether anything was merged since the last `emit`.
    is_changed: bool,
    /// Complete mode's final rows while they are being sent, and how many have been.
    last_rows: Option<Vec<Ranked>>,
    last_rows_sent: usize,
    /// Rows were sent and not remembered, since the job had no `having` when its state was saved.
    has_forgotten_rows: bool,
    note: Note,
}

impl Merger {
    pub fn new(spec: &Arc<Spec>) -> Self {
        Self {
            spec: Arc::clone(spec),
            store: store::new(spec),
            results: Results::default(),
            is_changed: false,
            last_rows: None,
            last_rows_sent: 0,
            has_forgotten_rows: false,
            note: Note::default(),
        }
    }

    /// Without `having` every open group was sent, so the first call after it is added can list them.
    fn recall_rows(&mut self, now: EventTime) {
        if self.spec.remembers_rows() && std::mem::take(&mut self.has_forgotten_rows) {
            self.store.visit_open(Which::All, EventTime::MIN, &mut |group| {
                self.results.adopt(&self.spec, group, now)
            });
        }
    }

    fn check_size(&self) -> Result<(), Fault> {
        let (cells, held, most) = (self.store.cells(), self.store.held(), self.spec.max_groups);
        // Slots are 32-bit numbers.
        if cells + held <= most.min(u64::from(u32::MAX / 2)) {
            return Ok(());
        }
        let values = if held > 0 { format!(" and {held} distinct values") } else { String::new() };
        Err(Fault::Limit(format!(
            "a partition of `{}` holds {cells} open groups{values}, and `limits.max_groups` is {most}; \
             raise it, group by fewer values, or shorten the window or the watermark",
            self.spec.job.name
        )))
    }

    /// Complete mode's whole result.
    fn rank(&mut self, at: &Progress, is_final: bool, out: &mut Output) -> Vec<Ranked> {
        let (mut rows, mut sender) = (Vec::new(), self.results.sender(&self.spec, at.now, is_final, out));
        self.store.visit_open(Which::All, EventTime::MIN, &mut |group| rows.extend(sender.rank(group)));
        sender.settle(&mut rows);
        rows
    }

    fn finish_complete(&mut self, at: &Progress, out: &mut Output) -> Advance {
        let rows = self.last_rows.take().unwrap_or_else(|| {
            let reported = out.rejects.len();
            let rows = self.rank(at, true, out);
            if self.last_rows_sent > 0 {
                // They went out before the restore.
                out.rejects.truncate(reported);
            }
            rows
        });
        let mut sender = self.results.sender(&self.spec, at.now, true, out);
        while let Some(row) = rows.get(self.last_rows_sent) {
            sender.send_ranked(row);
            self.last_rows_sent += 1;
            if sender.out.is_full() {
                self.last_rows = Some(rows);
                return Advance::More;
            }
        }
        self.store.close(EventTime::MAX, &mut Discard)
    }
}

/// What `late_events` says of an entry: the row itself, or the result that its rows alone would give.
fn late(spec: &Spec, entry: &Entry<'_>, window: Bounds, at: &Progress) -> Result<Late, Fault> {
    let (watermark, rows) = (at.watermark, entry.head.rows);
    if let Some((id, json)) = entry.head.row {
        return Ok(Late { time: entry.head.first, watermark, rows, row: json.to_owned(), id: Some(id) });
    }
    keys::check(entry.body.key, &spec.plan().by)?;
    let (mut cells, mut values) = (Cells::new(&spec.layout), Vec::new());
    cells.resize(1);
    cells.read(0, entry.body.cell)?;
    let group = Group { window, key: entry.body.key, cells: &cells, slot: 0 };
    // If a column fails, those before it are still worth showing.
    let _ = line::fill(spec, group, at.now, &mut values);
    let row = String::from_utf8_lossy(&Line::of(spec, group, &values).json()).into_owned();
    Ok(Late { time: window.start, watermark, rows, row, id: None })
}

impl Operator for Merger {
    fn merge(&mut self, chunk: &[u8], at: &Progress, out: &mut Output) -> Result<(), Fault> {
        self.recall_rows(at.now);
        let spec = &*self.spec;
        let (watermark, mut reader) = (spec.heeded(at.watermark), Reader::new(chunk));
        let mut sender = self.results.sender(spec, at.now, false, out);
        while !reader.is_empty() {
            let entry = Entry::read(&mut reader)?;
            let mut outgrown =
                |window| sender.take_back(Line { spec, window, key: entry.body.key, values: &[] });
            match self.store.merge(&entry, watermark, &mut outgrown)? {
                Some(window) => sender.out.report_late(late(spec, &entry, window, at)?),
                None => sender.out.counts.used += entry.head.rows,
            }
        }
        self.is_changed = true;
        self.check_size()
    }

    fn advance(&mut self, at: &Progress, out: &mut Output) -> Result<Advance, Fault> {
        self.recall_rows(at.now);
        if self.spec.plan().mode == Mode::Complete {
            return Ok(if at.watermark == EventTime::MAX {
                self.finish_complete(at, out)
            } else {
                Advance::Done
            });
        }
        Ok(self.store.close(at.watermark, &mut self.results.sender(&self.spec, at.now, true, out)))
    }

    fn emit(&mut self, at: &Progress, out: &mut Output) -> Result<(), Fault> {
        if !std::mem::take(&mut self.is_changed) || at.watermark == EventTime::MAX {
            return Ok(());
        }
        match self.spec.plan().mode {
            Mode::Append => return Ok(()),
            Mode::Update => {
                let mut sender = self.results.sender(&self.spec, at.now, false, out);
                self.store.visit_open(Which::Changed, at.watermark, &mut |group| sender.send_group(group));
            }
            Mode::Complete => {
                let rows = self.rank(at, false, out);
                let mut sender = self.results.sender(&self.spec, at.now, false, out);
                rows.iter().for_each(|row| sender.send_ranked(row));
            }
        }
        self.results.has_emitted = true;
        self.has_forgotten_rows = !self.spec.remembers_rows();
        Ok(())
    }

    fn save(&mut self, changes: &mut Changes) {
        self.store.save(changes);
        self.results.shown.save(changes);
        let mut note = Vec::new();
        note.put_i64(self.results.version);
        note.put_bool(self.results.has_emitted);
        note.put_bool(self.has_forgotten_rows);
        note.put_usize(self.last_rows_sent);
        self.note.save(key::VERSION, note, changes);
    }

    fn restore(&mut self, key: &[u8], value: &[u8]) -> Result<(), Fault> {
        match key.first() {
            Some(&key::VERSION) => {
                let mut reader = Reader::new(value);
                self.results.version = reader.i64()?;
                self.results.has_emitted = reader.bool()?;
                self.has_forgotten_rows = reader.bool()?;
                self.last_rows_sent = reader.usize()?;
                Ok(())
            }
            Some(&key::SHOWN) => {
                self.results.shown.restore(key, value, |name| Line::named(&self.spec, name).map(drop))
            }
            _ => self.store.restore(key, value),
        }
    }

    fn output_watermark(&self, at: &Progress) -> EventTime {
        self.store.earliest_start(self.spec.heeded(at.watermark))
    }

    fn holds_rows(&self) -> bool {
        self.store.cells() > 0
    }

    fn state_rows(&self) -> u64 {
        self.store.cells() + self.store.held()
    }
}
