//! Posts that stall, that find no memory, or that are refused while their sender is still writing.

use std::time::Duration;

use tidemark_e2e::{Sandbox, Service, free_port, sandbox, wait_for};

use super::{Client, REQUESTS, event, numbers, pipeline, post, post_header};

const CHUNKED: &str = "POST / HTTP/1.1\r\nhost: test\r\ntransfer-encoding: chunked\r\n";
/// The server's `100 Continue` shows that the handler has begun.
const EXPECT: &str = "expect: 100-continue\r\n";

fn collector(sandbox: &Sandbox, settings: &str) -> (Service, u16) {
    let port = free_port();
    let section = format!("[collect.posts]\nfrom = 'http'\nto = 'events'\nlisten = {port}\n{settings}");
    (sandbox.service("collector", &pipeline(sandbox, &section)), port)
}

#[test]
fn bodies_that_are_only_promised_take_no_memory() {
    let sandbox = sandbox!();
    let (_service, port) = collector(&sandbox, "");
    let headers = [format!("{CHUNKED}{EXPECT}\r\n"), post_header(8 << 20, EXPECT)];
    let mut waiting: Vec<_> = (0..8).map(|n| Client::sending(port, &headers[n % 2])).collect();
    waiting.iter_mut().for_each(|client| assert_eq!(client.answer().0, 100));
    assert_eq!(post(port, &event(1)), (200, r#"{"accepted":1}"#.to_owned()));
    waiting[0].send(format!("8\r\n{}\r\n0\r\n\r\n", event(2)));
    assert_eq!(waiting[0].answer().0, 200);
    assert_eq!(numbers(&sandbox), [1, 2]);
}

#[test]
fn a_stalled_body_gives_its_memory_to_a_good_post() {
    let sandbox = sandbox!();
    let (_service, port) = collector(&sandbox, "max_body_bytes = 1000\nmax_pending_bytes = 1000");
    let mut posted = Vec::new();
    // Nothing shows when the server has read the half body, so the good post may overtake it.
    wait_for("the stalled body's eviction", || {
        let mut stalled = Client::sending(port, post_header(1000, EXPECT));
        assert_eq!(stalled.answer().0, 100);
        stalled.send(event(0).repeat(100));
        std::thread::sleep(Duration::from_millis(100));
        assert_eq!(post(port, &event(1)), (200, r#"{"accepted":1}"#.to_owned()));
        posted.push(1);
        match stalled.answer() {
            (408, reason) if reason.contains("stalled while other posts needed its memory") => Ok(()),
            other => Err(format!("{other:?}")),
        }
    });
    assert_eq!(numbers(&sandbox), posted);
}

#[test]
fn a_steady_upload_keeps_its_memory_and_the_429_names_it() {
    const LIMIT: usize = 1 << 20;
    let sandbox = sandbox!();
    let (_service, port) =
        collector(&sandbox, &format!("max_body_bytes = {LIMIT}\nmax_pending_bytes = {LIMIT}"));
    // On a busy machine this test's own upload can stall, and is then rightly evicted.
    let (status, reason) = wait_for("an upload that stays steady", || {
        let mut upload = Client::sending(port, format!("{CHUNKED}{EXPECT}\r\n8\r\n{}\r\n", event(1)));
        assert_eq!(upload.answer().0, 100);
        let refused = std::thread::scope(|scope| {
            let too_much = scope.spawn(|| post(port, &" ".repeat(LIMIT)));
            for _ in (0..1000).take_while(|_| !too_much.is_finished()) {
                upload.send(format!("400\r\n{}\r\n", "\n".repeat(0x400)));
                std::thread::sleep(Duration::from_millis(25));
            }
            too_much.join().unwrap()
        });
        upload.send("0\r\n\r\n");
        match upload.answer() {
            (408, reason) => Err(reason),
            (200, _) => Ok(refused),
            other => panic!("the upload got {other:?}"),
        }
    });
    assert!(
        status == 429 && reason.contains("still arriving") && !reason.contains("Kafka"),
        "{status} {reason}"
    );
    assert_eq!(numbers(&sandbox), [1]);
}

#[test]
fn a_refusal_reaches_a_sender_that_is_still_writing_and_is_counted() {
    let sandbox = sandbox!();
    let (mut service, port) = collector(&sandbox, "token = 's3cret'");
    let token = "authorization: Bearer s3cret\r\n";
    // Far more than the kernel buffers, so that each write ends only if the server reads on.
    let (over, huge) = (" ".repeat((8 << 20) + 2), " ".repeat(32 << 20));
    let requests = [
        (post_header(over.len(), token) + &over, 413, "max_body_bytes"),
        (post_header(huge.len(), token) + &huge, 413, "max_body_bytes"),
        (format!("{CHUNKED}{token}\r\n{:x}\r\n{huge}\r\n0\r\n\r\n", huge.len()), 413, "max_body_bytes"),
        (post_header(huge.len(), token.replace("s3cret", "wr0ng").as_str()) + &huge, 401, "token"),
        (format!("{CHUNKED}{token}\r\nno size\r\n{huge}"), 400, "chunks"),
        (post_header(1, token) + "{", 400, "line 1"),
    ];
    for (request, status, reason) in &requests {
        let answer = Client::sending(port, request).answer();
        assert!(answer.0 == *status && answer.1.contains(reason), "{answer:?}");
    }
    assert_eq!(Client::sending(port, post_header(8, token) + &event(1)).answer().0, 200);
    assert_eq!(numbers(&sandbox), [1]);

    let log = service.log();
    for (status, count) in [("200", 1.0), ("400", 2.0), ("401", 1.0), ("413", 3.0), ("429", 0.0)] {
        assert_eq!(service.metric(REQUESTS, &[("listener", "collect.posts"), ("status", status)]), count);
    }
    let warnings = ["400", "401", "413"].map(|status| log.matches(&format!(" with {status}: ")).count());
    assert_eq!(warnings, [1, 1, 1], "{log}");
    assert!(!log.contains("s3cret") && !log.contains("wr0ng"));
}
