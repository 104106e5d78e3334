//! The files of `sql/`, on the tables of `pipelines/ads.toml`.

use serde_json::json;
use tidemark_e2e::{Process, Record, Sandbox, command, repository, sandbox};

fn event(minute: u32, kind: &str, country: &str, format: &str, revenue: f64) -> serde_json::Value {
    json!({
        "timestamp": format!("2025-04-20T10:{minute:02}:30Z"), "campaign_id": "C1", "event_type": kind,
        "country": country, "ad_format": format, "revenue": revenue,
    })
}

fn send(sandbox: &Sandbox, events: Vec<serde_json::Value>) {
    sandbox.create_topic("ad-events", 1);
    let records = events.into_iter().enumerate().map(|(id, mut event)| {
        event["event_id"] = id.to_string().into();
        Record::json(&event)
    });
    sandbox.produce("ad-events", records);
}

/// Runs each statement of a script in the sandbox's database, and gives the last answer.
fn run_script(sandbox: &Sandbox, script: &str) -> String {
    let server = sandbox.clickhouse.using("default");
    let script = script.replace("rtb.", &format!("{}.", sandbox.name));
    script.split_terminator(";\n").map(|statement| server.query(statement)).last().unwrap()
}

fn run_file(sandbox: &Sandbox, name: &str) -> String {
    run_script(sandbox, &std::fs::read_to_string(repository("sql").join(name)).unwrap())
}

#[test]
fn create_tables_is_what_tidemark_schema_prints() {
    let printed = Process::run(command("tidemark").arg("schema").arg(repository("pipelines/ads.toml")));
    let shipped = std::fs::read_to_string(repository("sql/create_tables.sql")).unwrap();
    assert!(
        printed.assert_success().stdout == shipped,
        "run `tidemark schema pipelines/ads.toml > sql/create_tables.sql`"
    );
}

#[test]
fn users_queries_are_right_as_written() {
    let sandbox = sandbox!();
    let mut events = vec![event(0, "impression", "US", "banner", 0.0); 3];
    events.extend([
        event(0, "click", "US", "banner", 0.1),
        event(0, "click", "FR", "rewarded_video", 0.000001),
        event(1, "impression", "FR", "banner", 0.0),
        event(1, "click", "US", "banner", 0.2),
    ]);
    send(&sandbox, events);
    sandbox.up_until_end(&sandbox.shipped_pipeline("ads.toml"));

    let database = &sandbox.clickhouse;
    let by_country = "US\t0.3\t2\nFR\t0.000001\t1";
    let as_written = "SELECT country, sum(total_revenue) AS total_revenue, sum(event_count) AS total_events \
        FROM ad_events_aggregated WHERE event_type = 'click' GROUP BY country ORDER BY total_revenue DESC";
    assert_eq!(database.query(as_written), by_country);
    assert_eq!(run_file(&sandbox, "queries/revenue_by_country.sql"), by_country);
    assert_eq!(
        run_file(&sandbox, "queries/ctr_and_ecpm_by_format.sql"),
        "banner\t4\t2\t0.3\t0.5\t75\nrewarded_video\t0\t1\t0.000001\t\\N\t\\N"
    );
    assert_eq!(
        database.query("SELECT * FROM ad_events_aggregated LIMIT 0 FORMAT TSVWithNames"),
        "window_start\twindow_end\tevent_type\tcountry\tad_format\tevent_count\tavg_revenue\ttotal_revenue\t\
         created_at"
    );
    assert_eq!(database.query("SELECT count(), sum(revenue) FROM ad_events_raw"), "7\t0.300001");
}

