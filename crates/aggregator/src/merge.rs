//! The second step: merges partial results, closes windows and emits.

use std::sync::Arc;

use tidemark_core::codec::{Put, Reader};
use tidemark_core::{Advance, Changes, EventTime, Fault, Late, Operator, Output, OutputLimit, Progress};
use tidemark_pipeline::Mode;

use crate::accumulate::Cells;
use crate::complete::Ranking;
use crate::entry::Entry;
use crate::grid::Bounds;
use crate::line::{self, Line};
use crate::log::{Note, key};
use crate::results::Results;
use crate::round::{Round, SavedRound};
use crate::spec::Spec;
use crate::store::{self, Closer, Discard, Group, Store, Which};
use crate::{keys, shape};

pub struct Merger {
    spec: Arc<Spec>,
    store: Box<dyn Store>,
    results: Results,
    /// Whether anything was merged since the last round began.
    is_changed: bool,
    /// The unfinished rows that are being sent.
    round: Option<Round>,
    saved_round: SavedRound,
    /// Complete mode's result while it is being sent, and how many of its rows have been.
    ranking: Option<Ranking>,
    ranked_sent: usize,
    /// Rows were sent and not remembered, since the job had no `having` when its state was saved.
    has_forgotten_rows: bool,
    /// The [`shape`] of the rows that readers have. The first release did not save it.
    shape: Option<u64>,
    /// The file now gives other rows than readers have, so the next round is for all groups.
    is_edited: bool,
    note: Note,
}

impl Merger {
    pub fn new(spec: &Arc<Spec>) -> Self {
        Self {
            spec: Arc::clone(spec),
            store: store::new(spec),
            results: Results::default(),
            is_changed: false,
            round: None,
            saved_round: SavedRound::default(),
            ranking: None,
            ranked_sent: 0,
            has_forgotten_rows: false,
            shape: Some(shape::of(spec)),
            is_edited: false,
            note: Note::default(),
        }
    }

