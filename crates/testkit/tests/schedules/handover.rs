//! A read step that hands its rows to the merge step beside it, and at times has to use the shuffle topic after all.

use tidemark_core::Span;
use tidemark_testkit::{Handovers, Simulation};

use crate::{SUMS, event, finals, pipeline, rows, services, sums};

/// Its rows are far longer as JSON than in the shuffle, so the merge step fills a commit in the middle of an offer.
const FIRST: &str = r#"
[transform.first]
from = "events"
dedupe = { on = ["id"], within = "1h" }
select = { id = "id", time = "time", key = "key", a_long_name_for_the_cents_that_the_first_event_of_this_id_had = "cents" }
[aggregate.sums]
from = "first"
window = { size = "1m" }
by = ["key"]
select = { cents = "sum(a_long_name_for_the_cents_that_the_first_event_of_this_id_had)" }
"#;

const IDS: i64 = 300;

/// Each id comes twice on one partition, worth 1 and then 1,000. A row that overtook another would change a sum, and
/// a watermark that overtook a row would make it late.
#[test]
fn rows_keep_their_order_whichever_way_they_go() {
    let (pipeline, mut all) = (pipeline(FIRST), Handovers::default());
    for seed in 0..150 {
        let simulation = Simulation::new(&pipeline, services, seed).unwrap();
        let mut simulation = simulation.with_faults().with_merge_budget(4000 + 100 * (seed as usize % 150));
        for id in 0..IDS + 20 {
            let partition = id as usize % 2;
            if id < IDS {
                simulation.send("events", partition, event(id, id, "a", 1));
            }
            if id >= 20 {
                simulation.send("events", partition, event(id - 20, id, "a", 1000));
            }
        }
        simulation.run_for(Span::millis(seed as i64 % 150 * 20)).unwrap();
        simulation.finish().unwrap();
        assert_eq!(finals(&simulation, "sums"), sums([0, 1, 2, 3, 4].map(|it| (it, "a", 60))), "seed {seed}");
        assert_eq!(rows(&simulation, "first").len() as i64, IDS, "seed {seed}");
        let counts = simulation.row_counts("first");
        assert_eq!((counts.rows_in, counts.counts.duplicate), (2 * IDS as u64, IDS as u64), "seed {seed}");
        let Handovers { committed, overflowed, aborted } = simulation.handovers();
        all = Handovers {
            committed: all.committed + committed,
            overflowed: all.overflowed + overflowed,
            aborted: all.aborted + aborted,
        };
    }
    assert!(all.committed > 300 && all.overflowed > 10 && all.aborted > 10, "{all:?}");
}

#[test]
fn the_loss_of_the_states_last_commit_is_noticed_although_no_shuffle_offset_moved() {
    let mut noticed_by_count = 0;
    for seed in 0..8 {
        let mut simulation = Simulation::new(&pipeline(SUMS), services, seed).unwrap();
        for id in 0..3 {
            simulation.later(Span::seconds(5 + 2 * id), move |it| it.send("events", 0, event(id, 0, "a", 1)));
        }
        simulation.run_for(Span::seconds(11)).unwrap();
        noticed_by_count += u32::from(simulation.handovers().committed >= 3);
        simulation.cut_state("sums");
        let error = format!("{:#}", simulation.finish().unwrap_err());
        assert!(error.contains("records of the job's saved state are gone"), "seed {seed}: {error}");
    }
    assert!(noticed_by_count > 0);
}
