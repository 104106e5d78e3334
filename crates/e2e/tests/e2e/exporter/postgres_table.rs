//! What users do to an exported table and its server, and text that PostgreSQL cannot hold.

use serde_json::json;
use tidemark_e2e::{Process, Record, Service, sandbox, wait_for_eq};

use super::{STREAM, expected, export_all, exporter, produce};
use crate::outside::Postgres;

fn export(name: &str, from: &str, postgres: &Postgres) -> String {
    format!("[export.{name}]\nfrom = '{from}'\nto = 'postgres'\nurl = '{}'\n", postgres.url())
}

#[test]
fn a_session_that_grows_stays_one_row_under_the_user_s_unique_index() {
    let sandbox = sandbox!();
    let Some(postgres) = Postgres::start() else { return };
    let text = format!(
        "[stream.clicks]\ntime = 'at'\nfields = {{ at = 'timestamp', who = 'int' }}
         [aggregate.visits]\nfrom = 'clicks'\nwindow = {{ gap = '30m' }}\nby = 'who'\nmode = 'update'\nselect.n = 'count(*)'\n{}",
        export("out", "visits", &postgres)
    );
    let file = sandbox.pipeline(&text);
    sandbox.create_topic("clicks", 1);
    let mut aggregator = sandbox.service("aggregator", &file);
    for count in 1..=2 {
        let click = |who| Record::json(&json!({ "at": format!("2025-04-20T09:0{count}:00Z"), "who": who }));
        sandbox.produce("clicks", (0..20).map(click));
        aggregator.wait_ready();
        wait_for_eq("the sessions", 20, || {
            sandbox.read_json("visits").iter().filter(|row| row["n"] == count).count()
        });
        export_all(&sandbox, &file).assert_success();
        assert_eq!(postgres.query("SELECT n, count(*) FROM out GROUP BY n"), format!("{count}|20"));
        postgres.query("CREATE UNIQUE INDEX IF NOT EXISTS theirs ON out (who, window_start)");
    }
    assert_eq!(sandbox.read_json("dead_letters"), [""; 0]);
}

#[test]
fn a_row_may_take_the_unique_value_that_another_gives_up_in_the_same_batch() {
    let sandbox = sandbox!();
    let Some(postgres) = Postgres::start() else { return };
    let totals = "stream.votes.fields = { who = 'int', count = 'int' }
                  aggregate.totals = { from = 'votes', by = 'who', select.total = 'sum(count)' }";
    // With a trigger this long, the export takes all that waits as one batch.
    let file = sandbox.pipeline(&format!(
        "kafka.partitions = 1\n{totals}\n{}trigger = '1m'",
        export("out", "totals", &postgres)
    ));
    sandbox.create_topic("votes", 1);
    for counts in [[1, 2, 3, 4, 5, 6], [1; 6]] {
        sandbox.produce(
            "votes",
            (1..).zip(counts).map(|(who, count)| Record::json(&json!({ "who": who, "count": count }))),
        );
        Process::run(sandbox.service_command("aggregator", &file).arg("--until-end")).assert_success();
        export_all(&sandbox, &file).assert_success();
        postgres.query("CREATE UNIQUE INDEX IF NOT EXISTS theirs ON out (total)");
    }
    assert_eq!(postgres.query("SELECT array_agg(total ORDER BY who) FROM out"), "{2,3,4,5,6,7}");
}

#[test]
fn a_nul_is_named_and_its_dead_letter_is_stored() {
    let sandbox = sandbox!();
    let Some(postgres) = Postgres::start() else { return };
    let exports = export("out", "events", &postgres) + &export("letters", "dead_letters", &postgres);
    let file = sandbox.pipeline(&format!("{STREAM}{exports}"));
    let with = |column: &str, value| {
        let mut event = expected(1);
        event[column] = value;
        Record::json(&event)
    };
    sandbox.create_topic("events", 1);
    let records = [with("note", json!("a\0b")), with("tags", json!(["\0"])), with("n", json!("\0"))];
    sandbox.produce(
        "events",
        records.into_iter().chain([Record::new("raw\0bytes"), with("tags", json!([r"\u0000"]))]),
    );
    for _ in 0..2 {
        export_all(&sandbox, &file).assert_success();
    }
    assert_eq!(postgres.query("SELECT tags ->> 0 FROM out"), r"\u0000");
    let reasons = postgres.query("SELECT reason FROM letters ORDER BY \"offset\"");
    let [note, tags, _, _] = Vec::from_iter(reasons.lines())[..] else { panic!("{reasons}") };
    assert!(note.contains("`note` has a NUL") && tags.contains("`tags` has a NUL"), "{reasons}");
    let raw = "SELECT payload_encoding, encode(decode(payload, 'base64'), 'escape') FROM letters WHERE \"offset\" = 3";
    assert_eq!(postgres.query(raw), r"base64|raw\000bytes");
}