    /// What must be done before the groups change. The runtime's calls of `emit_part` leave nothing to do here.
    fn catch_up(&mut self, at: &Progress, out: &mut Output) -> Result<(), Fault> {
        if self.round.is_some() {
            self.emit(at, out)?;
        }
        // Without `having` every open group was sent, so the first call after it is added can list them.
        if self.spec.remembers_rows() && std::mem::take(&mut self.has_forgotten_rows) {
            self.store.visit_all(&mut |group| self.results.adopt(&self.spec, group, at.now));
        }
        Ok(())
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

    fn begin_round(&mut self, at: &Progress) -> Option<Round> {
        let (is_changed, is_edited) =
            (std::mem::take(&mut self.is_changed), std::mem::take(&mut self.is_edited));
        if is_edited {
            self.shape = Some(shape::of(&self.spec));
        }
        if !(is_changed || is_edited) || at.watermark == EventTime::MAX {
            return None;
        }
        let (round, which) = match self.spec.plan().mode {
            Mode::Append => return None,
            Mode::Complete => return Some(Round::Result { now: at.now }),
            Mode::Update if is_edited => (Round::All, Which::All),
            Mode::Update => (Round::Changed, Which::Changed(at.watermark)),
        };
        self.has_forgotten_rows |= !self.spec.remembers_rows();
        self.store.begin_sweep(which);
        Some(round)
    }

    /// Sends more of update mode's rows.
    fn send_swept(&mut self, now: EventTime, out: &mut Output) -> Advance {
        // `having` is new, so readers have a row of each group, which may have to be taken back.
        let adopts = self.has_forgotten_rows && self.spec.remembers_rows();
        let mut sender = self.results.sender(&self.spec, now, false, out);
        self.store.sweep(&mut |group| {
            if adopts {
                sender.adopt(group);
            }
            sender.visit(group)
        })
    }

    /// Sends more of complete mode's result. Its rows have one version, however many calls they take.
    fn send_result(&mut self, now: EventTime, is_final: bool, out: &mut Output) -> Advance {
        let shown = &self.results.shown;
        let mut ranking =
            self.ranking.take().unwrap_or_else(|| Ranking::new(&self.spec, &mut *self.store, shown, now));
        if self.ranked_sent == 0 {
            self.results.version = self.results.next_version(now);
        }
        let mut sender = self.results.sender(&self.spec, now, is_final, out).with_last_version();
        let advance = ranking.send(&self.spec, &mut self.ranked_sent, &mut sender);
        match advance {
            Advance::More => self.ranking = Some(ranking),
            Advance::Done => self.ranked_sent = 0,
        }
        advance
    }

    fn finish_complete(&mut self, at: &Progress, out: &mut Output) -> Advance {
        if self.store.cells() == 0 {
            return Advance::Done;
        }
        if self.send_result(at.now, true, out) == Advance::More {
            return Advance::More;
        }
        // In one go, or the next call would send the rest of the groups again.
        while self.store.close(EventTime::MAX, &mut Discard) == Advance::More {}
        Advance::Done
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
        self.catch_up(at, out)?;
        let spec = &*self.spec;
        let (watermark, mut reader) = (spec.heeded(at.watermark), Reader::new(chunk));
        let mut sender = self.results.sender(spec, at.now, false, out);
        while !reader.is_empty() {
            let entry = Entry::read(&mut reader)?;
            let mut outgrown =
                |window| _ = sender.take_back(Line { spec, window, key: entry.body.key, values: &[] });
            match self.store.merge(&entry, watermark, &mut outgrown)? {
                Some(window) => sender.out.report_late(late(spec, &entry, window, at)?),
                None => sender.out.counts.used += entry.head.rows,
            }
        }
        self.is_changed = true;
        self.check_size()
    }

    fn advance(&mut self, at: &Progress, out: &mut Output) -> Result<Advance, Fault> {
        self.catch_up(at, out)?;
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
        let limit = std::mem::replace(&mut self.results.limit, OutputLimit::NONE);
        while self.emit_part(at, out)? == Advance::More {}
        self.results.limit = limit;
        Ok(())
    }

    fn emit_part(&mut self, at: &Progress, out: &mut Output) -> Result<Advance, Fault> {
        let Some(round) = self.round.or_else(|| self.begin_round(at)) else { return Ok(Advance::Done) };
        let advance = match round {
            Round::Changed | Round::All => self.send_swept(at.now, out),
            Round::Result { now } => self.send_result(now, false, out),
        };
        self.round = (advance == Advance::More).then_some(round);
        if advance == Advance::Done {
            self.saved_round.finish();
            self.results.has_emitted = true;
            self.has_forgotten_rows = !self.spec.remembers_rows();
        }
        Ok(advance)
    }

    fn set_output_limit(&mut self, limit: OutputLimit) {
        self.results.limit = limit;
    }

    fn save(&mut self, changes: &mut Changes) {
        self.store.save(changes);
        self.results.shown.save(changes);
        self.saved_round.save(self.round, &*self.store, changes);
        let mut note = Vec::new();
        note.put_i64(self.results.version);
        note.put_bool(self.results.has_emitted);
        note.put_bool(self.has_forgotten_rows);
        note.put_usize(self.ranked_sent);
        // The first release reads no further, and leaves this out when it saves.
        self.shape.inspect(|shape| note.put_u64(*shape));
        self.note.save(key::VERSION, note, changes);
    }

    fn restore(&mut self, key: &[u8], value: &[u8]) -> Result<(), Fault> {
        match key.first() {
            Some(&key::VERSION) => {
                let mut reader = Reader::new(value);
                self.results.version = reader.i64()?;
                self.results.has_emitted = reader.bool()?;
                self.has_forgotten_rows = reader.bool()?;
                self.ranked_sent = reader.usize()?;
                self.shape = (!reader.is_empty()).then(|| reader.u64()).transpose()?;
                Ok(())
            }
            Some(&key::ROUND) => self.saved_round.restore(value).map(|round| self.round = Some(round)),
            Some(&key::ROUND_GROUPS) => self.saved_round.restore_groups(value, &mut *self.store),
            Some(&key::SHOWN) => {
                self.results.shown.restore(key, value, |name| Line::named(&self.spec, name).map(drop))
            }
            _ => self.store.restore(key, value),
        }
    }

    fn finish_restore(&mut self) -> Advance {
        self.is_edited = self.shape != Some(shape::of(&self.spec));
        // The round for all groups takes the place of one that was begun under the old settings.
        if self.is_edited && self.round.take().is_some() {
            self.saved_round.finish();
            (self.ranked_sent, self.results.has_emitted) = (0, true);
        }
        if self.is_edited || self.round.is_some() { Advance::More } else { Advance::Done }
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
