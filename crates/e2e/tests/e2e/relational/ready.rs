//! Each ready pipeline through `tidemark run`, against a recount of its input.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use serde_json::{Value, json};
use tidemark_e2e::repository;

use super::recount::{HOUR, MINUTE, Run, SECOND, count, group, micros, ratio, spell, windows, with};
use super::text;

fn number(row: &Value, column: &str) -> f64 {
    row[column].as_f64().unwrap()
}

/// In ten-thousandths, which is exact for the generator's prices.
fn revenue(rows: &[&Value]) -> usize {
    rows.iter().map(|row| (number(row, "revenue") * 1e4).round() as usize).sum()
}

fn of_type<'a>(events: &[&'a Value], kind: &str) -> Vec<&'a Value> {
    events.iter().copied().filter(|event| event["event_type"] == kind).collect()
}

#[test]
fn ads() {
    let run = Run::new();
    run.generate(
        "ads --rate 3 --count 10000 --users 300 --duplicates 0.05 --late 0.05 --output ad_events.jsonl",
    );
    run.pipeline("ads.toml", &["ad_events"]);
    let (sent, mut seen) = (run.input("ad_events"), BTreeSet::new());
    let events: Vec<_> = sent.iter().filter(|event| seen.insert(text(event, "event_id"))).collect();
    assert!(events.len() < sent.len());
    run.check("clean_events", &["event_id"], events.iter().copied().cloned());

    let minutes = |by| windows(events.iter().copied(), "timestamp", (MINUTE, MINUTE), by).into_iter();
    let segments = minutes(&["event_type", "country", "ad_format"]).map(|(window, rows)| {
        let (total, rows) = (revenue(&rows), rows.len());
        let mean = (2 * total + rows) / (2 * rows);
        with(window, json!({ "event_count": rows, "total_revenue": total as f64 / 1e4, "avg_revenue": mean as f64 / 1e4 }))
    });
    run.check("windowed_results", &["window_start", "event_type", "country", "ad_format"], segments);
    let campaigns = minutes(&["campaign_id"]).map(|(window, rows)| {
        let [impressions, clicks] = ["impression", "click"].map(|kind| count(&rows, "event_type", kind));
        let (ctr, ecpm) =
            (ratio(clicks as f64, impressions), ratio(revenue(&rows) as f64 / 10.0, impressions));
        with(window, json!({ "impressions": impressions, "clicks": clicks, "ctr": ctr, "ecpm": ecpm }))
    });
    run.check("campaign_results", &["window_start", "campaign_id"], campaigns);

    let viewer = |event| (text(event, "user_id"), text(event, "campaign_id"));
    let impressions = group(of_type(&events, "impression"), viewer);
    let attributed = of_type(&events, "click").into_iter().map(|click| {
        let time = micros(click, "timestamp");
        let before = impressions.get(&viewer(click)).into_iter().flatten();
        let in_range = before.filter(|seen| (time - 30 * MINUTE..=time).contains(&micros(seen, "timestamp")));
        let last = in_range.max_by_key(|seen| micros(seen, "timestamp")).map(|seen| &seen["event_id"]);
        json!({ "click_id": click["event_id"], "impression_id": last, "revenue": click["revenue"] })
    });
    run.check("attributed_clicks", &["click_id"], attributed);
}

#[test]
fn ctr_by_ad() {
    let run = Run::new();
    run.generate("ads --rate 1 --count 8000 --users 200 --campaigns 4 --late 0.05 --output ad_events.jsonl");
    run.pipeline("ctr-by-ad.toml", &["ad_events"]);
    let events = run.input("ad_events");
    let events = Vec::from_iter(&events);

    let viewer = |event| ["user_id", "campaign_id", "ad_format"].map(|column| text(event, column));
    let clicks = group(of_type(&events, "click"), viewer);
    let hours =
        windows(of_type(&events, "impression"), "timestamp", (HOUR, HOUR), &["campaign_id", "ad_format"]);
    let (mut rates, mut alerts) = (Vec::new(), Vec::new());
    for (window, impressions) in hours {
        let clicked = impressions.iter().filter(|&&seen| {
            let delay = |click: &&Value| micros(click, "timestamp") - micros(seen, "timestamp");
            clicks
                .get(&viewer(seen))
                .into_iter()
                .flatten()
                .any(|click| (0..=30 * MINUTE).contains(&delay(click)))
        });
        let (clicks, impressions) = (clicked.count(), impressions.len());
        let ctr = ratio(clicks as f64, impressions);
        if clicks * 20 > impressions {
            alerts.push(with(window.clone(), json!({ "value": ctr, "anomaly_type": "HIGH_VALUE" })));
        }
        rates.push(with(window, json!({ "impressions": impressions, "clicks": clicks, "ctr": ctr })));
    }
    assert!(alerts.len() < rates.len());
    let key = ["window_start", "campaign_id", "ad_format"];
    run.check("hourly_ctr", &key, rates);
    run.check("high_ctr", &key, alerts);
}

