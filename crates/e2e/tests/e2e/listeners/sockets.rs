//! Web clients at the port of a socket collector.

use std::time::Duration;

use serde_json::json;
use tidemark_e2e::{free_port, sandbox, wait_for_eq};

use super::{Client, DROPPED};

#[test]
fn a_connection_that_starts_as_http_or_tls_leaves_nothing_in_the_topic() {
    let sandbox = sandbox!();
    let port = free_port();
    let file = sandbox.pipeline(&format!(
        "kafka.partitions = 1\n[stream.words]\nfields = {{ line = 'string' }}\n\
         [collect.feed]\nfrom = 'socket'\nto = 'words'\nlisten = {port}"
    ));
    let mut service = sandbox.service("collector", &file);
    let rest = b"\r\nHost: test\r\nOrigin: https://example.com\r\n\r\n{\"n\":1}\n";
    let long_target = format!("POST /{}", "a".repeat(1 << 20));
    let openings: [&[&[u8]]; 8] = [
        &[b"POST / HTTP/1.1"],
        &[b"P", b"OS", b"T /ev", b"ents HTT", b"P/1.0"],
        &[b"\r\n", b"PROPFIND /a HTTP/1.1"],
        &[b"OPTIONS * HTTP/1.1"],
        &[b"CONNECT example.com:443 HTTP/1.1"],
        &[b"PRI * HTTP/2.0\r\n\r\nSM"],
        &[b"\x16", b"\x03\x01\x02\x00\x01\n\x00"],
        &[long_target.as_bytes(), b" HTTP/1.1"],
    ];
    for packets in openings {
        let mut client = Client::connect(port);
        for packet in packets.iter().chain([&&rest[..]]) {
            // The server may have closed it already.
            let _ = std::io::Write::write_all(client.0.get_mut(), packet);
            std::thread::sleep(Duration::from_millis(20));
        }
        client.assert_closed();
    }

    let lines = ["GET well soon", "POST / HTTP/1.1"];
    let _sender = Client::sending(port, lines.join("\n") + "\n");
    wait_for_eq("only the sender's lines", lines.map(|line| json!({ "line": line })), || {
        sandbox.read_json("words")
    });
    assert_eq!(sandbox.read("dead_letters").len(), 0);
    assert_eq!(service.metric(DROPPED, &[("reason", "wrong_protocol")]), openings.len() as f64);
    assert_eq!(service.log().matches("this port takes plain lines").count(), 1);
}