#[test]
fn a_change_that_would_round_or_lose_rows_stops_the_export_at_the_insert() {
    let sandbox = sandbox!();
    let Some(postgres) = Postgres::start() else { return };
    let file = sandbox.pipeline(&format!("{STREAM}{}", export("out", "events", &postgres)));
    let count = || postgres.query("SELECT count(*) FROM out");
    sandbox.create_topic("events", 3);
    produce(&sandbox, 0..1);
    export_all(&sandbox, &file).assert_success();
    // These are the user's business.
    postgres.query("ALTER TABLE out ADD own int NOT NULL DEFAULT 7, ALTER price TYPE numeric(30, 8)");
    let mut next = 1;
    for (change, cause, undo) in [
        ("ALTER price TYPE numeric(30, 2)", "would round the stream's 6 places", "ALTER price TYPE numeric"),
        ("ALTER at TYPE timestamptz(0)", "would round the stream's 6 places", "ALTER at TYPE timestamptz"),
        ("ALTER ratio TYPE real", "`ratio` is of type real", "ALTER ratio TYPE float8"),
        ("ALTER own DROP DEFAULT", "allows no null in `own`", "ALTER own SET DEFAULT 7"),
        ("RENAME note TO remark", "has changed while this export ran", "RENAME remark TO note"),
        ("SET UNLOGGED", "is UNLOGGED", "SET LOGGED"),
    ] {
        produce(&sandbox, next..next + 1);
        let mut service = Service::spawn(exporter(&sandbox, &file).args(["--instance", "only"]));
        wait_for_eq("the rows", (next + 1).to_string(), count);
        postgres.query(&format!("ALTER TABLE out {change}"));
        produce(&sandbox, next + 1..next + 2);
        service.finish().assert_code(1).assert_logged(cause);
        assert_eq!(count(), (next + 1).to_string());
        postgres.query(&format!("ALTER TABLE out {undo}"));
        next += 2;
    }
    Process::run(exporter(&sandbox, &file).args(["--instance", "only", "--until-end"])).assert_success();
    assert_eq!(postgres.query("SELECT count(*), sum(own) FROM out"), format!("{next}|{}", 7 * next));
    assert_eq!(sandbox.read_json("dead_letters"), [""; 0]);
}

#[test]
fn a_commit_waits_for_the_disk_whatever_the_role_s_setting() {
    let sandbox = sandbox!();
    let Some(postgres) = Postgres::start() else { return };
    let file = sandbox.pipeline(&format!("{STREAM}{}", export("out", "events", &postgres)));
    sandbox.create_topic("events", 3);
    export_all(&sandbox, &file).assert_success();
    // A deferred trigger runs as the transaction commits.
    postgres.query(
        "CREATE TABLE seen (n bigint, setting text);
         CREATE FUNCTION see() RETURNS trigger LANGUAGE plpgsql AS
             $$ BEGIN INSERT INTO seen VALUES (NEW.n, current_setting('synchronous_commit')); RETURN NULL; END $$;
         CREATE CONSTRAINT TRIGGER see AFTER INSERT ON out INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION see()",
    );
    for (n, setting) in [(0, "off"), (1, "remote_apply")] {
        postgres.query(&format!("ALTER ROLE tidemark SET synchronous_commit = {setting}"));
        produce(&sandbox, n..n + 1);
        export_all(&sandbox, &file).assert_success();
    }
    assert_eq!(postgres.query("SELECT setting FROM seen ORDER BY n"), "on\nremote_apply");
    export_all(&sandbox, &file).assert_logged("fsync off");
}

#[test]
fn an_updated_row_keeps_the_user_s_columns_and_no_stale_value_of_a_dropped_one() {
    let sandbox = sandbox!();
    let Some(postgres) = Postgres::start() else { return };
    let run = |numbers, more: &str| {
        let totals = format!(
            "[aggregate.totals]\nfrom = 'events'\nby = 'paid'\nselect = {{ rows = 'count(*)'{more} }}\n"
        );
        let file = sandbox.pipeline(&format!("{STREAM}{totals}{}", export("out", "totals", &postgres)));
        produce(&sandbox, numbers);
        Process::run(sandbox.service_command("aggregator", &file).arg("--until-end")).assert_success();
        export_all(&sandbox, &file).assert_success();
    };
    sandbox.create_topic("events", 3);
    run(0..3, ", twice = '2 * count(*)'");
    postgres.query("ALTER TABLE out ADD own text; UPDATE out SET own = 'mine'");
    run(3..4, "");
    assert_eq!(
        postgres.query("SELECT paid, rows, twice, own FROM out ORDER BY paid"),
        "f|2||mine\nt|2||mine"
    );
}