#[test]
fn devices() {
    let run = Run::new();
    run.generate("devices --rate 4 --count 4000 --devices 4 --late 0.05 --output readings.jsonl");
    run.pipeline("devices.toml", &["readings"]);
    let readings = run.input("readings");
    let statuses = group(&readings, |reading| text(reading, "status")).into_iter();
    run.check(
        "status_counts",
        &["status"],
        statuses.map(|(status, rows)| json!({ "status": status, "count": rows.len() })),
    );
    let hours = windows(&readings, "timestamp", (HOUR, HOUR), &["status"]).into_iter();
    run.check(
        "hourly",
        &["window_start", "status"],
        hours.map(|(hour, rows)| with(hour, json!({ "count": rows.len() }))),
    );

    let key = ["window_start", "device_id"];
    let summaries = |size, slide| {
        let windows = windows(&readings, "timestamp", (size * SECOND, slide * SECOND), &["device_id"]);
        windows.into_iter().map(|(window, rows)| (window, Summary::of(&rows)))
    };
    let processed = summaries(10, 5)
        .map(|(window, of)| with(window, json!({ "record_count": of.count, "avg_value": of.mean })));
    run.check("processed_data", &key, processed);
    run.check("tumbling", &key, summaries(10, 10).map(|(window, of)| with(window, of.columns())));
    let sliding = summaries(30, 10)
        .map(|(window, of)| with(with(window, of.columns()), json!({ "stddev_value": of.stddev })));
    run.check("sliding", &key, sliding);
    let alerts = summaries(30, 10).filter_map(|(window, of)| {
        let [high, low] = [of.max - of.mean, of.mean - of.min].map(|gap| gap / of.stddev.unwrap_or(0.001));
        let kind = if high >= low { "HIGH_VALUE" } else { "LOW_VALUE" };
        (high.max(low) > 2.0)
            .then(|| with(window, json!({ "anomaly_score": high.max(low), "anomaly_type": kind })))
    });
    run.check("device_alerts", &key, alerts);
}

struct Summary {
    count: usize,
    mean: f64,
    stddev: Option<f64>,
    min: f64,
    max: f64,
}

impl Summary {
    fn of(readings: &[&Value]) -> Self {
        let (values, count) = (|| readings.iter().map(|reading| number(reading, "value")), readings.len());
        let mean = values().sum::<f64>() / count as f64;
        let stddev = ratio(values().map(|value| (value - mean).powi(2)).sum(), count - 1).map(f64::sqrt);
        Self {
            count,
            mean,
            stddev,
            min: values().fold(f64::MAX, f64::min),
            max: values().fold(f64::MIN, f64::max),
        }
    }

    fn columns(&self) -> Value {
        json!({ "count": self.count, "avg_value": self.mean, "min_value": self.min, "max_value": self.max })
    }
}

#[test]
fn shop() {
    let run = Run::new();
    run.generate("shop --rate 0.5 --count 8000 --users 400 --duplicates 0.02 --output .");
    run.pipeline("shop.toml", &["clicks", "cart_events", "purchases", "orders", "payments"]);
    check_visits(&run);
    check_orders(&run);
}

