//! Files, sockets and HTTP posts into a topic.

use std::fs::{self, File};
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use serde_json::{Value, json};
use tidemark_e2e::{PATIENCE, Process, Sandbox, free_port, sandbox, wait_for, wait_for_eq, wait_until};

const JOB: [(&str, &str); 1] = [("job", "collect.c")];

pub fn pipeline(sandbox: &Sandbox, collect: &str) -> PathBuf {
    sandbox.pipeline(&format!(
        "kafka.partitions = 1\n[stream.events]\nfields = {{ n = 'int', note = 'string?' }}\n[collect.c]\nto = 'events'\n{collect}"
    ))
}

fn watching(sandbox: &Sandbox, settings: &str) -> PathBuf {
    fs::create_dir_all(sandbox.path("in")).unwrap();
    pipeline(sandbox, &format!("from = 'files'\ntrigger = '50ms'\n{settings}"))
}

pub fn work_off(sandbox: &Sandbox, file: &std::path::Path) {
    Process::run(sandbox.service_command("collector", file).arg("--until-end")).assert_success();
}

pub fn numbers(sandbox: &Sandbox) -> Vec<i64> {
    let records = sandbox.read("events");
    let objects =
        records.iter().filter_map(|record| serde_json::from_slice::<Value>(record.payload.as_ref()?).ok());
    objects.map(|object| object["n"].as_i64().unwrap()).collect()
}

fn reasons(sandbox: &Sandbox) -> String {
    sandbox
        .read_json("dead_letters")
        .iter()
        .map(|letter| format!("{} {}\n", letter["line"], letter["reason"]))
        .collect()
}

fn write_aged(sandbox: &Sandbox, name: &str, text: &str, minutes: u64) {
    let file = File::options().write(true).open(sandbox.write(name, text)).unwrap();
    file.set_modified(SystemTime::now() - Duration::from_secs(60 * minutes)).unwrap();
}

#[test]
fn files_go_through_the_jobs_oldest_first_and_only_once() {
    let sandbox = sandbox!();
    let file = watching(
        &sandbox,
        "path = 'in'\nmax_files = 2\nmax_age = '1h'\n[transform.twice]\nfrom = 'events'\nselect = { m = '2 * n' }",
    );
    write_aged(&sandbox, "in/z.csv", "Report\nN;Note\n1;a\n2\n3;b\n", 30);
    write_aged(&sandbox, "in/y.json", "[{\"n\": 4},\n {\"n\": 5}]", 20);
    write_aged(&sandbox, "in/x.csv", "m,note\n1,a\n", 15);
    write_aged(&sandbox, "in/w.jsonl", "{\"n\":6}\n", 10);
    for (ignored, minutes) in [("old.csv", 90), ("a.csv.part", 5), ("_b.csv", 5), ("deeper/c.csv", 5)] {
        write_aged(&sandbox, &format!("in/{ignored}"), "n\n99\n", minutes);
    }
    for _ in 0..2 {
        sandbox.up_until_end(&file);
        assert_eq!(sandbox.read_json("twice"), [2, 6, 8, 10, 12].map(|m| json!({ "m": m })));
        let reasons = reasons(&sandbox);
        assert!(
            reasons.starts_with("4 \"the row has 1 cells") && reasons.contains("x.csv: has no column `n`"),
            "{reasons}"
        );
        assert_eq!(reasons.lines().count(), 2);
    }
}

#[test]
fn newest_first_by_a_pattern_and_then_deleted() {
    let sandbox = sandbox!();
    let file = watching(&sandbox, "path = 'in/**/*.csv'\norder = 'newest'\nwhen_done = 'delete'");
    for (name, text, minutes) in
        [("a/b/1.csv", "n\n1", 3), ("2.csv", "n\n2", 2), ("3.json", "{\"n\":3}", 2), ("bad.csv", "?", 1)]
    {
        write_aged(&sandbox, &format!("in/{name}"), text, minutes);
    }
    work_off(&sandbox, &file);
    let left = ["a/b/1.csv", "2.csv", "3.json", "bad.csv"].map(|name| sandbox.path("in").join(name).exists());
    assert_eq!((numbers(&sandbox), left), (vec![2, 1], [false, false, true, true]));
    // The name is free again, also for the same records.
    write_aged(&sandbox, "in/2.csv", "n\n2", 1);
    work_off(&sandbox, &file);
    assert_eq!(numbers(&sandbox), [2, 1, 2]);
}

