//! The page and its downloads do not mislead: not about being live, not by rounding, and not by a silent cut.

use serde_json::json;
use tidemark_e2e::{Proxy, Record, Sandbox, Weather, now_ms, sandbox, wait_for, wait_for_eq, wait_until};

use super::browser::Browser;
use super::{MINUTE, start_api};

const PIPELINE: &str = "
kafka.partitions = 1
[stream.events]
time = 'time'
watermark = '1s'
fields = { time = 'timestamp', id = 'int', paid = 'decimal(6)' }
[transform.paid]
from = 'events'
where = 'paid > 0'
[aggregate.sums]
from = 'paid'
window = { size = '1m' }
by = ['id']
select = { revenue = 'sum(paid)' }
[store.sums]
from = 'sums'
[export.screen]
from = 'events'
to = 'console'
[store.dead_letters]
from = 'dead_letters'
";

fn event(time: i64, id: i64, paid: &str) -> Record {
    Record::new(format!(r#"{{"time":{time},"id":{id},"paid":{paid}}}"#))
}

/// Sends events that are `age` old until the status reads `wanted`.
#[track_caller]
fn send_until(sandbox: &Sandbox, age: i64, browser: &Browser, wanted: &str) {
    wait_for_eq("the status", [wanted], || {
        sandbox.produce("events", [event(now_ms() - age, 1, "1")]);
        browser.texts("#status")
    });
}

/// Waits for the page to give these words, and the figures' age as the whole minutes since `time`.
#[track_caller]
fn wait_for_age(browser: &Browser, words: &str, time: i64) {
    wait_for(words, || {
        let text = browser.texts("#freshness").concat();
        let expected = format!("{words} The figures are {} min old", (now_ms() - time) / MINUTE);
        text.starts_with(&expected).then_some(()).ok_or(text)
    });
}

#[test]
fn live_means_that_the_jobs_run_and_the_figures_are_fresh() {
    let sandbox = sandbox!();
    let Some(browser) = Browser::start() else { return };
    let (file, old) = (sandbox.pipeline(PIPELINE), now_ms() - 40 * MINUTE);
    let proxy = Proxy::to(&sandbox.clickhouse.url);
    let by_proxy = sandbox.pipeline_with(PIPELINE, &format!("clickhouse.url = '{}'", proxy.url()));
    sandbox.create_topic("events", 1);
    sandbox.produce("events", [event(old, 1, "1")]);
    sandbox.up_until_end(&file);
    let _others = [sandbox.service("transformer", &file), sandbox.service("clickhouse-sink", &by_proxy)];
    let mut exporter = sandbox.service("exporter", &file);
    let mut api = start_api(&sandbox, &file, &[]);
    api.wait_ready();
    browser.open(&format!("http://{}/", api.address));
    wait_for_age(&browser, "sums is not running.", old);
    assert_eq!(browser.texts("#status"), ["Not live"]);
    assert_eq!(browser.texts(".node.stopped small"), ["aggregate · not running"]);

    let mut aggregator = sandbox.service("aggregator", &file);
    wait_for_age(&browser, "No new events are arriving.", old);
    assert_eq!(browser.texts("#status"), ["No new events"]);

    // These are nearly too old already, which spares the test most of a minute once they stop.
    send_until(&sandbox, 45_000, &browser, "Live");
    assert_eq!(browser.texts("#freshness"), [""]);
    browser.wait_for_texts("#status", &["No new events"]);

    // The store runs, but cannot write.
    send_until(&sandbox, 0, &browser, "Live");
    proxy.set(Weather::Cut);
    send_until(&sandbox, 0, &browser, "Behind");
    browser.wait_for_words("#freshness", "store.sums is behind. The figures are ");
    proxy.set(Weather::Clear);
    send_until(&sandbox, 0, &browser, "Live");

    exporter.terminate().assert_success();
    send_until(&sandbox, 0, &browser, "Not live");
    browser.wait_for_words("#freshness", "export.screen is not running. The figures below are not affected.");
    aggregator.kill();
    browser.wait_for_words("#freshness", "sums and export.screen are not running. The figures are ");
    assert_eq!(json!(browser.errors()), json!([]));
}

#[test]
fn long_numbers_keep_every_digit_and_a_file_is_whole_or_refused() {
    const FIRST_ID: i64 = 912_345_678_901_234_561;
    const ROWS: &str = "[data-dimension=id] tbody";
    let sandbox = sandbox!();
    let Some(browser) = Browser::start() else { return };
    let (file, time) = (sandbox.pipeline(PIPELINE), now_ms() - 5 * MINUTE);
    sandbox.create_topic("events", 1);
    let large = ["900000000000.010001", "900000000000.020001", "900000000000.030001"];
    sandbox.produce("events", (FIRST_ID..).zip(large).map(|(id, paid)| event(time, id, paid)));
    sandbox.produce("events", (0..120).map(|id| event(time, id, "0.000001")));
    sandbox.produce("events", (0..1001).map(|_| Record::new("no JSON")));
    sandbox.up_until_end(&file);
    let mut api = start_api(&sandbox, &file, &[]);
    api.wait_ready();
    browser.open(&format!("http://{}/", api.address));

    let ids = [2, 1, 0].map(|n| (FIRST_ID + n).to_string());
    wait_for_eq("the ids", &ids[..], || {
        browser.texts(&format!("{ROWS} a")).into_iter().take(3).collect::<Vec<_>>()
    });
    browser.click("[data-dimension=id] button", "CSV");
    let download = browser.downloads().join("sums-breakdown.csv");
    wait_until("the download", || {
        std::fs::read_to_string(&download).is_ok_and(|csv| csv.lines().count() == 124)
    });
    browser.click(&format!("{ROWS} a"), &ids[1]);
    browser.wait_for_texts(".chip span", &[&ids[1]]);
    browser.wait_for_texts("#tiles strong", &["$900,000,000,000.02"]);
    assert_eq!(browser.eval("document.querySelector('#tiles strong').title"), large[1]);

    let mut lines = |route: &str| {
        let (status, body) = api.get(&format!("/api/v1/{route}format=csv"));
        if status == 200 { Ok(body.lines().count() - 1) } else { Err((status, body)) }
    };
    assert_eq!(lines("datasets/sums/breakdown?by=id&"), Ok(123));
    assert_eq!(lines("datasets/sums/breakdown?by=id&limit=5&"), Ok(5));
    assert_eq!(lines("dead-letters?job=paid&limit=1000&"), Ok(1000));
    let (status, reason) = lines("dead-letters?job=paid&").unwrap_err();
    assert!(status == 400 && reason.contains("more than 1000 rows"), "{status} {reason}");
}
