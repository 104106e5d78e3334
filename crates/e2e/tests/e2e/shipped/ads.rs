//! `ads.toml` but for its detector, `per-minute.toml` and `ctr-by-ad.toml`.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::{Expected, HOUR, MINUTE, count, expect, group, micros, number, ratio, text, windows, with};

/// In ten-thousandths, which is exact for the generator's prices.
fn revenue(rows: &[&Value]) -> usize {
    rows.iter().map(|row| (number(row, "revenue") * 1e4).round() as usize).sum()
}

fn of_type<'a>(events: &[&'a Value], kind: &str) -> Vec<&'a Value> {
    events.iter().copied().filter(|event| event["event_type"] == kind).collect()
}

fn segments(events: &[&Value]) -> Expected {
    let minutes = windows(
        events.iter().copied(),
        "timestamp",
        (MINUTE, MINUTE),
        &["event_type", "country", "ad_format"],
    );
    let segments = minutes.into_iter().map(|(window, rows)| {
        let (total, rows) = (revenue(&rows), rows.len());
        let mean = (2 * total + rows) / (2 * rows);
        with(window, json!({ "event_count": rows, "total_revenue": total as f64 / 1e4, "avg_revenue": mean as f64 / 1e4 }))
    });
    expect("windowed_results", &["window_start", "event_type", "country", "ad_format"], segments)
}

pub fn per_minute(events: &[Value]) -> Vec<Expected> {
    vec![segments(&Vec::from_iter(events))]
}

pub fn ads(sent: &[Value]) -> Vec<Expected> {
    let mut seen = BTreeSet::new();
    let events: Vec<_> = sent.iter().filter(|event| seen.insert(text(event, "event_id"))).collect();
    assert!(events.len() < sent.len());

    let minutes = windows(events.iter().copied(), "timestamp", (MINUTE, MINUTE), &["campaign_id"]);
    let campaigns = minutes.into_iter().map(|(window, rows)| {
        let [impressions, clicks] = ["impression", "click"].map(|kind| count(&rows, "event_type", kind));
        let (ctr, ecpm) =
            (ratio(clicks as f64, impressions), ratio(revenue(&rows) as f64 / 10.0, impressions));
        with(window, json!({ "impressions": impressions, "clicks": clicks, "ctr": ctr, "ecpm": ecpm }))
    });

    let viewer = |event| (text(event, "user_id"), text(event, "campaign_id"));
    let impressions = group(of_type(&events, "impression"), viewer);
    let attributed = of_type(&events, "click").into_iter().map(|click| {
        let time = micros(click, "timestamp");
        let before = impressions.get(&viewer(click)).into_iter().flatten();
        let in_range = before.filter(|seen| (time - 30 * MINUTE..=time).contains(&micros(seen, "timestamp")));
        let last = in_range.max_by_key(|seen| micros(seen, "timestamp")).map(|seen| &seen["event_id"]);
        json!({ "click_id": click["event_id"], "impression_id": last, "revenue": click["revenue"] })
    });
    vec![
        expect("clean_events", &["event_id"], events.iter().copied().cloned()),
        segments(&events),
        expect("campaign_results", &["window_start", "campaign_id"], campaigns),
        expect("attributed_clicks", &["click_id"], attributed),
    ]
}

pub fn ctr_by_ad(events: &[Value]) -> Vec<Expected> {
    let events = Vec::from_iter(events);
    let viewer = |event| ["user_id", "campaign_id", "ad_format"].map(|column| text(event, column));
    let clicks = group(of_type(&events, "click"), viewer);
    let viewed = Vec::from_iter(of_type(&events, "impression").into_iter().map(|seen| {
        let delay = |click: &&&Value| micros(click, "timestamp") - micros(seen, "timestamp");
        let after = clicks.get(&viewer(seen)).into_iter().flatten();
        let first = after.filter(|click| (0..=30 * MINUTE).contains(&delay(click))).min_by_key(delay);
        let ad = ["timestamp", "campaign_id", "ad_format"].map(|column| (column, seen[column].clone()));
        with(Value::from_iter(ad), json!({ "click_id": first.map(|click| &click["event_id"]) }))
    }));
    let (mut rates, mut alerts) = (Vec::new(), Vec::new());
    for (window, impressions) in windows(&viewed, "timestamp", (HOUR, HOUR), &["campaign_id", "ad_format"]) {
        let clicked = impressions.iter().filter(|seen| !seen["click_id"].is_null());
        let (clicks, impressions) = (clicked.count(), impressions.len());
        let ctr = ratio(clicks as f64, impressions);
        if clicks * 20 > impressions {
            alerts.push(with(window.clone(), json!({ "value": ctr, "anomaly_type": "HIGH_VALUE" })));
        }
        rates.push(with(window, json!({ "impressions": impressions, "clicks": clicks, "ctr": ctr })));
    }
    assert!(alerts.len() < rates.len());
    let key = &["window_start", "campaign_id", "ad_format"];
    vec![
        expect("viewed_ads", &["timestamp", "campaign_id", "ad_format"], viewed),
        expect("hourly_ctr", key, rates),
        expect("high_ctr", key, alerts),
    ]
}
