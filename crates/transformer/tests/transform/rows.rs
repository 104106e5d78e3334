//! Filters, computed columns and `explode`.

use std::collections::BTreeSet;

use serde_json::json;
use tidemark_core::{Counts, RowId};
use tidemark_transformer::MAX_PARTS;

use super::{at, event, harness, through};

const EXPLODE: &str = "explode = { part = 'text' }\n";

#[test]
fn rows_are_filtered_and_derived_and_keep_their_time_and_identity() {
    let mut harness =
        harness("where = 'n > 1'\nderive = { n = 'n * 2', same = 'n', text = 'concat(upper(text), same)' }");
    harness.send("events", [event(5, 1, "a"), event(6, 2, "b"), event(7, (), "c")]).unwrap();
    let row = &harness.rows()[0];
    assert_eq!(row.json, format!(r#"{{"time":"{}","n":4,"text":"B4","same":4}}"#, at(6)));
    assert_eq!((row.time, row.id), (at(6), RowId::of_source("rig", 0).at(1)));
    assert_eq!(harness.out.counts, Counts { used: 1, filtered: 2, ..Counts::default() });
}

#[test]
fn a_row_on_which_an_expression_fails_is_a_dead_letter() {
    let mut harness = harness("select = { n = 'n', number = 'CAST(text AS int)' }");
    let rows = through(&mut harness, [event(0, 1, "7"), event(0, 2, "seven"), event(0, 3, ())]);
    assert_eq!(rows, json!([{ "n": 1, "number": 7 }, { "n": 3, "number": null }]));
    assert!(harness.out.rejects[0].reason.contains("seven"), "{}", harness.out.rejects[0].reason);
    assert_eq!(harness.out.rejects[0].payload, event(0, 2, "seven").to_string().as_bytes());
    assert_eq!(harness.out.counts, Counts { used: 2, rejected: 1, ..Counts::default() });
}

#[test]
fn each_element_makes_a_row_with_an_identity_of_its_own() {
    let mut harness = harness(&format!("{EXPLODE}select = ['part']"));
    let array = r#" ["a", "a", "q\"\u00e9", "", null, 1.50, {"k":[1]}] "#;
    harness.send("events", [event(3, 0, array), event(3, 0, "[]"), event(3, 0, ())]).unwrap();
    assert_eq!(BTreeSet::from_iter(harness.rows().iter().map(|row| (row.id, row.time == at(3)))).len(), 7);
    let parts = json!(["a", "a", "q\"é", "", null, "1.50", "{\"k\":[1]}"]);
    let expected = parts.as_array().unwrap().iter().map(|part| json!({ "part": part }).to_string());
    assert_eq!(harness.take_json(), Vec::from_iter(expected));
    assert_eq!(harness.out.counts, Counts { used: 1, filtered: 2, ..Counts::default() });
}

#[test]
fn a_row_with_one_bad_part_gives_no_part_at_all() {
    for dedupe in ["", "dedupe = { on = ['number'], within = '1m' }"] {
        let mut harness = harness(&format!("{EXPLODE}select = {{ number = 'CAST(part AS int)' }}\n{dedupe}"));
        let texts = [r#"[1, "two"]"#, "[2", "{}", "[4] x", "[1, 3]"];
        assert_eq!(
            through(&mut harness, texts.map(|text| event(0, 0, text))),
            json!([{ "number": 1 }, { "number": 3 }])
        );
        assert_eq!(harness.out.rejects[2].reason, "`explode` needs a JSON array, not `{}`");
        assert_eq!(harness.out.counts, Counts { used: 1, rejected: 4, ..Counts::default() });
    }
}

#[test]
fn an_exploded_row_is_counted_once_when_its_parts_are_deduplicated() {
    let mut harness =
        harness(&format!("{EXPLODE}select = ['part']\ndedupe = {{ on = ['part'], within = '1m' }}"));
    let rows = through(&mut harness, ["[1, 2, 1]", "[1, 2, 1]"].map(|text| event(0, 0, text)));
    assert_eq!(rows, json!([{ "part": "1" }, { "part": "2" }]));
    assert_eq!(harness.out.counts, Counts { used: 1, duplicate: 1, ..Counts::default() });
}

#[test]
fn an_explosion_has_limits() {
    let array = |parts: usize| event(0, 0, format!("[{}0]", "0,".repeat(parts - 1)));
    let mut narrow = harness(&format!("{EXPLODE}where = 'n > 0'"));
    narrow.send("events", [array(MAX_PARTS), array(MAX_PARTS + 1)]).unwrap();
    assert_eq!(narrow.out.counts, Counts { filtered: 1, rejected: 1, ..Counts::default() });
    assert!(narrow.out.rejects[0].reason.contains("more than 100000 rows"));

    // Each part carries the whole array along.
    let mut wide = harness(EXPLODE);
    assert_eq!(through(&mut wide, [array(5000)]), json!([]));
    assert!(wide.out.rejects[0].reason.contains("more than 32 MiB"));
}
