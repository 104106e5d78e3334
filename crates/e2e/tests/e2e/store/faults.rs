//! Totals stay exact whatever happens between the sink and the server.

use std::path::PathBuf;

use tidemark_e2e::{PrivateClickHouse, Proxy, Sandbox, Service, Weather, sandbox, wait_for_eq, wait_until};

use super::{COUNT_AND_SUM, SALES, TOTALS, sale, sell, with_sales_topic};

const SHORT_SESSION: &str = r#"
    [kafka.properties]
    "session.timeout.ms" = "3000"
    "heartbeat.interval.ms" = "300"
    "max.poll.interval.ms" = "3000"
"#;

fn through(sandbox: &Sandbox, url: &str, changes: &str) -> PathBuf {
    sandbox.pipeline_with(SALES, &format!("clickhouse.url = '{url}'\n{changes}"))
}

/// A sink that has stored one sale of 1, in a table whose repeats no merge will hide.
fn working_sink(sandbox: &Sandbox, proxy: &Proxy) -> Service {
    let sink = sandbox.service("clickhouse-sink", &through(sandbox, &proxy.url(), ""));
    sell(sandbox, 1..2);
    sandbox.clickhouse.wait_for(COUNT_AND_SUM, "1\t1");
    sandbox.clickhouse.query("SYSTEM STOP MERGES sales__rows");
    sink
}

/// Returns once the server has stored an insert that the sink has heard nothing of.
fn lose_an_answer(sandbox: &Sandbox, proxy: &Proxy, sink: &mut Service) {
    wait_for_eq("the first commit", 1.0, || sink.metric("tidemark_rows_total", &[("outcome", "used")]));
    proxy.set(Weather::LoseAnswers);
    sell(sandbox, 2..3);
    sandbox.clickhouse.wait_for(COUNT_AND_SUM, "2\t3");
    wait_until("the lost answer", || proxy.answers_lost() > 0);
}

fn assert_sent_twice_and_seen_once(sandbox: &Sandbox) {
    sandbox.clickhouse.wait_for(COUNT_AND_SUM, "3\t6");
    assert_eq!(sandbox.clickhouse.query("SELECT count() FROM sales__rows WHERE amount = 2"), "2");
}

#[test]
fn a_sink_killed_between_insert_and_commit_doubles_nothing() {
    let sandbox = with_sales_topic(sandbox!());
    let proxy = Proxy::to(&sandbox.clickhouse.url);
    let mut first = working_sink(&sandbox, &proxy);
    lose_an_answer(&sandbox, &proxy, &mut first);
    first.kill();
    sell(&sandbox, 3..4);
    let _second = sandbox.service("clickhouse-sink", &sandbox.pipeline(SALES));
    assert_sent_twice_and_seen_once(&sandbox);
}

#[test]
fn an_insert_whose_answer_is_lost_counts_once() {
    let sandbox = with_sales_topic(sandbox!());
    let proxy = Proxy::to(&sandbox.clickhouse.url);
    let mut sink = working_sink(&sandbox, &proxy);
    lose_an_answer(&sandbox, &proxy, &mut sink);
    proxy.set(Weather::Clear);
    sell(&sandbox, 3..4);
    assert_sent_twice_and_seen_once(&sandbox);
}

