//! The totals of a sliding window, kept as it slides.
//!
//! Counts and sums take in the pane that enters and give back the one that leaves, so their cost does not
//! depend on how many panes a window has. The other accumulators are merged anew for each window.

use tidemark_core::Fault;

use crate::accumulate::{Cells, Layout, Move, Part};

/// Has one slot for each group. The caller chooses how groups are numbered.
pub struct Totals {
    pub cells: Cells,
    /// For each group, how many panes of the window have it.
    panes: Vec<u32>,
    /// The groups that some pane has.
    pub present: Vec<u32>,
}

impl Totals {
    pub fn new(layout: &Layout) -> Self {
        Self { cells: Cells::new(layout), panes: Vec::new(), present: Vec::new() }
    }

    /// Makes room for groups with numbers below this.
    pub fn grow_to(&mut self, groups: usize) {
        self.cells.grow_to(groups);
        self.panes.resize(groups.max(self.panes.len()), 0);
    }

    #[inline]
    fn count(&mut self, group: u32) {
        self.panes[group as usize] += 1;
        if self.panes[group as usize] == 1 {
            self.present.push(group);
        }
    }

    pub fn enter(&mut self, pane: &Cells, moves: &[Move]) {
        moves.iter().for_each(|step| self.count(step.to));
        self.cells.merge(Part::Invertible, pane, moves);
    }

    /// Adds an encoded cell that was merged into a pane after that pane had entered the totals.
    pub fn amend(&mut self, group: u32, is_new_in_pane: bool, cell: &[u8]) -> Result<(), Fault> {
        self.grow_to(group as usize + 1);
        if is_new_in_pane {
            self.count(group);
        }
        self.cells.read(group, cell).map(drop)
    }

    pub fn leave(&mut self, pane: &Cells, moves: &[Move]) {
        self.cells.subtract(pane, moves);
        for step in moves {
            self.panes[step.to as usize] -= 1;
            if self.panes[step.to as usize] == 0 {
                self.cells.clear(step.to);
            }
        }
        self.present.retain(|group| self.panes[*group as usize] > 0);
    }

    /// Brings the accumulators that cannot subtract up to date, from all the window's panes.
    pub fn complete<'a, M: AsRef<[Move]>>(&mut self, panes: impl Iterator<Item = (&'a Cells, M)>) {
        if !self.cells.is_invertible() {
            self.cells.clear_non_invertible(&self.present);
            panes.for_each(|(pane, moves)| self.cells.merge(Part::NonInvertible, pane, moves.as_ref()));
        }
    }
}
