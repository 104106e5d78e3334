//! Tumbling and sliding windows, and running totals, as panes.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use tidemark_core::codec::{Put, Reader};
use tidemark_core::{Advance, Changes, EventTime, Fault, OutputLimit};
use tidemark_pipeline::Mode;

use super::group_store::{Closer, Group, Place, Store, UNKNOWN_KEY, Visit, Which};
use super::pane::Pane;
use super::sweep::{Open, Sweep};
use super::totals::Totals;
use crate::accumulate::Cells;
use crate::entry::{Body, Entry};
use crate::grid::Bounds;
use crate::keys::{self, Keys};
use crate::log::{Log, Note, key};
use crate::spec::Spec;

pub struct Windows {
    spec: Arc<Spec>,
    keys: Keys,
    /// By start. Each is part of a window that has not closed.
    panes: BTreeMap<EventTime, Pane>,
    cells: u64,
    held: u64,
    /// The last pane that an entry was for, and the last window that holds it.
    recent: (Bounds, Bounds),
    /// Every window that ends at or before this has closed.
    closed: EventTime,
    /// The groups and slots of the closing window that are still to be visited, the next one last.
    closing: Vec<(u32, u32)>,
    /// The last key visited in a window that is half closed.
    closed_key: Option<Vec<u8>>,
    /// Of the panes that start before `totals_end`, if windows overlap.
    totals: Totals,
    totals_end: EventTime,
    sweep: Option<Sweep>,
    note: Note,
    /// The journals of panes that are gone.
    dropped: Vec<(EventTime, Log)>,
}

impl Windows {
    pub fn new(spec: &Arc<Spec>) -> Self {
        Self {
            spec: Arc::clone(spec),
            keys: Keys::default(),
            panes: BTreeMap::new(),
            cells: 0,
            held: 0,
            recent: (Bounds::EMPTY, Bounds::EMPTY),
            closed: EventTime::MIN,
            closing: Vec::new(),
            closed_key: None,
            totals: Totals::new(&spec.layout),
            totals_end: EventTime::MIN,
            sweep: None,
            note: Note::default(),
            dropped: Vec::new(),
        }
    }

    #[inline]
    fn add(&mut self, start: EventTime, body: Body<'_>) -> Result<(&mut Pane, u32), Fault> {
        let group = self.keys.intern(body.key, &self.spec.plan().by)?;
        let pane = self.panes.entry(start).or_insert_with(|| Pane::new(&self.spec.layout));
        let found = pane.find(group);
        let slot = found.unwrap_or_else(|| {
            self.keys.hold(group);
            self.cells += 1;
            pane.open(group)
        });
        let held = pane.cells.read(slot, body.cell)?;
        pane.held += held;
        self.held += held;
        if start < self.totals_end {
            self.totals.amend(group, found.is_none(), body.cell)?;
        }
        Ok((pane, slot))
    }

    /// The first window that has a pane and has not closed.
    fn next_to_close(&self) -> Option<i64> {
        self.panes.keys().next().map(|start| self.spec.grid.first(self.closed.max(*start)))
    }

    fn open(&self) -> Open<'_> {
        let half_closed = self.next_to_close().zip(self.closed_key.as_deref());
        Open { spec: &self.spec, keys: &self.keys, panes: &self.panes, half_closed }
    }

    /// Lists the groups of the first open window, but for those that were visited before a restore.
    fn start_closing(&mut self, window: Bounds, visitor: &dyn Closer) {
        let wanted = |cells: &Cells, (group, slot): (u32, u32)| {
            visitor.wants(Group { window, key: self.keys.get(group), cells, slot }).then_some((group, slot))
        };
        self.closing = if self.spec.grid.overlaps() {
            self.totals.reach(self.keys.capacity());
            let moves = |pane: &Pane| pane.moves().collect::<Vec<_>>();
            for (_, pane) in self.panes.range_mut(self.totals_end..window.end) {
                pane.shrink();
                self.totals.enter(&pane.cells, &moves(pane));
            }
            self.totals_end = window.end;
            // So that the groups are read in the order they lie in memory. Most are in order already.
            self.totals.present.sort();
            self.totals.complete(self.panes.range(..window.end).map(|(_, pane)| (&pane.cells, moves(pane))));
            self.keys.sorted(
                self.totals.present.iter().filter_map(|group| wanted(&self.totals.cells, (*group, *group))),
            )
        } else {
            let pane = &self.panes[&window.start];
            self.keys.sorted(pane.moves().filter_map(|step| wanted(&pane.cells, (step.to, step.from))))
        };
        if let Some(last) = &self.closed_key {
            self.closing.retain(|(group, _)| keys::compare(self.keys.get(*group), last).is_gt());
        }
        self.closing.reverse();
    }

    fn drop_panes_before(&mut self, time: EventTime) {
        while let Some(entry) = self.panes.first_entry().filter(|entry| *entry.key() < time) {
            let (start, pane) = entry.remove_entry();
            if start < self.totals_end {
                self.totals.leave(&pane.cells, &pane.moves().collect::<Vec<_>>());
            }
            pane.groups.iter().for_each(|group| self.keys.release(*group));
            self.cells -= pane.groups.len() as u64;
            self.held -= pane.held;
            if pane.log.is_saved() {
                self.dropped.push((start, pane.log));
            }
        }
    }
}

