//! Each edit that `docs/changing-a-pipeline.md` allows without a reset, against a first run of the edited file.
//!
//! Rows that were final before the edit must stay as they were, and all others must be those of the first run.

use std::ops::Range;

use serde_json::{Value, json};
use tidemark_e2e::{Record, Sandbox, sandbox};

const START: i64 = 1_735_689_600;
/// The file is edited after this many minutes of events, and as many follow.
const MINUTES: i64 = 20;

/// The rows that are final when the file is edited.
const CLOSED_WINDOWS: &str = "window_start < '2025-01-01 00:19:00'";
const ENDED_WINDOWS: &str = "window_end < '2025-01-01 00:19:45'";
const EARLIER_EVENTS: &str = "time < '2025-01-01 00:20:00'";
const NONE: &str = "false";

/// In this text and in the jobs', `«old|new»` is an edit.
const STREAM: &str = r#"
trigger = "«200ms|50ms»"
kafka.partitions = 1
limits = { max_groups = «1000|2000», max_join_rows = «1000|2000», max_dedupe_keys = «1000|2000» }

[stream.events]
time = "time"
watermark = "«5s|30s»"
idle = "«30s|1h»"
fields = { id = "int", time = "timestamp", shop = "string", price = "decimal(2)«|?»", «unread = "int?"|other = "string?"» }
"#;

/// A job, whose stream is stored in a table of its name.
struct Case {
    section: &'static str,
    name: &'static str,
    settings: &'static str,
    were_final: &'static str,
}

const CASES: &[Case] = &[
    Case {
        section: "aggregate",
        name: "minutes",
        settings: r#"from = "events"
            window = { size = "«1m|60s»" }
            by = ["shop"]
            select = { orders = "count(*)", paid = "coalesce(sum(price), 0)" }"#,
        were_final: CLOSED_WINDOWS,
    },
    Case {
        section: "aggregate",
        name: "renamed",
        settings: r#"from = "events"
            topic = "«renamed|moved»"
            window = { size = "1m" }
            by = ["shop"]
            select = { «orders = "count(*)", paid = "sum(price)"|paid = "sum(price)", sales = "count(*)"», tax = "CAST(paid / «6|11» AS decimal(2))" }
            having = "count(*) > «0|3»""#,
        were_final: CLOSED_WINDOWS,
    },
    Case {
        section: "aggregate",
        name: "sliding",
        settings: r#"from = "events"
            window = { size = "5m", slide = "1m" }
            mode = "append"
            by = ["shop"]
            select = { mean = "round(avg(price), «1|3»)" }
            having = "count(*) > «20|10»""#,
        were_final: ENDED_WINDOWS,
    },
    Case {
        section: "aggregate",
        name: "sessions",
        settings: r#"from = "events"
            window = { gap = "90s" }
            by = ["id / 100 % 7 < 3 AS early", "shop"]
            select = { orders = "count(*)", points = "orders * «2|3»" }
            «|having = "orders > 1"»"#,
        were_final: ENDED_WINDOWS,
    },
    Case {
        section: "aggregate",
        name: "totals_added_having",
        settings: r#"from = "events"
            by = ["shop"]
            select = { paid = "sum(price)" }
            «|having = "paid > 500"»"#,
        were_final: NONE,
    },
    Case {
        section: "aggregate",
        name: "totals_removed_having",
        settings: r#"from = "events"
            by = ["shop"]
            select = { paid = "sum(price)" }
            «having = "paid > 500"|»"#,
        were_final: NONE,
    },
    Case {
        section: "aggregate",
        name: "totals_derived",
        settings: r#"from = "events"
            by = ["shop«| AS store»"]
            select = { paid = "sum(price)", tax = "CAST(paid / «6|11» AS decimal(2))"«|, net = "paid - tax"» }"#,
        were_final: NONE,
    },
    Case {
        section: "aggregate",
        name: "ranking",
        settings: r#"from = "events"
            where = "time < '2025-01-01 00:20:00'"
            mode = "complete"
            by = ["shop"]
            select = { paid = "sum(price)" }
            order_by = "paid «DESC|ASC»"
            limit = «1|2»"#,
        were_final: NONE,
    },
    Case {
        section: "transform",
        name: "plain",
        settings: r#"from = "events"
            topic = "«plain|elsewhere»"
            where = "shop <> '«a|b»'"
            select = { time = "time", id = "id", tax = "CAST(price / «6|11» AS decimal(2))"«|, shop = "shop"» }"#,
        were_final: EARLIER_EVENTS,
    },
    Case {
        section: "transform",
        name: "once",
        settings: r#"from = "events"
            select = { time = "time", id = "id", tax = "CAST(price / «6|11» AS decimal(2))" }
            dedupe = { on = ["id"], within = "1h" }"#,
        were_final: EARLIER_EVENTS,
    },
    Case {
        section: "join",
        name: "pairs",
        settings: r#"left = { from = "events", as = "«l|later»" }
            right = { from = "events", as = "«r|earlier»" }
            on = ["shop"]
            between = ["-30s", "-1s"]
            select = { time = "left.time", id = "«r|earlier».id", «change = "l.price - r.price"|change = "earlier.price - later.price", both = "earlier.price + later.price"» }"#,
        were_final: EARLIER_EVENTS,
    },
    Case {
        section: "detect",
        name: "alerts",
        settings: r#"emit = "«anomalies|all»"
            watch = [
              { from = "minutes", metric = "paid", method = "zscore", history = «15|9», threshold = «3|4»«|, incidents = true» },
              { from = "minutes", metric = "orders", method = "threshold", above = «5|9»«|, below = 1, missing = 0, forget = "10m"» },
              { from = "minutes", metric = "paid", threshold = «50|40»«|, incidents = false» },
            ]"#,
        were_final: CLOSED_WINDOWS,
    },
];

