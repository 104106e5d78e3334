//! `devices`, `shop` and `rate`.

use std::collections::{BTreeSet, HashMap, HashSet};

use serde_json::Value;

use crate::{SECOND, assert_share, events, records, time};

#[test]
fn devices_have_the_stated_statuses_and_spikes() {
    let readings = events("devices --count 30000 --devices 4");
    for (status, share) in [("Normal", 0.7), ("Warning", 0.15), ("Danger", 0.1), ("Error", 0.05)] {
        assert_share(status, readings.iter().filter(|r| r["status"] == status).count(), 30000, share);
    }
    let value = |reading: &Value| reading["value"].as_f64().unwrap();
    let (spikes, ordinary): (Vec<_>, Vec<_>) = readings.iter().partition(|reading| value(reading) > 100.0);
    assert_share("spikes", spikes.len(), 30000, 0.1);
    assert!(spikes.iter().all(|spike| spike["status"] == "Danger" || spike["status"] == "Error"));
    for (readings, least, greatest) in [(spikes, 200.0, 500.0), (ordinary, 10.0, 100.0)] {
        assert!(readings.iter().all(|reading| (least..=greatest).contains(&value(reading))));
        let low = readings.iter().filter(|reading| value(reading) < least + (greatest - least) / 4.0);
        assert_share("the lowest quarter", low.count(), readings.len(), 0.25);
    }
    let devices: BTreeSet<_> =
        readings.iter().map(|reading| reading["device_id"].as_str().unwrap()).collect();
    assert_eq!(Vec::from_iter(devices), ["D001", "D002", "D003", "D004"]);
}

#[test]
fn each_step_in_the_shop_follows_the_one_before() {
    let records = records("shop --rate 4 --until +4h");
    assert_eq!(records.len(), 4 * 4 * 3600);
    let mut counts: HashMap<&str, usize> = HashMap::new();
    let (mut visitors, mut products, mut steps) = (HashSet::new(), BTreeSet::new(), HashSet::new());
    let (mut unpaid, mut early_orders, mut newest) = (HashMap::new(), 0, 0);
    for (stream, line) in records {
        let event: Value = serde_json::from_str(&line).unwrap();
        let text = |field: &str| event[field].as_str().unwrap().to_owned();
        let item = |stream| (stream, text("user_id"), text("product_id"));
        assert!(time(&event) >= newest);
        newest = time(&event);
        *counts.entry(stream).or_default() += 1;
        match stream {
            "clicks" => drop(visitors.insert(text("user_id"))),
            "cart_events" => {
                assert!(visitors.contains(&text("user_id")));
                products.insert(text("product_id"));
                steps.insert(item(stream));
            }
            "purchases" => assert!(steps.contains(&item("cart_events")) && steps.insert(item(stream))),
            "orders" => {
                assert!(steps.remove(&item("purchases")) && event["amount"].as_f64().unwrap() >= 4.99);
                assert_eq!(unpaid.insert(text("order_id"), newest), None);
                early_orders += usize::from(newest < 3 * 3600 * SECOND);
            }
            _ => assert!(newest - unpaid.remove(&text("order_id")).unwrap() <= 3601 * SECOND),
        }
    }
    assert_eq!(products, (1..=50).map(|number| format!("P{number:03}")).collect());
    assert_share("purchases", counts["purchases"], counts["cart_events"], 0.4);
    let never_paid = unpaid.values().filter(|ordered| **ordered < 3 * 3600 * SECOND).count();
    assert_share("unpaid", never_paid, early_orders, 0.1);
}

fn per_second(flags: &str) -> Vec<usize> {
    let rows = events(flags);
    assert!(rows.iter().enumerate().all(|(index, row)| row["value"] == index));
    rows.chunk_by(|a, b| time(a) / SECOND == time(b) / SECOND).map(<[_]>::len).collect()
}

#[test]
fn rate_counts_evenly_or_ramps_up() {
    assert_eq!(per_second("rate --until +3s"), [82, 82, 82]);
    assert_eq!(per_second("rate --rate 80 --ramp-up 4s --until +6s"), [10, 30, 50, 70, 80, 80]);
}

#[test]
fn rate_can_step() {
    let times: Vec<_> = events("rate --rows-per-step 3 --step 10s --count 7").iter().map(time).collect();
    assert_eq!(times, [0, 0, 0, 10, 10, 10, 20].map(|seconds| seconds * SECOND));
}
