//! Look-up tables, and what happens when their files change.

use std::fs::{self, File};
use std::path::Path;
use std::time::UNIX_EPOCH;

use serde_json::{Value, json};
use tempfile::TempDir;
use tidemark_core::{EventTime, Span};
use tidemark_testkit::OperatorHarness;

use super::{at, event, pipeline, through};

fn open(path: &Path) -> anyhow::Result<OperatorHarness> {
    let job = format!(
        "lookup = {{ table = 'prices', on = 'n' }}\nselect = ['price']\n\
         [table.prices]\npath = '{}'\nkey = 'n'\nfields = {{ n = 'int?', price = 'decimal(2)' }}",
        path.display()
    );
    OperatorHarness::new(&pipeline(&job), tidemark_transformer::build)
}

fn write(path: &Path, text: &str, modified: EventTime) {
    fs::write(path, text).unwrap();
    let modified = UNIX_EPOCH + (modified - EventTime(0)).to_duration();
    File::options().write(true).open(path).unwrap().set_modified(modified).unwrap();
}

fn price_at(harness: &mut OperatorHarness, second: i64) -> Value {
    harness.now = at(second);
    through(harness, [event(0, 1, "")])[0]["price"].clone()
}

#[test]
fn a_look_up_is_a_left_join_in_which_null_matches_nothing() {
    let folder = TempDir::new().unwrap();
    let jsonl =
        r#"{"n":1,"price":1.5} {"n":null,"price":8} {"price":9} {"n":2,"price":2.25}"#.replace(' ', "\n");
    for (name, text) in [("t.csv", "n,price\n1,1.50\n,8\n,9\n2,2.25\n"), ("t.jsonl", &jsonl)] {
        write(&folder.path().join(name), text, at(0));
        let mut harness = open(&folder.path().join(name)).unwrap();
        let rows =
            through(&mut harness, [json!(2), json!(3), json!(null), json!(1)].map(|n| event(0, n, "")));
        assert_eq!(rows, json!([{ "price": 2.25 }, { "price": null }, { "price": null }, { "price": 1.5 }]));
    }
}

#[test]
fn a_bad_table_stops_the_job_and_says_where() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("t.csv");
    let error = || open(&path).err().unwrap().to_string();
    assert!(error().contains("t.csv"), "{}", error());
    write(&path, "n,price\n1,1\n2,2\n1,3\n", at(0));
    assert!(error().ends_with("t.csv: line 4: the key n = `1` is on line 2 too"), "{}", error());
    write(&path, "n,price\n1,1\n2,dear\n", at(0));
    assert!(
        ["table `prices`", "line 3", "price", "dear"].iter().all(|part| error().contains(part)),
        "{}",
        error()
    );
}

#[test]
fn a_changed_file_is_read_again_once_it_lies_still_and_only_if_it_is_good() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("t.csv");
    write(&path, "n,price\n1,1\n", at(0));
    let mut harness = open(&path).unwrap();
    assert_eq!(price_at(&mut harness, 5), 1.0);

    write(&path, "n,price\n1,2", at(10));
    assert_eq!(price_at(&mut harness, 10), 1.0, "it is still being written");
    write(&path, "n,price\n1,25\n", at(10));
    assert_eq!(price_at(&mut harness, 11), 25.0);

    for (second, bad) in [(20, "n,price\n1,3\n2,"), (30, ""), (40, "n,price\n1,3\n1,4\n"), (42, "n,price\n")]
    {
        write(&path, bad, at(second));
        assert_eq!(price_at(&mut harness, second + 5), 25.0, "{bad:?}");
    }
    fs::remove_file(&path).unwrap();
    assert_eq!([50, 52].map(|second| price_at(&mut harness, second)), [25.0, 25.0]);

    // From a file server whose clock is ahead.
    write(&path, "n,price\n1,4\n", at(9000));
    assert_eq!(price_at(&mut harness, 60), 4.0);
}

#[test]
fn a_change_that_was_too_fresh_at_one_look_is_read_as_soon_as_it_is_a_second_old() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("t.csv");
    write(&path, "n,price\n1,1\n", at(0));
    let mut harness = open(&path).unwrap();
    write(&path, "n,price\n1,2\n", at(10));
    let prices = [900, 999, 1000].map(|millis| {
        harness.now = at(10) + Span::millis(millis);
        through(&mut harness, [event(0, 1, "")])[0]["price"].clone()
    });
    assert_eq!(prices, [1.0, 1.0, 2.0]);
}
