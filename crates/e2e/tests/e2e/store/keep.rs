//! `keep` and synced inserts, on new tables and on those of the first release.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread;

use serde_json::json;
use tidemark_e2e::{Record, Sandbox, now_ms, sandbox};

use super::{
    COUNT_AND_SUM, SALES, TOTALS, create_as_first_release, engine, first_release_comment, run, sale, sell,
    with_sales_topic,
};

const DAY: i64 = 86_400_000;

fn sell_days_ago(sandbox: &Sandbox, days: &[i64]) {
    let sale = |days: &i64| json!({ "time": now_ms() - days * DAY, "shop": "north", "amount": days });
    sandbox.produce("sales", days.iter().map(|days| Record::json(&sale(days))));
}

fn after_merges(sandbox: &Sandbox, table: &str, columns: &str) -> String {
    sandbox.clickhouse.query(&format!("OPTIMIZE TABLE {table}__rows FINAL"));
    sandbox.clickhouse.query(&format!("SELECT {columns} FROM {table} ORDER BY 1"))
}

#[test]
fn keep_is_exact_from_a_microsecond_to_a_century() {
    let sandbox = with_sales_topic(sandbox!());
    let keeps = [("century", "36525d"), ("long", "30000d"), ("month", "30d"), ("tiny", "1us")];
    let stores = keeps.map(|(name, keep)| format!("store.{name} = {{ from = 'sales', keep = '{keep}' }}\n"));
    // A window lasts for `keep` after its end, so this open one stays although it began in 1970.
    let window = TOTALS.replace("1m", "36500d") + "[store.open]\nfrom = 'totals'\nkeep = '1d'";
    let file = sandbox.pipeline_with(SALES, &(stores.concat() + &window));
    let dated = |days: i64| jiff::Timestamp::from_millisecond(now_ms() - days * DAY).unwrap().to_string();
    let ages = [36_526, 36_524, 29_999, 31, 29, 1];
    sandbox.produce("sales", [sale("1900-01-01T00:00:00Z", "north", 99_999.0)]);
    sandbox.produce("sales", ages.map(|days| sale(&dated(days), "north", days as f64)));
    sandbox.up_until_end(&file);
    let left = keeps.map(|(name, _)| after_merges(&sandbox, name, "amount").replace('\n', " "));
    assert_eq!(left, ["1 29 31 29999 36524", "1 29 31 29999", "1 29", ""]);
    assert_eq!(after_merges(&sandbox, "sales", "count(), toYear(min(time))"), "7\t1900");
    assert_eq!(after_merges(&sandbox, "open", "sales"), "3");
}

#[test]
fn a_ttl_that_overflows_is_mended_at_the_start() {
    let sandbox = with_sales_topic(sandbox!());
    create_as_first_release(&sandbox, Some(36_500));
    sell_days_ago(&sandbox, &[0; 10]);
    let started = sandbox.up_until_end(&sandbox.pipeline_with(SALES, "store.sales.keep = '36500d'"));
    assert_eq!(after_merges(&sandbox, "sales", "count()"), "10");
    started.assert_logged("overflowed");
}

