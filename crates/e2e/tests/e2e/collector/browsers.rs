//! Hits from a publisher's page in real Chromium, which has another origin than the collector.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use serde_json::{Value, json};
use tidemark_e2e::{free_port, now_ms, sandbox, wait_for, wait_for_eq};

use super::pipeline;
use crate::api::browser::Browser;

/// Serves an empty page, and gives its origin.
fn publisher() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let origin = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut connection in listener.incoming().flatten() {
            // A browser opens connections that it may never use.
            std::thread::spawn(move || {
                BufReader::new(&connection).lines().map_while(Result::ok).find(String::is_empty);
                let _ = connection.write_all(
                    b"HTTP/1.1 200 OK\r\ncontent-type: text/html\r\nconnection: close\r\n\r\n<p>News",
                );
            });
        }
    });
    origin
}

#[test]
fn a_page_may_send_pixels_beacons_and_fetches_and_another_page_may_not_post() {
    let sandbox = sandbox!();
    let Some(browser) = Browser::start() else { return };
    let (port, ours, other) = (free_port(), publisher(), publisher());
    let request = "{ ip = 'client_ip', user_agent = 'ua', referer = 'page', received_at = 'at' }";
    let collect =
        format!("from = 'http'\nlisten = {port}\norigins = ['{ours}/']\npixel = true\nrequest = {request}");
    let (_service, url) =
        (sandbox.service("collector", &pipeline(&sandbox, &collect)), format!("http://127.0.0.1:{port}"));
    assert_eq!(wait_for("the port", || tidemark_e2e::http_get(&url)).0, 405);
    let pixel = |n: u8| {
        let load = "const image = new Image(); image.onload = () => done(image.naturalWidth); image.onerror = () => done(0)";
        browser.eval(&format!(
            "new Promise(done => {{ {load}; image.src = '{url}/t/p.gif?n={n}&note=a+%C3%A9&client_ip=x' }})"
        ))
    };
    let fetch = |body: &str| {
        let options = format!(
            "{{ method: 'POST', headers: {{ 'Content-Type': 'application/json', 'X-Sdk': '1' }}, body: '{body}' }}"
        );
        browser
            .eval(&format!("fetch('{url}/events', {options}).then(answer => answer.json(), () => 'blocked')"))
    };
    let numbers = || {
        let number = |event: &Value| event["n"].to_string().replace('"', "");
        let mut numbers = Vec::from_iter(sandbox.read_json("events").iter().map(number));
        numbers.sort();
        numbers.concat()
    };

    let began = now_ms();
    browser.open(&ours);
    assert_eq!(pixel(1), 1);
    assert_eq!(numbers(), "1", "Kafka has a hit before it is answered");
    browser.reload();
    assert_eq!(pixel(1), 1);
    assert_eq!(fetch(r#"[{"n":2,"at":"forged"},{"n":3}]"#), json!({ "accepted": 2 }));
    assert!(fetch("{")["error"].as_str().unwrap().contains("not valid JSON"));
    let blob = "new Blob(['{\"n\":5}'], { type: 'application/json' })";
    for arguments in
        ["', '{\"n\":4}'", &format!("', {blob}"), "', new URLSearchParams({ n: 6, note: 'a b' })", "?n=7'"]
    {
        assert_eq!(browser.eval(&format!("navigator.sendBeacon('{url}/b{arguments})")), true);
    }
    wait_for_eq("the hits", "11234567", numbers);

    browser.open(&other);
    assert_eq!(fetch(r#"{"n":0}"#), "blocked");
    browser.eval(&format!(
        "fetch('{url}/', {{ method: 'POST', mode: 'no-cors', body: '{{\"n\":0}}' }}).then(() => 0)"
    ));
    assert_eq!(numbers(), "11234567");
    for event in sandbox.read_json("events") {
        assert_eq!((&event["client_ip"], &event["page"]), (&json!("127.0.0.1"), &json!(format!("{ours}/"))));
        assert!(event["ua"].as_str().unwrap().contains("Chrome"));
        assert!((began..=now_ms()).contains(&(crate::shipped::micros(&event, "at") / 1000)));
        assert!(event["n"] != "1" || event["note"] == "a é");
    }
}
