use serde_json::{Value, json};
use tidemark_testkit::Simulation;

use crate::{event, pipeline, rows, services};

const COPY: &str = "[transform.copy]\nfrom = 'events'\npacked = true\n";

fn sorted(simulation: &Simulation, stream: &str, columns: &[&str]) -> Vec<Value> {
    let pick = |row: &Value| Value::from_iter(columns.iter().map(|column| row[column].clone()));
    let mut picked = Vec::from_iter(rows(simulation, stream).iter().map(pick));
    picked.sort_by_key(Value::to_string);
    picked
}

#[test]
fn a_row_that_the_reader_rejects_is_a_dead_letter_by_itself() {
    let jobs = format!("{COPY}[transform.numbers]\nfrom = 'copy'\nselect = ['CAST(key AS int) AS n']");
    let mut simulation = Simulation::new(&pipeline(&jobs), services, 1).unwrap();
    (0..).zip(["4", "four", "5"]).for_each(|(id, key)| simulation.send("events", 0, event(id, 0, key, 1)));
    simulation.finish().unwrap();
    assert_eq!(sorted(&simulation, "numbers", &["n"]), [json!([4]), json!([5])]);
    let payload = r#"{"id":1,"time":"2025-01-01T00:00:00.000Z","key":"four","cents":1}"#;
    assert_eq!(
        sorted(&simulation, "dead_letters", &["topic", "payload"]),
        [json!(["sim.copy.packed", payload])]
    );
}

#[test]
fn rows_from_before_an_edit_are_read_as_their_json_would_be() {
    let mut before = Simulation::new(&pipeline(COPY), services, 1).unwrap();
    before.send("events", 0, event(1, 0, "a", 7));
    before.run().unwrap();
    let edit = "derive = { cents = 'cents / 2', big = 'CASE WHEN cents > 4 THEN true END' }";
    let jobs = format!("{COPY}{edit}\n[transform.after]\nfrom = 'copy'");
    let mut after = Simulation::new(&pipeline(&jobs), services, 2).unwrap();
    after.load(&before.save()).unwrap();
    after.send("events", 0, event(2, 1, "a", 9));
    after.finish().unwrap();
    assert_eq!(
        sorted(&after, "after", &["id", "cents", "big"]),
        [json!([1, 7.0, null]), json!([2, 4.5, true])]
    );
}

#[test]
fn long_rows_and_records_of_another_program_lose_nothing() {
    let jobs = format!("{COPY}[transform.lengths]\nfrom = 'copy'\nselect = ['length(key) AS n']");
    let mut simulation = Simulation::new(&pipeline(&jobs), services, 1).unwrap();
    let lengths = [100_000, 100_001, 100_002, 300_000, 400, 500_000];
    lengths.iter().for_each(|length| simulation.send("events", 0, event(0, 0, &"x".repeat(*length), 1)));
    simulation.send("copy", 0, event(0, 0, "foreign", 1));
    simulation.send("copy", 1, [0xf9, 1, 2]);
    simulation.finish().unwrap();
    let expected = Vec::from_iter(lengths.iter().chain(&[7]).map(|length| json!([length])));
    assert_eq!(sorted(&simulation, "lengths", &["n"]), expected);
    assert_eq!(sorted(&simulation, "dead_letters", &["job", "payload"]), [json!(["lengths", "+QEC"])]);
}
