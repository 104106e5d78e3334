//! The edges of the keyed layer.

use std::collections::BTreeSet;

use serde::Deserialize;
use serde_json::{Value, json};
use tidemark_core::{EventTime, Output, Span};
use tidemark_runtime::keyed::{self, Group, Keyed};
use tidemark_runtime::rig::Rig;

use super::at;

const PIPELINE: &str = r#"
name = "test"
stream.readings = { time = "time", fields = { time = "timestamp", id = "int", value = "float?" } }
custom.out = { from = "readings", by = ["id"], fields = { id = "int", ratio = "float" } }
"#;

#[derive(Deserialize)]
struct Reading {
    value: f64,
}

/// Emits the ratio of a key's last two values at once, and then each minute for ever.
struct Ratio<const IN_ORDER: bool>;

impl<const IN_ORDER: bool> Keyed for Ratio<IN_ORDER> {
    type Input = Reading;
    type State = (f64, f64);
    type Output = Value;

    const IN_ORDER: bool = IN_ORDER;

    fn on_row(&self, Reading { value }: Reading, group: &mut Group<'_, Self>) {
        group.state = Some((value, value / group.state.map_or(1.0, |(last, _)| last)));
        self.on_timeout(group);
    }

    fn on_timeout(&self, group: &mut Group<'_, Self>) {
        let id: i64 = group.key()[0].to_string().parse().unwrap();
        group.emit(json!({ "id": id, "ratio": group.state.map(|(_, ratio)| ratio) }));
        group.timeout = Some(group.time() + Span::minutes(1));
    }
}

fn rig<const IN_ORDER: bool>(more: &str) -> Rig {
    Rig::new(&format!("{PIPELINE}{more}"), |pipeline, job| {
        keyed::work(pipeline, job, Ratio::<IN_ORDER>).map(Some)
    })
    .unwrap()
}

fn reading(id: i64, minute: i64, value: impl Into<Value>) -> Value {
    json!({ "time": at(minute), "id": id, "value": value.into() })
}

#[test]
fn rows_can_be_taken_as_they_arrive() {
    let mut rig = rig::<false>("");
    rig.send("readings", [reading(7, 5, 2), reading(7, 1, 6)]).unwrap();
    assert_eq!(rig.take_json(), [r#"{"id":7,"ratio":2.0}"#, r#"{"id":7,"ratio":3.0}"#]);
}

#[test]
fn time_outs_that_set_the_next_come_in_pieces_with_stable_ids_and_end_with_the_input() {
    const MINUTES: i64 = 17_000;
    let [straight, restarted] = [false, true].map(|is_restless| {
        let mut rig = rig::<true>("");
        rig.is_restless = is_restless;
        rig.send("readings", [reading(1, MINUTES, 2), reading(1, 0, 1)]).unwrap();
        rig.advance(EventTime::MAX).unwrap();
        assert_eq!(rig.largest_output, Output::FULL_ROWS);
        rig.rows
    });
    assert!(straight == restarted);
    assert!(straight.iter().map(|row| row.time).eq((0..=MINUTES + 1).map(at)));
    assert_eq!(BTreeSet::from_iter(straight.iter().map(|row| row.id)).len(), straight.len());
}

#[test]
fn what_does_not_fit_is_a_dead_letter_and_a_state_that_json_cannot_hold_stops_the_commit() {
    let mut rig = rig::<false>("");
    rig.send("readings", [reading(1, 0, ()), reading(1, 0, 0), reading(1, 0, 0)]).unwrap();
    assert!(rig.rejects[0].reason.contains("does not fit the operator's input"));
    assert!(rig.rejects[1].reason.contains("ratio"), "{}", rig.rejects[1].reason);
    assert_eq!((rig.rows.len(), rig.counts.used, rig.counts.rejected), (1, 2, 1));
    assert!(rig.restart().unwrap_err().to_string().contains("cannot be saved as JSON"));
}

#[test]
fn saved_state_of_another_type_is_refused_with_the_way_on() {
    let mut old = rig::<false>("");
    old.send("readings", [reading(1, 0, 1)]).unwrap();
    old.restart().unwrap();
    let mut new = Rig::new(super::VISITS, super::sessions::build).unwrap();
    new.saved = old.saved;
    assert!(new.restart().unwrap_err().to_string().contains("tidemark reset"));
}

#[test]
fn too_many_keys_or_waiting_rows_stop_the_job() {
    let three = || (0..3).map(|id| reading(id, 0, 1));
    let error = rig::<false>("limits.max_groups = 2").send("readings", three()).unwrap_err();
    assert!(error.to_string().contains("max_groups"));
    let error = rig::<true>("limits.max_join_rows = 2").send("readings", three()).unwrap_err();
    assert!(error.to_string().contains("max_join_rows"));
}
