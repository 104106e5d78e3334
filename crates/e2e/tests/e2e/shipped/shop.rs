//! `shop.toml` but for its detector.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{Expected, HOUR, MINUTE, count, expect, group, micros, ratio, spell, text, windows, with};

pub const STREAMS: [&str; 5] = ["clicks", "cart_events", "purchases", "orders", "payments"];

/// `input` gives the rows of each of [`STREAMS`], and `catalog` is the text of the look-up table.
pub fn shop(input: &dyn Fn(&str) -> Vec<Value>, catalog: &str) -> Vec<Expected> {
    visits(input).into_iter().chain(orders(input, catalog)).collect()
}

fn visits(input: &dyn Fn(&str) -> Vec<Value>) -> Vec<Expected> {
    let mut recount = Vec::new();
    let clicks = input("clicks");
    let pages =
        windows(&clicks, "time", (5 * MINUTE, 5 * MINUTE), &["page"]).into_iter().map(|(window, rows)| {
            let users = group(rows.iter().copied(), |click| text(click, "user_id")).len();
            with(window, json!({ "views": rows.len(), "users": users }))
        });
    recount.push(expect("pages", &["window_start", "page"], pages));

    let mut sessions = Vec::new();
    for (user, mut clicks) in group(&clicks, |click| text(click, "user_id")) {
        clicks.sort_by_key(|click| micros(click, "time"));
        for visit in clicks.chunk_by(|a, b| micros(b, "time") - micros(a, "time") <= 30 * MINUTE) {
            let end = spell(micros(visit[visit.len() - 1], "time") + 30 * MINUTE);
            let window = json!({ "window_start": visit[0]["time"], "window_end": end, "user_id": user });
            sessions.push(with(window, json!({ "views": visit.len(), "landing_page": visit[0]["page"] })));
        }
    }
    recount.push(expect("sessions", &["window_start", "user_id"], sessions));

    let streams = ["clicks", "cart_events", "purchases"];
    let tagged = |stream| input(stream).into_iter().map(move |row| with(row, json!({ "stream": stream })));
    let steps = Vec::from_iter(streams.into_iter().flat_map(tagged));
    let funnel =
        windows(&steps, "time", (15 * MINUTE, 15 * MINUTE), &[]).into_iter().map(|(window, rows)| {
            let [clicks, carts, purchases] = streams.map(|stream| count(&rows, "stream", stream));
            let counts = json!({ "click_count": clicks, "cart_count": carts, "purchase_count": purchases });
            with(with(window, counts), json!({ "conversion_rate": ratio(purchases as f64, clicks) }))
        });
    recount.push(expect("funnel", &["window_start"], funnel));
    recount
}

fn orders(input: &dyn Fn(&str) -> Vec<Value>, catalog: &str) -> Vec<Expected> {
    let mut recount = Vec::new();
    let (orders, payments) = (input("orders"), input("payments"));
    let mut lines = catalog.lines().map(|line| Vec::from_iter(line.split(',')));
    let category = lines.next().unwrap().iter().position(|&name| name == "category").unwrap();
    let categories = BTreeMap::from_iter(lines.map(|cells| (cells[0], cells[category].to_uppercase())));
    let priced = group(&orders, |order| text(order, "order_id")).into_values().map(|copies| {
        with(copies[0].clone(), json!({ "category_upper": categories.get(text(copies[0], "product_id")) }))
    });
    recount.push(expect("priced_orders", &["order_id"], priced));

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
    recount.push(expect("matched_orders", &["order_id"], matched));
    recount.push(expect("unmatched_orders", &["order_id"], unmatched));
    recount
}