#[test]
fn a_file_is_left_while_it_is_written_and_a_change_never_doubles_a_record() {
    let sandbox = sandbox!();
    let mut service = sandbox.service("collector", &watching(&sandbox, "path = 'in'\nsettle = '100ms'"));
    let mut slow = File::create(sandbox.path("in/slow.csv")).unwrap();
    slow.write_all(b"n\n2\n3").unwrap();
    if cfg!(target_os = "linux") {
        // This one is younger, so the other has been passed over when it arrives.
        sandbox.write("in/quick.csv", "n\n1\n");
        wait_for_eq("the whole file alone", [1], || numbers(&sandbox));
    }
    slow.write_all(b"3\n").unwrap();
    drop(slow);
    wait_until("the slow file", || numbers(&sandbox).ends_with(&[2, 33]));

    sandbox.write("in/slow.csv", "n\n2\n33\n4\n");
    wait_until("the new record alone", || numbers(&sandbox).ends_with(&[2, 33, 4]));
    sandbox.write("in/slow.csv", "n\n2\n30\n4\n5\n");
    wait_until("the edit's refusal", || reasons(&sandbox).contains("was edited"));
    sandbox.write("in/slow.csv", "n\n6\n");
    wait_until("another file of the name", || numbers(&sandbox).ends_with(&[2, 33, 4, 6]));
    wait_for_eq("the count", 1.0, || {
        service.metric("tidemark_rows_total", &[JOB[0], ("outcome", "rejected")])
    });
    service.terminate().assert_success();
}

#[test]
fn each_record_once_across_kill_9_and_a_rival() {
    const FILES: i64 = 6;
    const ROWS: i64 = 3000;
    let sandbox = sandbox!();
    let file = watching(&sandbox, "path = 'in'\nwhen_done = 'archive'\narchive = 'in/done'");
    // Each file takes more than one transaction.
    let note = "x".repeat(2000);
    for number in 0..FILES {
        let rows =
            (number * ROWS..(number + 1) * ROWS).map(|n| format!("{{\"n\":{n},\"note\":\"{note}\"}}\n"));
        write_aged(&sandbox, &format!("in/{number}.jsonl"), &rows.collect::<String>(), 60 - number as u64);
    }
    let mut first = sandbox.service("collector", &file);
    wait_until("a commit", || first.metric("tidemark_rows_in_total", &JOB) > 0.0);
    first.signal(libc::SIGSTOP);
    for _ in 0..2 {
        let mut service = sandbox.service("collector", &file);
        wait_until("a commit", || {
            service.metric("tidemark_rows_in_total", &JOB) > 0.0 || sandbox.path("in/done").exists()
        });
        service.kill();
    }
    // It wakes with an old ledger, beside the copy that finishes.
    first.signal(libc::SIGCONT);
    work_off(&sandbox, &file);
    wait_for_eq("the archive", FILES as usize, || {
        fs::read_dir(sandbox.path("in/done")).map_or(0, Iterator::count)
    });
    first.terminate().assert_success();
    wait_until("every record", || numbers(&sandbox).len() >= (FILES * ROWS) as usize);
    assert!(numbers(&sandbox).into_iter().eq(0..FILES * ROWS));
}

