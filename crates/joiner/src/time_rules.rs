//! The arithmetic of time: when a row is late, when it is settled and when it can be forgotten.

use tidemark_core::{EventTime, Span};
use tidemark_pipeline::{Join, JoinKind, Matching};

/// The rules for the rows of one side. Each span is counted from the row's own time.
#[derive(Clone, Copy, Debug)]
pub struct TimeRules {
    /// The closed range of the times of a row's partners.
    pub partners: (Span, Span),
    /// A row is late once the watermark is past this. It is the end of `partners`, or zero if that is
    /// negative.
    pub grace: Span,
    /// Whether rows are paired as they arrive, rather than when the left one is settled.
    pub pairs_at_once: bool,
    /// Whether a row with no partner comes out by itself.
    pub is_outer: bool,
    /// A row is settled once the watermark is past this. `None` if nothing is left to decide by then.
    pub settle: Option<Span>,
    /// A row is forgotten once the watermark is past this, when even its last possible partner would be late.
    pub keep: Span,
}

impl TimeRules {
    pub fn of(join: &Join) -> [Self; 2] {
        let (low, high) = join.between;
        let pairs_at_once = join.matching == Matching::All && join.kind != JoinKind::Anti;
        let (left_grace, right_grace) = (high.max(Span::ZERO), (-low).max(Span::ZERO));
        let left_is_outer = join.kind != JoinKind::Inner;
        let left = Self {
            partners: (low, high),
            grace: left_grace,
            pairs_at_once,
            is_outer: left_is_outer,
            settle: (left_is_outer || !pairs_at_once).then_some(high),
            keep: if pairs_at_once { sum(high, right_grace) } else { high },
        };
        // With `first` or `last`, a right row is unmatched only when every left row has come and chosen.
        let right_settle = if pairs_at_once { -low } else { sum(-low, left_grace) };
        let right = Self {
            partners: (-high, -low),
            grace: right_grace,
            pairs_at_once,
            is_outer: join.kind == JoinKind::Full,
            settle: (join.kind == JoinKind::Full).then_some(right_settle),
            keep: sum(-low, left_grace),
        };
        [left, right]
    }

    #[inline]
    pub fn is_late(&self, time: EventTime, watermark: EventTime) -> bool {
        time + self.grace < watermark
    }

    /// Whether moving the watermark from `sent` to `new` makes a row late, or settles a possible partner.
    pub fn is_affected(&self, other: &Self, time: EventTime, sent: EventTime, new: EventTime) -> bool {
        let (first, last) = (time + self.partners.0, time + self.partners.1);
        let settles_partner =
            other.settle.is_some_and(|settle| first + settle < new && sent <= last + settle);
        !self.is_late(time, sent) && (self.is_late(time, new) || settles_partner)
    }

    /// The length of the slices that rows are kept in. Saved rows lie where this says, so it never changes.
    ///
    /// Shorter slices are dropped more promptly, and a search has more of them to look in.
    pub fn slice_width(&self) -> Span {
        let range = sum(self.partners.1, -self.partners.0);
        Span((range.0 / 8).max(self.keep.0 / 64)).max(Span::seconds(1))
    }
}

fn sum(a: Span, b: Span) -> Span {
    Span(a.0.saturating_add(b.0))
}