/// What a replica is left with when the comment and the TTL did not reach it together.
#[test]
fn the_ttl_follows_the_file_whatever_the_comment_says() {
    let sandbox = with_sales_topic(sandbox!());
    create_as_first_release(&sandbox, Some(7));
    let comment = first_release_comment(&sandbox, r#","keep":"30d""#);
    sandbox.clickhouse.query(&format!("ALTER TABLE sales__rows MODIFY {comment}"));
    sell_days_ago(&sandbox, &[1, 20, 40]);
    sandbox.up_until_end(&sandbox.pipeline_with(SALES, "store.sales.keep = '30d'"));
    assert_eq!(after_merges(&sandbox, "sales", "amount"), "1\n20");

    let shorter = sandbox.pipeline_with(SALES, "store.sales.keep = '25d'");
    let script = run(&sandbox, "schema", &shorter, &["--dry-run"]).assert_success().stdout;
    let kinds = script.lines().filter(|line| line.starts_with("ALTER"));
    let kinds: Vec<_> = kinds.map(|line| (line.contains("MODIFY TTL"), line.contains("COMMENT"))).collect();
    assert_eq!(kinds, [(true, false), (false, true)], "{script}");

    let comment = first_release_comment(&sandbox, "");
    sandbox.clickhouse.query(&format!("ALTER TABLE sales__rows MODIFY {comment}"));
    sandbox.up_until_end(&sandbox.pipeline(SALES));
    assert!(!engine(&sandbox).contains("TTL"), "{}", engine(&sandbox));
}

#[test]
fn a_shorter_keep_says_how_many_rows_it_removes() {
    let sandbox = with_sales_topic(sandbox!());
    let keeping = |keep: &str| sandbox.pipeline_with(SALES, &format!("store.sales.keep = '{keep}'"));
    sell_days_ago(&sandbox, &[1, 20, 40]);
    sandbox.up_until_end(&keeping("50d"));
    let preview =
        |keep: &str| run(&sandbox, "schema", &keeping(keep), &["--dry-run"]).assert_success().stdout;
    assert_eq!(preview("50d"), "-- store.sales: no change\n");
    assert!(preview("10d").contains("removes 2 stored rows"));
    assert_eq!(after_merges(&sandbox, "sales", "count()"), "3");

    sandbox.up_until_end(&keeping("30d")).assert_logged("removes 1 stored rows");
    assert_eq!(after_merges(&sandbox, "sales", "amount"), "1\n20");
}

#[test]
fn the_owners_ttl_rules_stay_beside_keep() {
    let sandbox = with_sales_topic(sandbox!());
    let (plain, keeping) =
        (sandbox.pipeline(SALES), sandbox.pipeline_with(SALES, "store.sales.keep = '30d'"));
    sandbox.up_until_end(&plain);
    let own = "toDateTime(time) + toIntervalDay(5) WHERE amount IN (6, 7)";
    sandbox.clickhouse.query(&format!("ALTER TABLE sales__rows MODIFY TTL {own}"));
    sell_days_ago(&sandbox, &[1, 6, 20, 40]);
    sandbox.up_until_end(&keeping);
    assert_eq!(after_merges(&sandbox, "sales", "amount"), "1\n20");
    sandbox.up_until_end(&plain);
    assert!(engine(&sandbox).contains(&format!(" TTL {own} SETTINGS")), "{}", engine(&sandbox));

    sandbox.clickhouse.query("ALTER TABLE sales__rows MODIFY TTL toDateTime(time) + INTERVAL 3 YEAR");
    run(&sandbox, "up", &keeping, &["--until-end"])
        .assert_code(1)
        .assert_logged("a TTL that Tidemark did not set");
    assert!(engine(&sandbox).contains("toIntervalYear(3)"));
}

#[test]
fn tables_sync_their_inserts_unless_the_file_says_otherwise() {
    let sandbox = with_sales_topic(sandbox!());
    let syncs =
        || ["fsync_after_insert = 1", "fsync_part_directory = 1"].map(|it| engine(&sandbox).contains(it));
    create_as_first_release(&sandbox, None);
    sandbox.up_until_end(&sandbox.pipeline(SALES));
    assert_eq!(syncs(), [true; 2]);
    sandbox.up_until_end(&sandbox.pipeline_with(SALES, "store.sales.sync = false"));
    assert_eq!(syncs(), [false; 2]);
    let script = run(&sandbox, "schema", &sandbox.pipeline(SALES), &[]).assert_success().stdout;
    assert!(script.contains("SETTINGS fsync_after_insert = 1, fsync_part_directory = 1"), "{script}");
}

/// The address of a front to the sandbox's server that answers each `ALTER` as a server does to a user who
/// lacks the right. The embedded engine has one set of grants for all its users.
fn without_alter(sandbox: &Sandbox) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let target = sandbox.clickhouse.url.trim_start_matches("http://").trim_end_matches('/').to_owned();
    let serve = |mut client: TcpStream, mut server: TcpStream| {
        let (mut answers, mut back) = (server.try_clone()?, client.try_clone()?);
        thread::spawn(move || std::io::copy(&mut answers, &mut back));
        let mut buffer = vec![0; 64 << 10];
        while let size @ 1.. = client.read(&mut buffer)? {
            if String::from_utf8_lossy(&buffer[..size]).contains("ALTER TABLE") {
                let text = "Code: 497. DB::Exception: writer: Not enough privileges. (ACCESS_DENIED)";
                let head =
                    format!("HTTP/1.1 403 Forbidden\r\nConnection: close\r\nContent-Length: {}", text.len());
                client.write_all(format!("{head}\r\n\r\n{text}").as_bytes())?;
                std::io::copy(&mut client, &mut std::io::sink())?;
                break;
            }
            server.write_all(&buffer[..size])?;
        }
        server.shutdown(Shutdown::Both)
    };
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let server = TcpStream::connect(&target).unwrap();
            thread::spawn(move || serve(client, server));
        }
    });
    url
}

#[test]
fn a_user_who_may_not_alter_goes_on_unless_rows_would_be_lost() {
    let start = |days: i64| {
        let sandbox = with_sales_topic(Sandbox::shared()?);
        create_as_first_release(&sandbox, Some(days));
        sell(&sandbox, 1..3);
        let changes = format!("store.sales.keep = '{days}d'\nclickhouse.url = '{}'", without_alter(&sandbox));
        let finished = run(&sandbox, "up", &sandbox.pipeline_with(SALES, &changes), &["--until-end"]);
        Some((finished, sandbox.clickhouse.query(COUNT_AND_SUM)))
    };
    let Some((finished, stored)) = start(9000) else { return };
    finished.assert_success().assert_logged("MODIFY SETTING fsync_after_insert = 1");
    assert_eq!(stored, "2\t3");
    start(36_500).unwrap().0.assert_code(1).assert_logged("cannot mend a TTL that overflows");
}