fn pipeline(is_edited: bool) -> String {
    let job = |Case { section, name, settings, .. }: &Case| {
        format!("[{section}.{name}]\n{settings}\n[store.{name}]\nfrom = '{name}'\n")
    };
    let new_job =
        "«|[aggregate.added]\nfrom = 'events'\nselect.rows = 'count(*)'\n[store.added]\nfrom = 'added'»";
    let text = format!("{STREAM}{}{new_job}", CASES.iter().map(job).collect::<String>());
    let pick = |part: &'_ str| match part.split_once('|') {
        Some((old, new)) => if is_edited { new } else { old }.to_owned(),
        None => part.to_owned(),
    };
    text.split(['«', '»']).map(pick).collect()
}

/// Shops `a` and `b` sell every ten seconds. Shop `c` sells less, and nothing after the edit.
fn events(minutes: Range<i64>) -> Vec<Record> {
    let mut events = Vec::new();
    let mut sell = |id: i64, second: i64, shop: &str, cents: Option<i64>| {
        let price = cents.map(|cents| format!("{}.{:02}", cents / 100, cents % 100));
        events.push(Record::json(&json!({ "id": id, "time": START + second, "shop": shop, "price": price })));
    };
    for second in (minutes.start * 60..minutes.end * 60).step_by(10) {
        let cents = if second / 60 == 25 { 90_000 } else { 900 + second * second % 97 };
        sell(second, second, "a", Some(cents));
        sell(second + 1, second, "b", Some(cents * 2));
        if second < MINUTES * 60 && second % 20 == 10 {
            sell(second + 2, second, "c", Some(115));
        }
        // Only the edited file takes these: a null price, and a row 25 seconds behind. The third repeats an id.
        if second == 22 * 60 + 20 {
            sell(second + 3, second, "a", None);
            sell(second + 4, second - 25, "a", Some(700));
            sell(0, second, "b", Some(300));
        }
    }
    events
}

fn rows(sandbox: &Sandbox, table: &str, condition: &str) -> Vec<Value> {
    sandbox.clickhouse.rows(&format!("SELECT * EXCEPT created_at FROM {table} WHERE {condition}"))
}

/// What differs between two sets of rows, in the columns of `found`. A column that a row lacks is null.
fn difference(found: &[Value], expected: &[Value]) -> Option<String> {
    let columns = found.first().or(expected.first())?.as_object()?;
    let [found, expected] = [found, expected].map(|rows| {
        let line = |row: &Value| columns.keys().map(|name| format!("{name}={} ", row[name])).collect();
        let mut lines: Vec<String> = rows.iter().map(line).collect();
        lines.sort();
        lines
    });
    let [extra, missing] = [(&found, &expected), (&expected, &found)]
        .map(|(these, those)| these.iter().filter(|row| !those.contains(row)).take(3).collect::<Vec<_>>());
    (found != expected)
        .then(|| format!("{} rows for {}; has {extra:#?}, lacks {missing:#?}", found.len(), expected.len()))
}

#[test]
fn after_an_edit_that_needs_no_reset_each_table_is_what_a_first_run_gives() {
    let (edited, fresh) = (sandbox!(), sandbox!());
    let run = |sandbox: &Sandbox, is_edited: bool, minutes: Range<i64>| {
        sandbox.produce("events", events(minutes));
        sandbox.up_until_end(&sandbox.pipeline(&pipeline(is_edited)));
    };
    [&edited, &fresh].iter().for_each(|sandbox| sandbox.create_topic("events", 1));
    run(&edited, false, 0..MINUTES);
    let mut before: Vec<_> = CASES.iter().map(|case| rows(&edited, case.name, case.were_final)).collect();
    // A renamed column keeps its values.
    for (_, rows) in CASES.iter().zip(&mut before).filter(|(case, _)| case.name == "renamed") {
        rows.iter_mut().for_each(|row| row["sales"] = row["orders"].clone());
    }
    run(&edited, true, MINUTES..2 * MINUTES);
    run(&fresh, true, 0..2 * MINUTES);

    let mut faults = Vec::new();
    let tables = CASES.iter().map(|case| (case.name, case.were_final)).zip(before);
    for ((table, were_final), before) in tables.chain([(("added", NONE), Vec::new())]) {
        let others = format!("NOT ({were_final})");
        let expected = rows(&fresh, table, &others);
        assert!(!expected.is_empty() && before.is_empty() == (were_final == NONE), "{table} tests nothing");
        let kept = difference(&rows(&edited, table, were_final), &before);
        faults.extend(kept.map(|what| format!("{table}, of the rows that were final: {what}")));
        let redone = difference(&rows(&edited, table, &others), &expected);
        faults.extend(redone.map(|what| format!("{table}, against a first run: {what}")));
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    assert_eq!([edited.read("dead_letters").len(), edited.read("late_events").len()], [0, 0]);
}
