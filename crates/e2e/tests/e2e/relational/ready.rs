//! Each ready pipeline through `tidemark run`, against a recount of its input.

use std::fs;

use serde_json::json;
use tidemark_e2e::repository;

use super::recount::Run;
use crate::shipped;

#[test]
fn ads() {
    let run = Run::new();
    run.generate(
        "ads --rate 3 --count 10000 --users 300 --duplicates 0.05 --late 0.05 --output ad_events.jsonl",
    );
    run.pipeline("ads.toml", &["ad_events"]);
    run.check(shipped::ads::ads(&run.input("ad_events")));
}

#[test]
fn ctr_by_ad() {
    let run = Run::new();
    run.generate("ads --rate 1 --count 8000 --users 200 --campaigns 4 --late 0.05 --output ad_events.jsonl");
    run.pipeline("ctr-by-ad.toml", &["ad_events"]);
    run.check(shipped::ads::ctr_by_ad(&run.input("ad_events")));
}

#[test]
fn devices() {
    let run = Run::new();
    run.generate("devices --rate 4 --count 4000 --devices 4 --late 0.05 --output readings.jsonl");
    run.pipeline("devices.toml", &["readings"]);
    run.check(shipped::devices::devices(&run.input("readings")));
}

#[test]
fn shop() {
    let run = Run::new();
    run.generate("shop --rate 0.5 --count 8000 --users 400 --duplicates 0.02 --output .");
    run.pipeline("shop.toml", &shipped::shop::STREAMS);
    let catalog = fs::read_to_string(repository("pipelines/product_catalog.csv")).unwrap();
    run.check(shipped::shop::shop(&|stream| run.input(stream), &catalog));
}

#[test]
fn word_count() {
    let run = Run::new();
    let licence = fs::read_to_string(repository("LICENSE")).unwrap();
    let lines = licence.lines().chain(["L'été, l'ÉTÉ: \"quoted\" \\ done"]);
    let rows = Vec::from_iter(lines.map(|line| json!({ "line": line })));
    let records = String::from_iter(rows.iter().map(|row| format!("{row}\n")));
    fs::write(run.folder().join("lines.jsonl"), records).unwrap();
    run.pipeline("word-count.toml", &["lines"]);
    run.check(shipped::words::word_count(&rows));
}
