//! `tidemark init` on logs, batches, exports, Avro and a registry's topics, and what `run` refuses.

use serde_json::{Value, json};
use tidemark_e2e::{Process, command, sandbox};

use super::every_format::{events, whole_avro};
use super::{Producers, reasons};
use crate::init::init_and_run;

fn total(rows: &[Value], column: &str) -> f64 {
    rows.iter().map(|row| row[column].as_f64().unwrap()).sum()
}

fn lines(count: usize, line: impl Fn(usize) -> String) -> String {
    (0..count).map(|n| line(n) + "\n").collect()
}

#[test]
fn access_logs_are_read_whole() {
    let log = lines(30, |n| {
        format!(
            r#"10.0.0.{n} - - [17/May/2015:10:{n:02}:03 +0000] "GET /p?a={n},b HTTP/1.1" 200 {n} "-" "Mozilla/5.0 (X11; Linux) (KHTML, like Gecko)""#
        )
    });
    let (file, rows) = init_and_run("access.log", &log);
    assert_eq!(file["stream"]["events"]["pattern"].as_str(), Some("combined"));
    assert_eq!(
        (total(&rows, "event_count"), &rows[0]["window_start"]),
        (30.0, &json!("2015-05-17T10:00:00.000Z"))
    );

    let entries = lines(30, |n| {
        format!("2019-12-04\t21:{n:02}:31\tLAX1\t392\t192.0.2.{n}\t200\t-\tMozilla/5.0%20(X11)\t0.001")
    });
    let header = "#Version: 1.0\n#Fields: date time x-edge-location sc-bytes c-ip sc-status cs(Referer) cs(User-Agent) time-taken\n";
    let (_, rows) = init_and_run("E2.2019-12-04-21.log", format!("{header}{entries}"));
    assert_eq!(
        (total(&rows, "event_count"), &rows[29]["window_start"]),
        (30.0, &json!("2019-12-04T21:29:00.000Z"))
    );
}

#[test]
fn an_export_gets_its_own_time_and_no_sums_of_versions_or_groups_of_markup() {
    let rows = lines(20, |n| {
        let (version, html) = (["2.10", "2.9"][n % 2], ["<b>a</b>", "<i>b</i>"][n % 2]);
        format!(
            "2025-05-01 00:00:{n:02},2025-04-20 14:0{}:00,{version},{},{html},{}",
            n % 3,
            ["3.1", "3.10"][n % 2],
            ["ios", "web"][n % 2]
        )
    });
    let (file, _) = init_and_run(
        "export.csv",
        format!("_synced_at,timestamp,app_version,agent,creative,platform\n{rows}"),
    );
    let (stream, totals) = (&file["stream"]["events"], &file["aggregate"]["totals"]);
    assert_eq!(stream["time"].as_str(), Some("timestamp"));
    assert_eq!(["app_version", "agent"].map(|name| stream["fields"][name].as_str()), [Some("string"); 2]);
    assert_eq!(totals["select"].as_table().unwrap().len(), 1);
    assert!(!totals["by"].to_string().contains("creative"));
}

#[test]
fn nested_bids_batches_and_connects_wrapper_are_found() {
    let response = |n: usize| json!({ "id": format!("a{n}"), "seatbid": [{ "seat": "s", "bid": [{ "price": 1.25 }, { "price": 2 }] }] });
    let (file, rows) = init_and_run("bids.jsonl", lines(4, |n| response(n).to_string()));
    assert_eq!(file["stream"]["events"]["each"].as_str(), Some("seatbid[*].bid[*]"));
    assert_eq!(total(&rows, "total_seatbid_bid_price"), 13.0);

    let event = json!({ "timestamp": "2025-04-20T14:32:55Z", "price": 1.5, "items": [{ "price": 1 }, { "price": 0.5 }] });
    let (_, rows) =
        init_and_run("batches.jsonl", lines(3, |_| json!({ "batch": [event, event] }).to_string()));
    assert_eq!(total(&rows, "total_batch_price"), 9.0);

    let decimal = json!({ "field": "fee", "type": "bytes", "name": "org.apache.kafka.connect.data.Decimal", "parameters": { "scale": "2" } });
    let wrapped =
        json!({ "schema": { "type": "struct", "fields": [decimal] }, "payload": { "fee": "BOI=" } });
    assert_eq!(total(&init_and_run("rows.jsonl", lines(2, |_| wrapped.to_string())).1, "total_fee"), 25.0);
}

#[test]
fn avro_gives_a_working_file_from_a_container_a_registry_or_a_schema_file() {
    let sandbox = sandbox!();
    let Some(producers) = Producers::fetch(&sandbox) else { return };
    let paid: f64 =
        events().iter().map(|event| event["price"].as_str().unwrap().parse::<f64>().unwrap()).sum();
    let order = json!({ "format": "AVRO", "schema": whole_avro(), "events": events() });
    producers.run(crate::shipped::with(
        order.clone(),
        json!({ "codec": "deflate", "path": sandbox.path("events.avro") }),
    ));
    let (file, rows) = init_and_run("events.avro", std::fs::read(sandbox.path("events.avro")).unwrap());
    assert_eq!(file["stream"]["events"]["fields"]["price"].as_str(), Some("decimal(4)"));
    assert!((total(&rows, "total_price") - paid).abs() < 1e-6);

    let written = producers.write("framed", order);
    let schema = sandbox.write("event.avsc", whole_avro());
    for (topic, flag, value) in
        [("framed", "--registry", tidemark_e2e::registry()), ("bare", "--schema", schema.to_str().unwrap())]
    {
        let sandbox = sandbox!();
        sandbox.create_topic(topic, 1);
        sandbox.produce(
            topic,
            written.iter().map(|event| if topic == "bare" { &event.bare } else { &event.prefixed }.clone()),
        );
        let mut init = command("tidemark");
        init.args(["init", &sandbox.topic(topic), "--brokers", &sandbox.kafka.brokers]);
        Process::run(&mut init).assert_code(1).assert_logged(if topic == "bare" { "--" } else { flag });
        let text = Process::run(init.args([flag, value])).assert_success().stdout;
        let changes = format!("stream.events = {{ topic = '{topic}', watermark = '1h' }}");
        sandbox.up_until_end(&sandbox.pipeline_with(&text, &changes));
        assert_eq!(
            sandbox.clickhouse.query("SELECT sum(event_count) FROM totals").trim(),
            events().len().to_string()
        );
        assert_eq!(reasons(&sandbox), [""; 0]);
    }
}

#[test]
fn a_window_over_a_file_needs_the_streams_own_time() {
    let sandbox = sandbox!();
    sandbox.write("in.csv", "day,n\n2015-05-17,1\n");
    let text = "[stream.hits]\nfields = { day = 'string', n = 'int' }\n[transform.timed]\nfrom = 'hits'\nderive.parsed = 'to_timestamp(day)'\n\
        [aggregate.days]\nfrom = 'timed'\nwindow.size = '1d'\nselect.hits = 'sum(n)'";
    let run = |file| Process::run(sandbox.tidemark("run", file).args(["--input", "in.csv"]));
    let (plain, timed) = (
        sandbox.pipeline(text),
        "stream.hits = { time = 'at', fields.at = { type = 'timestamp', expr = 'to_timestamp(day)' } }",
    );
    run(&plain).assert_code(2).assert_logged("`time`").assert_logged("expr =");
    assert!(run(&sandbox.pipeline_with(text, timed)).assert_success().stdout.contains("2015-05-18"));
}
