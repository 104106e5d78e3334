//! Money, weeks and the ends of time in each kind of job, and a look-up file that is replaced under a running one.

use std::fs::{self, File};
use std::time::{Duration, SystemTime};

use serde_json::{Value, json};
use tempfile::TempDir;
use tidemark_e2e::{Finished, Process, Record, command, json_lines, sandbox, wait_for};

/// Runs a command on a pipeline file, beside the file `events.csv`.
fn tidemark(pipeline: &str, events: &str, arguments: &str) -> (TempDir, Finished) {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("p.toml"), format!("name = 'p'\n{pipeline}")).unwrap();
    fs::write(folder.path().join("events.csv"), events).unwrap();
    let finished = Process::run(command("tidemark").args(arguments.split(' ')).current_dir(folder.path()));
    (folder, finished.assert_success())
}

/// Gives each job's rows.
fn run(pipeline: &str, events: &str) -> impl Fn(&str) -> Vec<Value> + use<> {
    let (folder, _) = tidemark(pipeline, events, "run p.toml --input events.csv --output out");
    move |job| json_lines(&fs::read_to_string(folder.path().join(format!("out/{job}.jsonl"))).unwrap())
}

const PRICES: &str = r#"
[stream.events]
time = "time"
fields = { time = "timestamp", id = "int", a = "decimal(2)" }

[transform.derived]
from = "events"
derive = { net = "a / 1.2", tax = "CAST(a - net AS decimal(2))", fee = "round(a / 100 * 15, 2)" }

[transform.filtered]
from = "events"
where = "(a - a / 1.2) * 6 = a AND floor(a / 0.07 * 7) = id"

[join.joined]
left = { from = "events", as = "l" }
right = { from = "events", as = "r" }
on = ["id"]
between = ["0s", "0s"]
select = { id = "l.id", net = "r.a / 1.2", tax = "(l.a - net)::decimal(2)", fee = "round(r.a / 100 * 15, 2)" }

[aggregate.inside]
from = "events"
by = ["id"]
select = { tax = "sum(CAST(a - a / 1.2 AS decimal(2)))", fee = "max(round(a / 100 * 15, 2))" }

[transform.thirds]
from = "events"
explode = { part = "'[1,0,0]'" }
select = { id = "id", a = "a * part::int" }

[aggregate.outside]
from = "thirds"
by = ["id"]
select = { third = "avg(a)", tax = "CAST(third / 2 AS decimal(2))", fee = "round(avg(a) * 0.45, 2)" }
having = "third * 3 = sum(a) AND ceil(avg(a) * 300) = id"
"#;

#[test]
fn the_tax_in_each_price_is_right_to_the_cent_in_each_kind_of_job() {
    let lines =
        (1..=2000).map(|cents| format!("2025-01-01T00:00:00Z,{cents},{}.{:02}\n", cents / 100, cents % 100));
    let rows = run(PRICES, &format!("time,id,a\n{}", lines.collect::<String>()));
    let is_wrong = |row: &&Value| {
        let cents = row["id"].as_i64().unwrap();
        // A sixth and 15%, with half a cent rounded up.
        let expected = [(cents + 3) / 6, (cents * 15 + 50) / 100].map(|cents| Some(cents as f64 / 100.0));
        row.get("tax").is_some() && [row["tax"].as_f64(), row["fee"].as_f64()] != expected
    };
    let jobs = ["derived", "filtered", "joined", "inside", "outside"];
    let found = jobs.map(|job| (job, rows(job).len(), rows(job).iter().filter(is_wrong).count()));
    assert_eq!(found, jobs.map(|job| (job, 2000, 0)), "each job, its rows, and how many are wrong");
}

#[test]
fn a_mean_is_exact_when_its_sum_is_beyond_128_bits() {
    let pipeline = "stream.events.fields = { a = 'decimal(2)' }
        aggregate.a = { from = 'events', select.mean = 'avg(a)::decimal(2)::string' }";
    let lines = ["99", "99", "98", "98"].map(|cents| format!("{}.{cents}\n", "9".repeat(36)));
    let rows = run(pipeline, &format!("a\n{}", lines.concat()));
    assert_eq!(rows("a")[0]["mean"], format!("{}.99", "9".repeat(36)));
}

fn check_aggregate(settings: &str) -> Finished {
    let stream = "stream.events = { time = 'time', fields = { time = 'timestamp', a = 'decimal(2)' } }";
    tidemark(&format!("{stream}\n[aggregate.sums]\nfrom = 'events'\n{settings}"), "", "check p.toml").1
}

#[test]
fn check_warns_of_rounding_an_aggregate_of_quotients() {
    let warning = "`net` of `sums` rounds an aggregate of quotients";
    check_aggregate("select = { raw = 'sum(a / 1.2)', net = 'round(raw, 2)' }").assert_logged(warning);
    let exact = "select = { raw = 'sum(a / 1.2)', net = 'round(sum(a) / 1.2, 2)' }";
    assert_eq!(check_aggregate(exact).log, "");
}

