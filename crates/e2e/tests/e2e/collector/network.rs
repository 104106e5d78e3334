//! Lines over TCP, and HTTP posts.

use std::io::Write;
use std::net::{TcpListener, TcpStream};

use serde_json::json;
use tidemark_e2e::{PATIENCE, free_port, sandbox, wait_for, wait_for_eq, wait_until};

use super::{numbers, pipeline, reasons};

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
fn a_post_from_a_web_page_needs_a_token() {
    let sandbox = sandbox!();
    let port = free_port();
    let collect = format!("from = 'http'\nlisten = {port}");
    let _service = sandbox.service("collector", &pipeline(&sandbox, &collect));
    assert_eq!(wait_for("the port", || post(port, &[("origin", "https://example.com")], "{\"n\":0}")).0, 403);
    assert_eq!(post(port, &[], "{\"n\":1}").unwrap().0, 200);
    assert_eq!(numbers(&sandbox), [1]);
}

#[test]
fn a_post_that_kafka_does_not_take_is_not_confirmed() {
    let sandbox = sandbox!();
    let port = free_port();
    sandbox.kafka.create_topic(&sandbox.topic("events"), 1, &[("max.message.bytes", "500")]);
    let mut service =
        sandbox.service("collector", &pipeline(&sandbox, &format!("from = 'http'\nlisten = {port}")));
    assert_eq!(wait_for("the port", || post(port, &[], "{\"n\":1}")).0, 200);
    let note = String::from_iter((0..1000).map(|n| n.to_string()));
    let (status, body) = post(port, &[], json!({ "n": 2, "note": note }).to_string()).unwrap();
    assert!(status == 413 && body.contains("max.message.bytes"), "{status} {body}");

    // A compacted topic takes no record without a key.
    sandbox.kafka.set_topic_config(&sandbox.topic("events"), "cleanup.policy", "compact");
    let answer = post(port, &[], "{\"n\":3}");
    // The service stops on it, and may be gone before its 503 is out.
    assert!(matches!(answer, Ok((503, _)) | Err(_)), "{answer:?}");
    service.finish().assert_code(1).assert_logged("a compacted topic");
    assert_eq!(numbers(&sandbox), [1]);
}