fn check_visits(run: &Run) {
    let clicks = run.input("clicks");
    let pages =
        windows(&clicks, "time", (5 * MINUTE, 5 * MINUTE), &["page"]).into_iter().map(|(window, rows)| {
            let users = group(rows.iter().copied(), |click| text(click, "user_id")).len();
            with(window, json!({ "views": rows.len(), "users": users }))
        });
    run.check("pages", &["window_start", "page"], pages);

    let mut sessions = Vec::new();
    for (user, mut clicks) in group(&clicks, |click| text(click, "user_id")) {
        clicks.sort_by_key(|click| micros(click, "time"));
        for visit in clicks.chunk_by(|a, b| micros(b, "time") - micros(a, "time") <= 30 * MINUTE) {
            let end = spell(micros(visit[visit.len() - 1], "time") + 30 * MINUTE);
            let window = json!({ "window_start": visit[0]["time"], "window_end": end, "user_id": user });
            sessions.push(with(window, json!({ "views": visit.len(), "landing_page": visit[0]["page"] })));
        }
    }
    run.check("sessions", &["window_start", "user_id"], sessions);

    let streams = ["clicks", "cart_events", "purchases"];
    let tagged =
        |stream| run.input(stream).into_iter().map(move |row| with(row, json!({ "stream": stream })));
    let steps = Vec::from_iter(streams.into_iter().flat_map(tagged));
    let funnel =
        windows(&steps, "time", (15 * MINUTE, 15 * MINUTE), &[]).into_iter().map(|(window, rows)| {
            let [clicks, carts, purchases] = streams.map(|stream| count(&rows, "stream", stream));
            let counts = json!({ "click_count": clicks, "cart_count": carts, "purchase_count": purchases });
            with(with(window, counts), json!({ "conversion_rate": ratio(purchases as f64, clicks) }))
        });
    run.check("funnel", &["window_start"], funnel);
}

fn check_orders(run: &Run) {
    let (orders, payments) = (run.input("orders"), run.input("payments"));
    let catalog = fs::read_to_string(repository("pipelines/product_catalog.csv")).unwrap();
    let mut lines = catalog.lines().map(|line| Vec::from_iter(line.split(',')));
    let category = lines.next().unwrap().iter().position(|&name| name == "category").unwrap();
    let categories = BTreeMap::from_iter(lines.map(|cells| (cells[0], cells[category].to_uppercase())));
    let priced = group(&orders, |order| text(order, "order_id")).into_values().map(|copies| {
        with(copies[0].clone(), json!({ "category_upper": categories.get(text(copies[0], "product_id")) }))
    });
    run.check("priced_orders", &["order_id"], priced);

    let (mut matched, mut unmatched) = (Vec::new(), Vec::new());
    for order in &orders {
        let row = json!({ "order_id": order["order_id"], "time": order["time"], "amount": order["amount"] });
        let in_time =
            |paid: &&Value| (0..=4 * HOUR).contains(&(micros(paid, "time") - micros(order, "time")));
        let paid = Vec::from_iter(
            payments.iter().filter(|paid| paid["order_id"] == order["order_id"]).filter(in_time),
        );
        matched.extend(paid.iter().map(|paid| with(row.clone(), json!({ "paid_at": paid["time"] }))));
        unmatched.extend(paid.is_empty().then_some(row));
    }
    run.check("matched_orders", &["order_id"], matched);
    run.check("unmatched_orders", &["order_id"], unmatched);
}

#[test]
fn word_count() {
    let run = Run::new();
    let licence = fs::read_to_string(repository("LICENSE")).unwrap();
    let lines = licence.lines().chain(["L'été, l'ÉTÉ: \"quoted\" \\ done"]);
    let records = String::from_iter(lines.clone().map(|line| format!("{}\n", json!({ "line": line }))));
    fs::write(run.folder().join("lines.jsonl"), records).unwrap();
    run.pipeline("word-count.toml", &["lines"]);

    let words = lines.flat_map(|line| line.split(|letter: char| !letter.is_alphanumeric() && letter != '\''));
    let words = Vec::from_iter(
        words.filter(|word| !word.is_empty()).map(|word| json!({ "word": word.to_lowercase() })),
    );
    run.check("words", &["word"], words.clone());
    let mut counts = Vec::from_iter(group(&words, |row| text(row, "word")));
    counts.sort_by_key(|(word, rows)| (std::cmp::Reverse(rows.len()), *word));
    let top = counts[..10].iter().map(|(word, rows)| json!({ "word": word, "count": rows.len() }));
    run.check("top_words", &["word"], top);
}
