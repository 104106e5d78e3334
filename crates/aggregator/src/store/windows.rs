//! Tumbling and sliding windows, and running totals, as panes.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use tidemark_core::codec::{Put, Reader};
use tidemark_core::{Advance, Changes, EventTime, Fault, OutputLimit};
use tidemark_pipeline::Mode;

use super::group_store::{CloseVisitor, Group, Store, SweepPosition, SweepScope, UNKNOWN_KEY, Visit};
use super::pane::Pane;
use super::sweep::{OpenPanes, Sweep};
use super::totals::Totals;
use crate::accumulate::Cells;
use crate::changelog::{Changelog, SavedValue};
use crate::entry::{Body, Entry};
use crate::keys::{self, Keys};
use crate::spec::Spec;
use crate::state_key;
use crate::window_assigner::Bounds;

pub struct Windows {
    spec: Arc<Spec>,
    keys: Keys,
    /// By start. Each is part of a window that has not closed.
    panes: BTreeMap<EventTime, Pane>,
    cells: u64,
    distinct_values: u64,
    /// The last pane that an entry was for, and the last window that holds it.
    recent: (Bounds, Bounds),
    /// Every window that ends at or before this has closed.
    closed: EventTime,
    /// The groups and slots of the closing window that are still to be visited, the next one last.
    closing: Vec<(u32, u32)>,
    /// The last key visited in a window that is half closed.
    closed_key: Option<Vec<u8>>,
    /// The totals of the panes that start before `totals_end`, if windows overlap.
    totals: Totals,
    totals_end: EventTime,
    sweep: Option<Sweep>,
    saved_closed: SavedValue,
    /// The changelogs of dropped panes, which the next save deletes.
    dropped: Vec<(EventTime, Changelog)>,
}

impl Windows {
    pub fn new(spec: &Arc<Spec>) -> Self {
        Self {
            spec: Arc::clone(spec),
            keys: Keys::default(),
            panes: BTreeMap::new(),
            cells: 0,
            distinct_values: 0,
            recent: (Bounds::EMPTY, Bounds::EMPTY),
            closed: EventTime::MIN,
            closing: Vec::new(),
            closed_key: None,
            totals: Totals::new(&spec.layout),
            totals_end: EventTime::MIN,
            sweep: None,
            saved_closed: SavedValue::default(),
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
        let distinct_values = pane.cells.read(slot, body.cell)?;
        pane.distinct_values += distinct_values;
        self.distinct_values += distinct_values;
        if start < self.totals_end {
            self.totals.amend(group, found.is_none(), body.cell)?;
        }
        Ok((pane, slot))
    }

    /// The first window that has a pane and has not closed.
    fn next_to_close(&self) -> Option<i64> {
        self.panes.keys().next().map(|start| self.spec.assigner.first(self.closed.max(*start)))
    }

    fn open(&self) -> OpenPanes<'_> {
        let half_closed = self.next_to_close().zip(self.closed_key.as_deref());
        OpenPanes { spec: &self.spec, keys: &self.keys, panes: &self.panes, half_closed }
    }

