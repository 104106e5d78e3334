//! Any order of rows and watermarks, late rows too, against a model that forgets nothing and has no index.

use proptest::prelude::*;
use proptest::sample::select;
use tidemark_core::EventTime;

use super::{Event, KINDS, Pair, Spec, at, pairs, seeded};

struct Held {
    event: Event,
    is_matched: bool,
    is_settled: bool,
}

pub struct Model {
    spec: Spec,
    sides: [Vec<Held>; 2],
    watermark: i64,
    pub out: Vec<Pair>,
}

impl Model {
    pub fn new(spec: Spec) -> Self {
        Self { spec, sides: Default::default(), watermark: i64::MIN, out: Vec::new() }
    }

    fn pairs_at_once(&self) -> bool {
        self.spec.matching == "all" && self.spec.kind != "anti"
    }

    /// False if the row is late on a side that wants it.
    pub fn add(&mut self, side: usize, event: Event) -> bool {
        let (spec, pairs_at_once) = (self.spec, self.pairs_at_once());
        let is_outer = [spec.kind != "inner", spec.kind == "full"][side];
        if event.key.is_none() && !is_outer {
            return true;
        }
        if event.second + [spec.between.1, -spec.between.0][side].max(0) < self.watermark {
            return false;
        }
        let mut is_matched = false;
        for other in self.sides[1 - side].iter_mut().filter(|other| pairs_at_once && !other.is_settled) {
            let (left, right) = if side == 0 { (event, other.event) } else { (other.event, event) };
            if spec.are_partners(left, right) {
                self.out.push((Some(left.n), Some(right.n)));
                (is_matched, other.is_matched) = (true, true);
            }
        }
        self.sides[side].push(Held { event, is_matched, is_settled: false });
        true
    }

    pub fn advance(&mut self, watermark: i64) {
        self.watermark = watermark;
        let (spec, pairs_at_once, (low, high)) = (self.spec, self.pairs_at_once(), self.spec.between);
        let is_due =
            |held: &Held, wait| !held.is_matched && !held.is_settled && held.event.second + wait < watermark;
        let [lefts, rights] = &mut self.sides;
        let settles = spec.kind != "inner" || !pairs_at_once;
        for left in lefts.iter_mut().filter(|left| settles && is_due(left, high)) {
            left.is_settled = true;
            let is_partner =
                |right: &&mut Held| !right.is_settled && spec.are_partners(left.event, right.event);
            let partners = rights.iter_mut().filter(|right| !pairs_at_once && is_partner(right));
            let order = |right: &&mut Held| (right.event.second, right.event.n);
            match if spec.matching == "last" {
                partners.max_by_key(order)
            } else {
                partners.min_by_key(order)
            } {
                Some(right) if spec.kind != "anti" => {
                    right.is_matched = true;
                    self.out.push((Some(left.event.n), Some(right.event.n)));
                }
                None if spec.kind != "inner" => self.out.push((Some(left.event.n), None)),
                _ => {}
            }
        }
        let wait = if pairs_at_once { -low } else { high.max(0) - low };
        for right in rights.iter_mut().filter(|right| spec.kind == "full" && is_due(right, wait)) {
            right.is_settled = true;
            self.out.push((None, Some(right.event.n)));
        }
    }

    pub fn take(&mut self) -> Vec<Pair> {
        self.out.sort();
        std::mem::take(&mut self.out)
    }
}

pub fn specs() -> impl Strategy<Value = Spec> {
    (select(&KINDS[..]), -40..20_i64, select(&[0, 3, 25, 90][..]), prop::bool::weighted(0.25)).prop_map(
        |((kind, matching), low, length, is_self)| Spec {
            kind,
            matching,
            between: (low, low + length),
            is_self,
        },
    )
}

/// One key is busy enough to outgrow a chain.
pub fn keys() -> impl Strategy<Value = Option<i64>> {
    select(&[Some(1), Some(1), Some(1), Some(1), Some(1), Some(2), Some(3), None][..])
}

/// A row's side, key and distance from the watermark, how far the watermark then moves, and whether to restart.
type Step = (usize, Option<i64>, i64, i64, bool);

fn steps(distance: std::ops::Range<i64>) -> impl Strategy<Value = Vec<Step>> {
    let moves = prop_oneof![30 => Just(0), 3 => 1..4_i64, 1 => 4..40_i64];
    prop::collection::vec((0..2_usize, keys(), distance, moves, prop::bool::weighted(0.1)), 1..160)
}

fn follow(spec: Spec, steps: Vec<Step>) -> Result<(), TestCaseError> {
    let (mut harness, mut model, mut watermark, mut late) = (spec.harness(), Model::new(spec), 0, 0);
    let (rows, all_on_time, mut promised) =
        (steps.len(), steps.iter().all(|step| step.2 >= 0), EventTime::MIN);
    for (n, (side, key, distance, moves, restarts)) in steps.into_iter().enumerate() {
        let event = Event { n: n as i64, key, second: watermark + distance };
        let sides = if spec.is_self { 0..2 } else { side..side + 1 };
        harness.send(["a", "b"][sides.start], [event.json()]).unwrap();
        late += u64::from(sides.filter(|&side| !model.add(side, event)).count() > 0);
        watermark += moves;
        harness.advance(at(watermark)).unwrap();
        model.advance(watermark);
        prop_assert!(!all_on_time || harness.rows().iter().all(|row| row.time >= promised));
        promised = promised.max(harness.output_watermark());
        prop_assert_eq!(pairs(harness.take_json()), model.take(), "at row {}", n);
        if restarts {
            harness.restart().unwrap();
        }
    }
    harness.advance(at(watermark + 500)).unwrap();
    model.advance(watermark + 500);
    prop_assert_eq!(pairs(harness.take_json()), model.take());
    prop_assert_eq!((harness.out.counts.late, harness.out.counts.total()), (late, rows as u64));
    harness.restart().unwrap();
    prop_assert_eq!((harness.state_rows(), harness.saved.len()), (0, 0));
    Ok(())
}

proptest! {
    #![proptest_config(seeded(120))]

    #[test]
    fn each_row_comes_out_when_the_model_says(spec in specs(), steps in steps(-60..10)) {
        follow(spec, steps)?;
    }

    #[test]
    fn nothing_on_time_comes_out_behind_the_output_watermark(spec in specs(), steps in steps(0..6)) {
        follow(spec, steps)?;
    }

    /// Sending a row before or after a watermark that is said not to affect it must come to the same.
    #[test]
    fn a_row_that_is_not_affected_fares_the_same(spec in specs(), steps in steps(-60..60), new in 1..30_i64) {
        let harness = Spec { is_self: false, ..spec }.harness();
        let events = Vec::from_iter(steps.iter().enumerate().map(|(n, step)| (step.0, Event { n: n as i64, key: step.1, second: step.2 })));
        let (earlier, candidates) = events.split_at(events.len().saturating_sub(10));
        for &(side, event) in candidates.iter().filter(|(_, event)| event.second < new) {
            let outcome = |watermark| {
                let mut model = Model::new(spec);
                earlier.iter().for_each(|&(side, event)| _ = model.add(side, event));
                model.advance(watermark);
                let is_taken = model.add(side, event);
                model.advance(1000);
                (is_taken, model.take())
            };
            if !harness.prepare().is_affected(side, at(event.second), at(0), at(new)) {
                prop_assert_eq!(outcome(0), outcome(new));
            }
        }
    }
}
