//! The whole job, for any batches, partitions, disorder within the watermark and crashes.

use std::path::Path;
use std::sync::Arc;

use proptest::prelude::*;
use tidemark_pipeline::Pipeline;
use tidemark_testkit::Simulation;

use super::model::{keys, specs};
use super::{Event, Pair, Spec, pairs, seeded};

fn batch_join(spec: Spec, lefts: &[Event], rights: &[Event]) -> Vec<Pair> {
    let mut rows = Vec::new();
    for &left in lefts {
        let mut partners = Vec::from_iter(rights.iter().filter(|&&right| spec.are_partners(left, right)));
        partners.sort_by_key(|right| (right.second, right.n));
        let chosen = match (spec.kind, spec.matching, &partners[..]) {
            ("anti", ..) => &[],
            (_, "first", [first, ..]) => std::slice::from_ref(first),
            (_, "last", [.., last]) => std::slice::from_ref(last),
            (.., all) => all,
        };
        rows.extend(chosen.iter().map(|right| (Some(left.n), Some(right.n))));
        rows.extend((partners.is_empty() && spec.kind != "inner").then_some((Some(left.n), None)));
    }
    let is_alone = |right: &&Event| spec.kind == "full" && rows.iter().all(|row| row.1 != Some(right.n));
    let alone = Vec::from_iter(rights.iter().filter(is_alone).map(|right| (None, Some(right.n))));
    rows.extend(alone);
    rows.sort();
    rows
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn the_rows_are_those_of_a_batch_join(
        spec in specs(),
        rows in prop::collection::vec((0..2_usize, keys(), 0..=20_i64), 1..200),
        seed: u64,
    ) {
        let pipeline = Arc::new(Pipeline::parse(&spec.pipeline(), Path::new("test.toml"), &|_| None).unwrap());
        let mut simulation = Simulation::new(&pipeline, tidemark_joiner::build, seed).unwrap().with_faults();
        let mut sides = [Vec::new(), Vec::new()];
        for (n, &(side, key, delay)) in rows.iter().enumerate() {
            let (event, side) = (Event { n: n as i64, key, second: n as i64 - delay }, if spec.is_self { 0 } else { side });
            // Rows with one time share a partition, where ties are settled by offset.
            simulation.send(["a", "b"][side], event.second.rem_euclid(3) as usize, event.json());
            sides[side].push(event);
            if n % 70 == 69 {
                simulation.run().unwrap();
            }
        }
        simulation.finish().unwrap();
        prop_assert_eq!(pairs(simulation.rows("out")), batch_join(spec, &sides[0], &sides[usize::from(!spec.is_self)]));
        let counts = simulation.row_counts("out").counts;
        prop_assert_eq!((counts.late, counts.total()), (0, rows.len() as u64));
    }
}