#[test]
fn check_names_the_day_on_which_weeks_start_and_its_offset_gives_monday() {
    let settings = |window: &str| format!("window = {window}\nselect.rows = 'count(*)'");
    let check = |window: &str| check_aggregate(&settings(window));
    for (window, start) in [
        ("'1 week'", "Thursday at 00:00 UTC; for Monday, give the window offset = \"4d\""),
        ("{ size = '336h' }", "Thursday at 00:00 UTC; for Monday, give the window offset = \"4d\""),
        (
            "{ size = '30d', slide = '7d', timezone = 'Asia/Seoul' }",
            "Thursday at 00:00 Asia/Seoul; for Monday",
        ),
    ] {
        assert!(check(window).assert_logged(start).stdout.contains(start), "{window}");
    }
    for (window, start) in [
        ("{ size = '1w', offset = '4d' }", "windows start on Monday at 00:00 UTC\n"),
        ("{ size = '2w', offset = '-3d', timezone = 'Europe/Berlin' }", "Monday at 00:00 Europe/Berlin\n"),
        (
            "{ size = '1w', offset = '-90m' }",
            "Wednesday at 22:30 UTC; for Monday, give the window offset = \"7110m\"",
        ),
    ] {
        let checked = check(window);
        assert!(checked.stdout.contains(start) && checked.log.is_empty(), "{checked:?}");
    }
    for window in ["'1d'", "{ size = '1w', slide = '1d' }", "{ gap = '1w' }"] {
        assert!(!check(window).stdout.contains("windows start"), "{window}");
    }

    let rows = run(
        "stream.events = { time = 'time', fields = { time = 'timestamp' } }
        aggregate.plain = { from = 'events', window = '1w', select.rows = 'count(*)' }
        aggregate.utc = { from = 'events', window = { size = '1w', offset = '4d' }, select.rows = 'count(*)' }
        aggregate.seoul = { from = 'events', window = { size = '1w', offset = '4d', timezone = 'Asia/Seoul' }, select.rows = 'count(*)' }",
        "time\n2025-04-19T12:00:00Z\n",
    );
    // 14 April 2025 was a Monday.
    let starts = ["2025-04-17T00:00:00.000Z", "2025-04-14T00:00:00.000Z", "2025-04-13T15:00:00.000Z"];
    assert_eq!(["plain", "utc", "seoul"].map(|job| rows(job)[0]["window_start"].clone()), starts);
}

const CENTURIES: &str = r#"
[stream.events]
time = "time"
watermark = "36525d"
max_future = "36525d"
idle = "36525d"
fields = { time = "timestamp", n = "int" }

[transform.once]
from = "events"
dedupe = { on = ["n"], within = "36525d" }

[aggregate.fixed]
from = "once"
window = { size = "36525d", offset = "-25567d" }
select.rows = "count(*)"

[aggregate.local]
from = "once"
window = { size = "36525d", offset = "36525d", timezone = "UTC" }
select.rows = "count(*)"

[aggregate.sessions]
from = "once"
window = { gap = "36525d" }
select.rows = "count(*)"

[join.pairs]
left = { from = "once", as = "l" }
right = { from = "once", as = "r" }
on = ["n"]
between = ["-36525d", "36525d"]
kind = "full"

[detect.alerts]
emit = "all"
watch = [{ from = "fixed", metric = "rows", method = "threshold", above = 9, missing = 0 }]

[transform.beyond]
from = "events"
select.later = "time + n * INTERVAL '1 week'"
"#;

#[test]
fn the_longest_durations_work_on_times_centuries_apart() {
    let events = format!("time,n\n1900-01-01T00:00:00Z,{}\n2120-01-01T00:00:00Z,{}\n", i64::MIN, i64::MAX);
    let rows = run(CENTURIES, &events);
    let days = |job: &str, column: &str| -> Vec<String> {
        rows(job).iter().map(|row| row[column].as_str().unwrap()[..10].to_owned()).collect()
    };
    assert_eq!(days("fixed", "window_start"), ["1900-01-01", "2100-01-02"]);
    assert_eq!(days("local", "window_start"), ["1869-12-31", "2070-01-01"]);
    assert_eq!(days("sessions", "window_end"), ["2000-01-02", "2220-01-02"]);
    assert_eq!(days("alerts", "window_start"), ["1900-01-01", "2000-01-02", "2100-01-02"]);
    assert_eq!([rows("pairs").len(), rows("beyond").len(), rows("dead_letters").len()], [2, 0, 2]);
}

#[test]
fn a_replaced_look_up_file_serves_the_next_row_whatever_its_date_unless_it_has_no_rows() {
    let sandbox = sandbox!();
    let replace = |text: &str, date: SystemTime| {
        let path = sandbox.write("prices.csv", text);
        File::options().write(true).open(path).unwrap().set_modified(date).unwrap();
    };
    let (hour, today) = (Duration::from_secs(3600), SystemTime::now());
    replace("id,price\n1,1\n", today);
    let file = sandbox.pipeline(
        "kafka.partitions = 1
        stream.events.fields = { id = 'int' }
        table.prices = { path = 'prices.csv', key = 'id', fields = { id = 'int', price = 'int' } }
        transform.priced = { from = 'events', lookup = { table = 'prices', on = 'id' } }",
    );
    sandbox.create_topic("events", 1);
    sandbox.create_topic("priced", 1);
    let _up = sandbox.up(&file);
    let prices = |count: usize| {
        sandbox.produce("events", [Record::json(&json!({ "id": 1 }))]);
        wait_for("the next row", || match sandbox.read_json("priced") {
            rows if rows.len() == count => Ok(Value::from_iter(rows.iter().map(|row| row["price"].clone()))),
            rows => Err(format!("there are {} rows", rows.len())),
        })
    };
    let mut found = prices(1);
    let versions = [
        ("1,2\n", today + hour),
        ("1,3\n", today - hour),
        ("1,4\n", today - hour),
        ("", today),
        ("1,5\n", today),
    ];
    for (count, (rows, date)) in (2..).zip(versions) {
        replace(&format!("id,price\n{rows}"), date);
        // A file has to lie still for a second.
        std::thread::sleep(Duration::from_millis(1200));
        found = prices(count);
    }
    assert_eq!(found, json!([1, 2, 3, 4, 4, 5]));
}
