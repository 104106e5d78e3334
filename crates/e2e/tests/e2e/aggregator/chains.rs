//! Watermarks travel down a chain of jobs, so a backlog loses nothing and gives what a live run gives.

use std::collections::BTreeMap;

use serde_json::json;
use tidemark_e2e::{Record, Sandbox, sandbox, wait_for_eq};

use super::{BASE, assert_nothing_late};

const CHAIN: &str = r#"
    trigger = "50ms"
    kafka.partitions = 3

    [stream.events]
    time = "timestamp"
    watermark = "5s"
    idle = "1h"
    fields = { timestamp = "timestamp", id = "int", user = "int" }

    [transform.clean]
    from = "events"
    dedupe = { on = ["id"], within = "1m" }

    [aggregate.middle]
    from = "clean"
    by = ["user"]
    select = { n = "count(*)" }

    [aggregate.last]
    from = "middle"
    window = { size = "10m" }
    select = { total = "sum(n)", parts = "count(*)" }

    [store.last]
    from = "last"
"#;

const LAST: &str = "SELECT toUnixTimestamp(window_start) - 1745157600, total, parts FROM last__rows FINAL \
                    WHERE is_final ORDER BY window_start";

#[derive(Clone, Copy)]
struct Event {
    id: i64,
    second: i64,
    user: i64,
    partition: i32,
}

fn send(sandbox: &Sandbox, events: &[Event]) {
    let record = |event: &Event| {
        Record::json(&json!({"timestamp": BASE + event.second, "id": event.id, "user": event.user}))
            .partition(event.partition)
    };
    sandbox.produce("events", events.iter().map(record));
}

/// One event on each partition, so far ahead that it closes everything before.
fn closing(partitions: i32) -> Vec<Event> {
    (0..partitions).map(|partition| Event { id: -1, second: 100_000, user: 0, partition }).collect()
}

/// What the last job makes of the middle one's rows, given as their starts and counts.
fn by_ten_minutes(parts: impl IntoIterator<Item = (i64, u64)>) -> String {
    let mut windows: BTreeMap<i64, (u64, u64)> = BTreeMap::new();
    for (start, count) in parts {
        let (total, parts) = windows.entry(start / 600 * 600).or_default();
        (*total, *parts) = (*total + count, *parts + 1);
    }
    let lines = windows.iter().map(|(start, (total, parts))| format!("{start}\t{total}\t{parts}"));
    lines.collect::<Vec<_>>().join("\n")
}

#[test]
fn a_lopsided_backlog_through_three_jobs_equals_a_recount() {
    let sandbox = sandbox!();
    let file = sandbox.pipeline_with(CHAIN, "aggregate.middle.window = { size = '1m' }");
    let busy = (0..100_000).map(|id| Event { id, second: id * 3600 / 100_000, user: id % 7, partition: 0 });
    let quiet =
        (0..60).map(|minute| Event { id: 100_000 + minute, second: minute * 60, user: 9, partition: 1 });
    let events: Vec<_> = busy.chain(quiet).collect();
    sandbox.create_topic("events", 2);
    send(&sandbox, &[&events[..], &closing(2)].concat());
    sandbox.up_until_end(&file);

    let mut minutes: BTreeMap<(i64, i64), u64> = BTreeMap::new();
    events.iter().for_each(|event| *minutes.entry((event.second / 60 * 60, event.user)).or_default() += 1);
    let expected = by_ten_minutes(minutes.into_iter().map(|((start, _), count)| (start, count)));
    assert_eq!(sandbox.clickhouse.query(LAST), expected);
    assert_nothing_late(&sandbox);
}

/// The start and size of each session. User 0 never pauses, so one session stays open throughout.
fn sessions(events: &[Event], gap: i64) -> Vec<(i64, u64)> {
    let mut events = events.to_vec();
    events.sort_by_key(|event| (event.user, event.second));
    let runs =
        events.chunk_by(|before, after| before.user == after.user && after.second - before.second <= gap);
    runs.map(|run| (run[0].second, run.len() as u64)).collect()
}

#[test]
fn a_replayed_backlog_gives_the_rows_of_the_live_run() {
    let (live, replayed) = (sandbox!(), sandbox!());
    let changes = "aggregate.middle.window = { gap = '20s' }";
    let event = |id: i64| {
        let mixed = id * id % 1009;
        let user = if id % 5 == 0 { 0 } else { 1 + mixed % 20 };
        Event { id, second: id + mixed % 5, user, partition: (mixed % 3) as i32 }
    };
    let events: Vec<_> = (0..1800).map(event).collect();
    let expected = by_ten_minutes(sessions(&events, 20));

    live.create_topic("events", 3);
    let mut up = live.up(&live.pipeline_with(CHAIN, changes));
    for (round, part) in (1..).zip(events.chunks(200)) {
        send(&live, part);
        wait_for_eq("the rows sent so far", f64::from(round * 200), || {
            up.metric("tidemark_rows_total", &[("job", "middle"), ("outcome", "used")])
        });
    }
    send(&live, &closing(3));
    live.clickhouse.wait_for(LAST, &expected);

    replayed.create_topic("events", 3);
    send(&replayed, &[&events[..], &closing(3)].concat());
    replayed.up_until_end(&replayed.pipeline_with(CHAIN, changes));
    assert_eq!(replayed.clickhouse.query(LAST), expected);

    let [live_rows, replayed_rows] = [&live, &replayed].map(|sandbox| {
        assert_nothing_late(sandbox);
        let finals = sandbox.read_json("middle").into_iter().filter(|row| row["is_final"] == true);
        let mut rows: Vec<_> = finals
            .map(|row| ["window_start", "window_end", "user", "n"].map(|name| row[name].to_string()))
            .collect();
        rows.sort();
        rows
    });
    assert_eq!(live_rows, replayed_rows);
}