#[test]
fn old_windows_are_carried_over_once_and_give_way_to_recomputed_ones() {
    let sandbox = sandbox!();
    let (file, database) = (sandbox.shipped_pipeline("ads.toml"), &sandbox.clickhouse);
    // The longest names need two bytes for their length in a row's identity.
    let format = "é".repeat(70);
    let schema = Process::run(&mut sandbox.tidemark("schema", &file)).assert_success().stdout;
    run_script(&sandbox, &schema);
    database.query(
        "CREATE TABLE ad_events_aggregated_old (window_start DateTime('Asia/Seoul'), window_end DateTime('Asia/Seoul'),
         event_type String, country String, ad_format String, event_count UInt64, avg_revenue Float64,
         total_revenue Float64, created_at DateTime DEFAULT now()) ENGINE = MergeTree ORDER BY window_start",
    );
    let update = |minute: u32, count: u32, total: f64| {
        format!(
            "('2025-04-20 19:0{minute}:00', '2025-04-20 19:0{}:00', 'click', 'US', '{format}', {count}, 0.1, \
             {total}, '2025-04-20 10:09:00')",
            minute + 1
        )
    };
    let updates = [(0, 1, 0.1), (0, 3, 0.29), (0, 2, 0.2), (0, 3, 0.29), (1, 1, 0.1)];
    let updates = updates.map(|(minute, count, total)| update(minute, count, total));
    database.query(&format!("INSERT INTO ad_events_aggregated_old VALUES {}", updates.join(", ")));

    let windows = "SELECT toMinute(window_start), toHour(window_end), event_count, total_revenue \
        FROM ad_events_aggregated ORDER BY 1";
    run_file(&sandbox, "migrate_from_spark.sql");
    assert_eq!(database.query(windows), "0\t10\t3\t0.29\n1\t10\t1\t0.1");

    send(&sandbox, vec![event(1, "click", "US", &format, 0.1); 2]);
    sandbox.up_until_end(&file);
    run_file(&sandbox, "migrate_from_spark.sql");
    assert_eq!(database.query(windows), "0\t10\t3\t0.29\n1\t10\t2\t0.2");

    // A reset spares the window that only Spark has computed, and rebuilds the other.
    for job in ["clean_events", "windowed_results", "store.ad_events_aggregated"] {
        Process::run(sandbox.tidemark("reset", &file).arg(job)).assert_success();
        assert_eq!(database.query(windows), "0\t10\t3\t0.29", "{job}");
        sandbox.up_until_end(&file);
        assert_eq!(database.query(windows), "0\t10\t3\t0.29\n1\t10\t2\t0.2", "{job}");
    }
}

#[test]
fn the_roll_up_of_the_docs_follows_new_and_updated_windows() {
    let sandbox = sandbox!();
    let page = std::fs::read_to_string(repository("docs/clickhouse.md")).unwrap();
    let blocks = page.split("```sql\n").skip(1).map(|block| block.split_once("```").unwrap().0);
    let script = blocks.into_iter().find(|block| block.contains("MATERIALIZED VIEW")).expect("a roll-up");
    let file = sandbox.shipped_pipeline("ads.toml");
    send(&sandbox, vec![event(0, "click", "US", "banner", 0.1)]);
    sandbox.up_until_end(&file);
    run_script(&sandbox, script);
    let refreshed = || {
        for verb in ["WAIT", "REFRESH", "WAIT"] {
            sandbox.clickhouse.query(&format!("SYSTEM {verb} VIEW revenue_by_day"));
        }
        sandbox.clickhouse.query("SELECT day, country, events, revenue FROM revenue_by_day ORDER BY country")
    };
    assert_eq!(refreshed(), "2025-04-20\tUS\t1\t0.1");

    let more = [("a", event(0, "click", "US", "banner", 0.2)), ("b", event(1, "click", "FR", "banner", 0.4))];
    let records = more.map(|(id, mut event)| {
        event["event_id"] = id.into();
        Record::json(&event)
    });
    sandbox.produce("ad-events", records);
    sandbox.up_until_end(&file);
    assert_eq!(refreshed(), "2025-04-20\tFR\t1\t0.4\n2025-04-20\tUS\t2\t0.3");
}
