//! A Redis that refuses the client is reported with its own reason.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use tidemark_e2e::{Process, free_port, has_program, sandbox, wait_until};

use super::{rows, start_api};

fn start_redis(options: &[&str]) -> (Process, SocketAddr) {
    let port = free_port();
    let mut redis = Command::new("redis-server");
    let redis = Process::spawn(
        redis.args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()]).args(options),
    );
    wait_until("Redis", || redis.stdout().contains("Ready to accept"));
    (redis, SocketAddr::from(([127, 0, 0, 1], port)))
}

/// Passes connections on from 127.0.0.2, which the protected mode of Redis 7.0 takes for another host.
fn relay(runtime: &tokio::runtime::Runtime, redis: SocketAddr) -> SocketAddr {
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap();
    runtime.spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            let socket = tokio::net::TcpSocket::new_v4().unwrap();
            socket.bind(SocketAddr::from(([127, 0, 0, 2], 0))).unwrap();
            let mut server = socket.connect(redis).await.unwrap();
            tokio::spawn(async move { tokio::io::copy_bidirectional(&mut client, &mut server).await });
        }
    });
    address
}

#[test]
fn a_refusal_is_logged_with_its_reason_and_the_answer_still_comes() {
    if !has_program("redis-server", "redis-server") {
        return;
    }
    let sandbox = sandbox!();
    let file = sandbox.pipeline("stream.events.fields.n = 'int'\nstore.dead_letters.from = 'dead_letters'");
    sandbox.up_until_end(&file);
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let (_protected, protected) = start_redis(&["--protected-mode", "yes"]);
    let protected = relay(&runtime, protected);
    let (_locked, locked) = start_redis(&["--requirepass", "right"]);
    let (_renamed, renamed) = start_redis(&["--rename-command", "AUTH", ""]);
    let (_full, full) = start_redis(&["--maxclients", "1"]);
    let mut only_client = TcpStream::connect(full).unwrap();
    only_client.write_all(b"PING\r\n").and_then(|()| only_client.read_exact(&mut [0; 7])).unwrap();

    for (url, reason) in [
        (format!("redis://{protected}"), "protected mode"),
        (format!("redis://:hush@{protected}/1"), "protected mode"),
        (format!("redis://{locked}"), "Authentication required"),
        (format!("redis://:hush@{locked}"), "invalid username-password pair"),
        (format!("redis://:hush@{renamed}"), "unknown command"),
        (format!("redis://{full}"), "max number of clients reached"),
        (format!("redis://:hush@{full}"), "max number of clients reached"),
    ] {
        let mut api = start_api(&sandbox, &file, &["--redis", &url]);
        // On a busy machine the first attempt may time out.
        let has_reason = |line: &str| line.contains("without the cache") && !line.contains("no answer in");
        wait_until("a warning", || {
            rows(&mut api, "dead-letters").is_empty() && api.log().lines().any(has_reason)
        });
        let log = api.log();
        assert!(log.contains(reason) && !log.contains("hush"), "{url}: {log}");
    }
}
