//! Both ends of the range of times, in each destination's columns and in the names of folders.

use std::fs;

use serde_json::{Value, json};
use tidemark_e2e::{Record, json_lines, sandbox};

use super::export_all;
use crate::outside::{Postgres, Python};

/// An event time, which cannot be far ahead of the clock, and another time. The last row's is out of range.
const TIMES: [[&str; 2]; 4] = [
    ["1900-01-01 00:00:00", "2299-12-31 23:59:59.999999"],
    ["1969-12-31 23:59:59.999999", "1900-01-01 00:00:00"],
    ["2100-12-31 23:59:59.999999", "1969-12-31 23:59:59.999999"],
    ["1970-01-01 00:00:00", "2300-01-01 00:00:00"],
];

/// In microseconds, however the reader spells it.
fn instant(time: &Value) -> i64 {
    time.as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_microsecond()
}

#[test]
fn the_first_and_the_last_time_arrive_unchanged() {
    let sandbox = sandbox!();
    let (Some(python), Some(postgres)) = (Python::fetch(), Postgres::start()) else { return };
    let mut text = format!(
        "stream.events = {{ time = 'at', max_future = '36000d', fields = {{ n = 'int', at = 'timestamp', far = 'timestamp' }} }}
         export.times = {{ from = 'events', to = 'postgres', url = '{}' }}
         export.delta = {{ from = 'events', to = 'delta', path = 'out/delta_t', partition_by = 'hour' }}
         export.parquet = {{ from = 'events', to = 'files', path = 'out/parquet_t', partition_by = 'hour' }}\n",
        postgres.url()
    );
    text += "export.jsonl = { from = 'events', to = 'files', format = 'jsonl', path = 'lines', partition_by = 'hour' }";
    sandbox.create_topic("events", 1);
    let event = |(n, [at, far]): (i64, [&str; 2])| Record::json(&json!({ "n": n, "at": at, "far": far }));
    sandbox.produce("events", (0..).zip(TIMES).map(event));
    export_all(&sandbox, &sandbox.pipeline(&text)).assert_success();

    let mut in_files = python.run("tables", sandbox.path("out"));
    for [at, _] in &TIMES[..3] {
        let folder = sandbox.path(&format!("lines/date={}/hour={}", &at[..10], &at[11..13]));
        let files =
            fs::read_dir(folder).unwrap().map(|file| fs::read_to_string(file.unwrap().path()).unwrap());
        in_files.extend(json_lines(&files.collect::<String>()));
    }
    let in_postgres = json_lines(&postgres.query("SELECT to_jsonb(times) FROM times"));
    assert_eq!((in_files.len(), in_postgres.len()), (9, 3));
    assert_eq!(sandbox.read("dead_letters").len(), 4);
    for row in in_files.iter().chain(&in_postgres) {
        let times = TIMES[row["n"].as_u64().unwrap() as usize];
        assert_eq!(
            [instant(&row["at"]), instant(&row["far"])],
            times.map(|time| instant(&json!(format!("{time}Z")))),
            "{row}"
        );
        if !row["table"].is_null() {
            assert_eq!(
                format!("{} {:02}", row["date"].as_str().unwrap(), row["hour"].as_i64().unwrap()),
                times[0][..13],
                "{row}"
            );
        }
    }
}