impl Store for Windows {
    fn merge(
        &mut self,
        entry: &Entry<'_>,
        watermark: EventTime,
        _: &mut dyn FnMut(Bounds),
    ) -> Result<Option<Bounds>, Fault> {
        let (grid, time) = (&self.spec.grid, entry.head.first);
        if !self.recent.0.contains(time) {
            self.recent = (grid.pane(time), grid.window(grid.last(time)));
        }
        let (pane, last_window) = self.recent;
        if last_window.end <= watermark.max(self.closed) {
            return Ok(Some(last_window));
        }
        let sends_updates = self.spec.plan().mode == Mode::Update;
        let (pane, slot) = self.add(pane.start, entry.body)?;
        pane.log.record(|out| entry.body.write(out));
        if sends_updates {
            pane.mark_changed(slot);
        }
        Ok(None)
    }

    fn close(&mut self, watermark: EventTime, visitor: &mut dyn Closer) -> Advance {
        let (spec, mut examined) = (Arc::clone(&self.spec), 0);
        while let Some(number) =
            self.next_to_close().filter(|number| spec.grid.window(*number).end <= watermark)
        {
            let window = spec.grid.window(number);
            if self.closing.is_empty() {
                self.start_closing(window, visitor);
            }
            let cells =
                if spec.grid.overlaps() { &self.totals.cells } else { &self.panes[&window.start].cells };
            examined += match spec.grid.overlaps() {
                true => self.totals.present.len(),
                false => self.panes[&window.start].groups.len(),
            };
            let mut flow = ControlFlow::Continue(());
            while let Some((group, slot)) = self.closing.pop() {
                flow = visitor.visit(Group { window, key: self.keys.get(group), cells, slot });
                if flow.is_break() && !self.closing.is_empty() {
                    self.closed_key = Some(self.keys.get(group).to_vec());
                    return Advance::More;
                }
            }
            (self.closed, self.closed_key) = (window.end, None);
            self.drop_panes_before(spec.grid.window(number + 1).start);
            if flow.is_break() || examined >= OutputLimit::MAX_STEPS {
                return Advance::More;
            }
        }
        if watermark.is_finite() && spec.plan().window.is_some() {
            // Rounded down to a window's end, so that it is saved again only when one closes.
            self.closed = self.closed.max(spec.grid.window(spec.grid.first(watermark) - 1).end);
        }
        Advance::Done
    }

    fn begin_sweep(&mut self, which: Which) {
        let changed = self.panes.iter_mut().map(|(start, pane)| (*start, pane.take_changed()));
        let mut changed: BTreeMap<_, _> = changed.filter(|(_, slots)| !slots.is_empty()).collect();
        let grid = &self.spec.grid;
        self.sweep = Some(match which {
            Which::Changed(watermark) => {
                let watermark = watermark.max(self.closed);
                changed.retain(|start, _| !grid.is_late(*start, watermark));
                Sweep::new(&self.open(), Some(changed), (grid.first(watermark), 0))
            }
            Which::All => Sweep::new(&self.open(), None, (grid.first(self.closed), 0)),
        });
    }

    fn sweep(&mut self, visit: &mut Visit<'_>) -> Advance {
        let Some(mut sweep) = self.sweep.take() else { return Advance::Done };
        let advance = sweep.run(&self.open(), visit);
        self.sweep = (advance == Advance::More).then_some(sweep);
        advance
    }

    fn write_sweep(&self, out: &mut Vec<u8>) {
        self.sweep.iter().for_each(|sweep| sweep.write(out));
    }

    fn sweep_place(&self) -> Place {
        self.sweep.as_ref().map(Sweep::place).unwrap_or_default()
    }

    fn restore_sweep(&mut self, written: Reader<'_>, place: Place) -> Result<(), Fault> {
        self.sweep = Some(Sweep::read(&self.open(), written, place)?);
        Ok(())
    }

    fn save(&mut self, changes: &mut Changes) {
        for (start, mut log) in self.dropped.drain(..) {
            log.delete(&Pane::prefix(start), changes);
        }
        self.panes.iter_mut().for_each(|(start, pane)| pane.save(*start, &self.keys, changes));
        let mut note = Vec::new();
        note.put_time(self.closed);
        note.put_bool(self.closed_key.is_some());
        note.put_bytes(self.closed_key.as_deref().unwrap_or_default());
        self.note.save(key::CLOSED, note, changes);
    }

    fn restore(&mut self, key: &[u8], value: &[u8]) -> Result<(), Fault> {
        let (mut name, mut reader) = (Reader::new(key), Reader::new(value));
        match name.u8()? {
            key::CLOSED => {
                self.closed = reader.time()?;
                self.closed_key = reader.bool()?.then_some(reader.bytes()?.to_vec());
                Ok(())
            }
            key::PANE => {
                let start = name.time()?;
                if self.spec.grid.pane(start).start != start || self.spec.grid.is_late(start, self.closed) {
                    return Err(Fault::Damaged("a saved pane belongs to no open window"));
                }
                while !reader.is_empty() {
                    self.add(start, Body::read(&mut reader)?)?;
                }
                self.panes.get_mut(&start).map_or(Ok(()), |pane| pane.log.restored(key, value))
            }
            _ => Err(UNKNOWN_KEY),
        }
    }

    fn earliest_start(&self, watermark: EventTime) -> EventTime {
        let grid = &self.spec.grid;
        let unseen = if watermark.is_finite() { grid.window(grid.first(watermark)).start } else { watermark };
        self.next_to_close().map_or(unseen, |number| grid.window(number).start.min(unseen))
    }

    fn cells(&self) -> u64 {
        self.cells
    }

    fn held(&self) -> u64 {
        self.held
    }
}