#[test]
fn a_frozen_copy_that_wakes_cannot_put_back_an_old_total() {
    let sandbox = with_sales_topic(sandbox!());
    let proxy = Proxy::to(&sandbox.clickhouse.url);
    let copy = |url: &str, name: &str| {
        let file = through(&sandbox, url, &format!("{TOTALS}{SHORT_SESSION}"));
        let mut command = sandbox.service_command("clickhouse-sink", &file);
        Service::spawn(command.args(["--job", "store.totals", "--instance", name]))
    };
    let total = "SELECT sum(sales), sum(amount) FROM totals";
    let _aggregator = sandbox.service("aggregator", &sandbox.pipeline_with(SALES, TOTALS));
    let mut first = copy(&proxy.url(), "first");
    sell(&sandbox, 1..2);
    sandbox.clickhouse.wait_for(total, "1\t1");
    wait_for_eq("the first commit", 1.0, || first.metric("tidemark_rows_total", &[("outcome", "used")]));

    // It freezes with the total of two sales in its hands.
    proxy.set(Weather::Cut);
    sell(&sandbox, 2..3);
    wait_until("a failed insert", || first.metric("tidemark_retries_total", &[]) > 0.0);
    first.signal(libc::SIGSTOP);
    let mut second = copy(&sandbox.clickhouse.url, "second");
    sell(&sandbox, 3..4);
    sandbox.clickhouse.wait_for(total, "3\t6");

    proxy.set(Weather::Clear);
    first.signal(libc::SIGCONT);
    first.wait_ready();
    assert_eq!(sandbox.clickhouse.query(total), "3\t6");
    second.terminate().assert_success();
    sell(&sandbox, 4..5);
    sandbox.clickhouse.wait_for(total, "4\t10");
}

#[test]
fn too_many_parts_make_it_back_off_and_send_larger_batches() {
    let sandbox = with_sales_topic(sandbox!());
    let proxy = Proxy::to(&sandbox.clickhouse.url);
    let mut sink = working_sink(&sandbox, &proxy);
    let database = &sandbox.clickhouse;
    database.query("ALTER TABLE sales__rows MODIFY SETTING parts_to_throw_insert = 3");
    let mut next = 2;
    let mut trickle = || {
        sell(&sandbox, next..next + 1);
        next += 1;
    };
    wait_until("a refused insert", || {
        trickle();
        sink.get("/readyz").1.contains("Too many parts")
    });
    (0..10).for_each(|_| trickle());
    wait_until("more retries", || sink.metric("tidemark_retries_total", &[]) >= 3.0);

    database.query("SYSTEM START MERGES sales__rows");
    wait_for_eq("every sale", format!("{}\t{}", next - 1, (1..next).sum::<u32>()), || {
        database.query("OPTIMIZE TABLE sales__rows");
        database.query(COUNT_AND_SUM)
    });
    let inserts = format!("SELECT uniqExact(created_at) FROM sales WHERE amount >= {}", next - 10);
    assert!(database.query(&inserts).parse::<u32>().unwrap() <= 3, "the last ten went one by one");
}

#[test]
fn one_batch_may_span_more_than_a_hundred_partitions() {
    let sandbox = with_sales_topic(sandbox!());
    let month = |n: u32| format!("{}-{:02}-01T00:00:00Z", 2010 + n / 12, n % 12 + 1);
    sandbox.produce("sales", (0..130).map(|n| sale(&month(n), "north", 1.0)));
    sandbox.up_until_end(&sandbox.pipeline(SALES));
    let stored = "SELECT count(), uniqExact(_partition_id), uniqExact(tidemark_stored_at) FROM sales__rows";
    assert_eq!(sandbox.clickhouse.query(stored), "130\t130\t1");
}

#[test]
fn an_outage_longer_than_the_poll_interval_shows_in_readyz_and_passes() {
    let sandbox = with_sales_topic(sandbox!());
    let server = PrivateClickHouse::start(&[]);
    let database = server.client(&sandbox.name);
    let mut sink = sandbox.service("clickhouse-sink", &through(&sandbox, server.url(), SHORT_SESSION));
    sell(&sandbox, 1..2);
    database.wait_for(COUNT_AND_SUM, "1\t1");

    server.stop();
    sell(&sandbox, 2..3);
    wait_until("/readyz to name the cause", || {
        let (status, body) = sink.get("/readyz");
        status == 503 && body.contains("cannot reach ClickHouse")
    });
    // The outage's length is the scenario: it has to outlast `max.poll.interval.ms`.
    std::thread::sleep(std::time::Duration::from_secs(4));
    assert_eq!(sink.get("/healthz").0, 200);

    server.restart();
    sell(&sandbox, 3..4);
    database.wait_for(COUNT_AND_SUM, "3\t6");
    sink.wait_ready();
}