#[test]
fn lines_come_from_clients_and_from_a_server_that_restarts() {
    let sandbox = sandbox!();
    let (port, server) = (free_port(), TcpListener::bind("127.0.0.1:0").unwrap());
    let collect = format!(
        "from = 'socket'\nlisten = {port}\n[stream.words]\nfields = {{ line = 'string' }}\n\
         [collect.text]\nfrom = 'socket'\nto = 'words'\nconnect = '{}'",
        server.local_addr().unwrap()
    );
    let mut service = sandbox.service("collector", &pipeline(&sandbox, &collect));
    let mut client =
        wait_for("the port", || TcpStream::connect(("127.0.0.1", port)).map_err(|error| error.to_string()));
    client.write_all(format!("{{\"n\":1}}\r\n{}\n{{\"n\"", "x".repeat(2 << 20)).as_bytes()).unwrap();
    wait_for_eq("the first line", [1], || numbers(&sandbox));
    client.write_all(b":2}").unwrap();
    drop(client);
    wait_for_eq("the last line", [1, 2], || numbers(&sandbox));
    wait_until("the long line", || reasons(&sandbox).starts_with("2 \"the line is longer"));

    for text in ["say \"a\"\n", "{b}"] {
        server.accept().unwrap().0.write_all(text.as_bytes()).unwrap();
    }
    wait_for_eq("the text", [json!({"line": "say \"a\""}), json!({"line": "{b}"})], || {
        sandbox.read_json("words")
    });
    service.terminate().assert_success();
}

fn post(port: u16, headers: &[(&str, &str)], body: impl Into<Vec<u8>>) -> Result<(u16, String), String> {
    let client = reqwest::blocking::Client::builder().no_proxy().timeout(PATIENCE).build().unwrap();
    let request = client.post(format!("http://127.0.0.1:{port}/")).body(body.into());
    let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    let response = request.send().map_err(|error| error.to_string())?;
    Ok((response.status().as_u16(), response.text().unwrap()))
}

#[test]
fn a_post_is_taken_whole_or_refused_whole() {
    let sandbox = sandbox!();
    let port = free_port();
    let collect = format!("from = 'http'\nlisten = {port}\ntoken = 's3cret'\nmax_body_bytes = 1000");
    let mut service = sandbox.service("collector", &pipeline(&sandbox, &collect));
    let bearer = [("authorization", "Bearer s3cret")];
    assert_eq!(wait_for("the port", || post(port, &[], "{\"n\":0}")).0, 401);
    assert_eq!(post(port, &[("authorization", "Bearer s3creT")], "{\"n\":0}").unwrap().0, 401);
    for (body, status, answer) in [
        ("{\n  \"n\": 1\n}".to_owned(), 200, r#"{"accepted":1}"#),
        (r#"[{"n":2},{"n":3}]"#.to_owned(), 200, r#"{"accepted":2}"#),
        ("{\"n\":0}\n{\"n\":\n{\"n\":0}".to_owned(), 400, "line 2: not valid JSON"),
        (String::new(), 400, "no events"),
        ("{\"n\":0}\n".repeat(200), 413, "max_body_bytes"),
        ("n,note\n4,a\n".to_owned(), 200, r#"{"accepted":1}"#),
    ] {
        let found = post(port, &bearer, body).unwrap();
        assert!(found.0 == status && found.1.contains(answer), "{found:?}");
    }
    // The answer came after Kafka's, so the process is no longer needed.
    service.kill();
    assert_eq!(numbers(&sandbox), [1, 2, 3, 4]);
    assert!(!service.log().contains("s3cret"));
}

#[test]
fn a_post_is_turned_away_while_the_room_is_taken() {
    let sandbox = sandbox!();
    let port = free_port();
    let collect = format!("from = 'http'\nlisten = {port}\nmax_body_bytes = 1000\nmax_pending_bytes = 1000");
    let _service = sandbox.service("collector", &pipeline(&sandbox, &collect));
    assert_eq!(wait_for("the port", || post(port, &[("origin", "https://example.com")], "{\"n\":0}")).0, 403);

    let mut slow = TcpStream::connect(("127.0.0.1", port)).unwrap();
    slow.write_all(b"POST / HTTP/1.1\r\nHost: test\r\nContent-Length: 7\r\nExpect: 100-continue\r\n\r\n")
        .unwrap();
    // The go-ahead comes once the request has its room.
    slow.peek(&mut [0]).unwrap();
    assert_eq!(post(port, &[], "{\"n\":0}").unwrap().0, 429);
    slow.write_all(b"{\"n\":1}").unwrap();
    wait_until("room", || post(port, &[], "{\"n\":2}").unwrap().0 == 200);
    assert_eq!(numbers(&sandbox), [1, 2]);
}