    /// Lists the groups of the first open window, but for those that were visited before a restore.
    fn start_closing(&mut self, window: Bounds, visitor: &dyn CloseVisitor) {
        let wanted = |cells: &Cells, (group, slot): (u32, u32)| {
            visitor.wants(Group { window, key: self.keys.get(group), cells, slot }).then_some((group, slot))
        };
        self.closing = if self.spec.assigner.overlaps() {
            self.totals.grow_to(self.keys.capacity());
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
            self.distinct_values -= pane.distinct_values;
            if pane.changelog.is_saved() {
                self.dropped.push((start, pane.changelog));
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
        let (assigner, time) = (&self.spec.assigner, entry.head.first);
        if !self.recent.0.contains(time) {
            self.recent = (assigner.pane(time), assigner.window(assigner.last(time)));
        }
        let (pane, last_window) = self.recent;
        if last_window.end <= watermark.max(self.closed) {
            return Ok(Some(last_window));
        }
        let sends_updates = self.spec.plan().mode == Mode::Update;
        let (pane, slot) = self.add(pane.start, entry.body)?;
        pane.changelog.record(|out| entry.body.write(out));
        if sends_updates {
            pane.mark_changed(slot);
        }
        Ok(None)
    }

    fn close(&mut self, watermark: EventTime, visitor: &mut dyn CloseVisitor) -> Advance {
        let (spec, mut examined) = (Arc::clone(&self.spec), 0);
        while let Some(number) =
            self.next_to_close().filter(|number| spec.assigner.window(*number).end <= watermark)
        {
            let window = spec.assigner.window(number);
            if self.closing.is_empty() {
                self.start_closing(window, visitor);
            }
            let cells =
                if spec.assigner.overlaps() { &self.totals.cells } else { &self.panes[&window.start].cells };
            examined += match spec.assigner.overlaps() {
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
            self.drop_panes_before(spec.assigner.window(number + 1).start);
            if flow.is_break() || examined >= OutputLimit::MAX_STEPS {
                return Advance::More;
            }
        }
        if watermark.is_finite() && spec.plan().window.is_some() {
            // Rounded down to a window's end, so that it is saved again only when one closes.
            self.closed = self.closed.max(spec.assigner.window(spec.assigner.first(watermark) - 1).end);
        }
        Advance::Done
    }

    fn begin_sweep(&mut self, scope: SweepScope) {
        let changed = self.panes.iter_mut().map(|(start, pane)| (*start, pane.take_changed()));
        let mut changed: BTreeMap<_, _> = changed.filter(|(_, slots)| !slots.is_empty()).collect();
        let assigner = &self.spec.assigner;
        self.sweep = Some(match scope {
            SweepScope::Changed(watermark) => {
                let watermark = watermark.max(self.closed);
                changed.retain(|start, _| !assigner.is_late(*start, watermark));
                Sweep::new(&self.open(), Some(changed), (assigner.first(watermark), 0))
            }
            SweepScope::All => Sweep::new(&self.open(), None, (assigner.first(self.closed), 0)),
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

    fn sweep_position(&self) -> SweepPosition {
        self.sweep.as_ref().map(Sweep::position).unwrap_or_default()
    }

    fn restore_sweep(&mut self, written: Reader<'_>, position: SweepPosition) -> Result<(), Fault> {
        self.sweep = Some(Sweep::read(&self.open(), written, position)?);
        Ok(())
    }

    fn save(&mut self, changes: &mut Changes) {
        for (start, mut changelog) in self.dropped.drain(..) {
            changelog.delete(&Pane::prefix(start), changes);
        }
        self.panes.iter_mut().for_each(|(start, pane)| pane.save(*start, &self.keys, changes));
        let mut value = Vec::new();
        value.put_time(self.closed);
        value.put_bool(self.closed_key.is_some());
        value.put_bytes(self.closed_key.as_deref().unwrap_or_default());
        self.saved_closed.save(state_key::CLOSED, value, changes);
    }

    fn restore(&mut self, key: &[u8], value: &[u8]) -> Result<(), Fault> {
        let (mut name, mut reader) = (Reader::new(key), Reader::new(value));
        match name.u8()? {
            state_key::CLOSED => {
                self.closed = reader.time()?;
                self.closed_key = reader.bool()?.then_some(reader.bytes()?.to_vec());
                Ok(())
            }
            state_key::PANE => {
                let start = name.time()?;
                if self.spec.assigner.pane(start).start != start
                    || self.spec.assigner.is_late(start, self.closed)
                {
                    return Err(Fault::Damaged("a saved pane belongs to no open window"));
                }
                while !reader.is_empty() {
                    self.add(start, Body::read(&mut reader)?)?;
                }
                self.panes.get_mut(&start).map_or(Ok(()), |pane| pane.changelog.restored(key, value))
            }
            _ => Err(UNKNOWN_KEY),
        }
    }

    fn earliest_start(&self, watermark: EventTime) -> EventTime {
        let assigner = &self.spec.assigner;
        let unseen =
            if watermark.is_finite() { assigner.window(assigner.first(watermark)).start } else { watermark };
        self.next_to_close().map_or(unseen, |number| assigner.window(number).start.min(unseen))
    }

    fn cells(&self) -> u64 {
        self.cells
    }

    fn distinct_values(&self) -> u64 {
        self.distinct_values
    }
}
