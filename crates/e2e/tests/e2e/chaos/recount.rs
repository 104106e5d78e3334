//! What `pipelines/ads.toml` must make of the traffic, worked out the slow and obvious way.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::compare::about;
use super::traffic::{Event, MINUTE, Traffic, instant, money};

pub fn clean_events(traffic: &Traffic) -> Vec<Value> {
    traffic.on_time.iter().chain(&traffic.late).map(Event::json).collect()
}

pub fn dead_letters(traffic: &Traffic) -> Vec<Value> {
    traffic.malformed.iter().map(|payload| json!({"job": "clean_events", "payload": payload})).collect()
}

pub fn windowed_results(traffic: &Traffic) -> Vec<Value> {
    let groups = windows(traffic, |event| (event.kind, event.country, event.format));
    let row = |((start, (kind, country, format)), events): ((i64, _), Vec<&Event>)| {
        let priced = events.iter().filter(|event| event.revenue.is_some()).count() as i64;
        // To four places, halves going up, in whole numbers.
        let average = revenue(&events).map(|total| (2 * total + 100 * priced) / (200 * priced) * 100);
        json!({
            "window_start": instant(start), "window_end": instant(start + MINUTE),
            "event_type": kind, "country": country, "ad_format": format, "event_count": events.len(),
            "avg_revenue": average.map(money), "total_revenue": revenue(&events).map(money),
            "is_final": start < traffic.closed_until,
        })
    };
    groups.into_iter().map(row).collect()
}

pub fn campaign_results(traffic: &Traffic) -> Vec<Value> {
    let row = |((start, campaign), events): ((i64, _), Vec<&Event>)| {
        let clicks = events.iter().filter(|event| event.kind == "click").count();
        let impressions = events.len() - clicks;
        let for_each_impression = |amount: f64| (impressions > 0).then(|| amount / impressions as f64);
        let total = revenue(&events).map(money);
        let users: BTreeSet<_> = events.iter().filter_map(|event| event.user.as_ref()).collect();
        json!({
            "window_start": instant(start), "window_end": instant(start + MINUTE), "campaign_id": campaign,
            "impressions": impressions, "clicks": clicks, "total_revenue": total,
            "users": about(users.len()),
            "ctr": for_each_impression(clicks as f64),
            "ecpm": total.and_then(|total| for_each_impression(1000.0 * total)),
            "is_final": start < traffic.closed_until,
        })
    };
    windows(traffic, |event| event.campaign).into_iter().map(row).collect()
}

pub fn attributed_clicks(traffic: &Traffic) -> Vec<Value> {
    let mut shown: BTreeMap<_, Vec<&Event>> = BTreeMap::new();
    for event in traffic.on_time.iter().filter(|event| event.kind == "impression" && event.user.is_some()) {
        shown.entry((&event.user, event.campaign)).or_default().push(event);
    }
    let row = |click: &Event| {
        let candidates = shown.get(&(&click.user, click.campaign)).into_iter().flatten();
        let in_range =
            candidates.filter(|shown| (click.time - 30 * MINUTE..=click.time).contains(&shown.time));
        json!({
            "timestamp": instant(click.time), "click_id": click.id, "campaign_id": click.campaign,
            "impression_id": in_range.max_by_key(|shown| shown.time).map(|shown| &shown.id),
            "revenue": click.revenue.map(money),
        })
    };
    traffic.on_time.iter().filter(|event| event.kind == "click").map(row).collect()
}

/// The figure that each watch of the detector must have judged, for each closed window that has one.
pub fn watched_values(traffic: &Traffic) -> Vec<Value> {
    let (windowed, campaigns) = (windowed_results(traffic), campaign_results(traffic));
    let mut values = Vec::new();
    for (rows, metric) in [(&windowed, "event_count"), (&campaigns, "ctr"), (&campaigns, "ecpm")] {
        for row in rows.iter().filter(|row| row["is_final"] == true && !row[metric].is_null()) {
            let mut value = json!({"metric": metric, "value": row[metric]});
            for column in ["window_start", "event_type", "country", "ad_format", "campaign_id"] {
                value[column] = row[column].clone();
            }
            values.push(value);
        }
    }
    values
}

/// The alerts of the `zscore` watch: counts more than five deviations from the mean of their last 30 minutes.
pub fn zscore_alerts(traffic: &Traffic) -> Vec<Value> {
    let mut counts: BTreeMap<_, BTreeMap<i64, f64>> = BTreeMap::new();
    for ((start, segment), events) in windows(traffic, |event| (event.kind, event.country, event.format)) {
        counts.entry(segment).or_default().insert(start, events.len() as f64);
    }
    let mut alerts = Vec::new();
    for ((kind, country, format), counts) in counts {
        let starts = (*counts.keys().next().unwrap()..traffic.closed_until).step_by(MINUTE as usize);
        let series = Vec::from_iter(starts.map(|start| (start, counts.get(&start).copied().unwrap_or(0.0))));
        for (at, (start, value)) in series.iter().enumerate().skip(8) {
            let past = Vec::from_iter(series[at.saturating_sub(30)..at].iter().map(|(_, count)| count));
            let mean = past.iter().copied().sum::<f64>() / past.len() as f64;
            let squares: f64 = past.iter().map(|count| (*count - mean).powi(2)).sum();
            let spread = (squares / (past.len() - 1) as f64).sqrt().max(mean / 100.0).max(1.0);
            if (value - mean).abs() / spread > 5.0 {
                alerts.push(json!({
                    "window_start": instant(*start), "metric": "event_count", "event_type": kind,
                    "country": country, "ad_format": format, "value": value, "expected": mean,
                    "anomaly_score": (value - mean).abs() / spread,
                }));
            }
        }
    }
    alerts
}

fn windows<K: Ord>(traffic: &Traffic, key: impl Fn(&Event) -> K) -> BTreeMap<(i64, K), Vec<&Event>> {
    let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for event in &traffic.on_time {
        groups.entry((event.time / MINUTE * MINUTE, key(event))).or_default().push(event);
    }
    groups
}

fn revenue(events: &[&Event]) -> Option<i64> {
    events.iter().filter_map(|event| event.revenue).reduce(|sum, price| sum + price)
}
