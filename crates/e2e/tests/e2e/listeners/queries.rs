//! The API in front of a ClickHouse that takes queries and never answers.

use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use tidemark_e2e::{PATIENCE, Service, sandbox, wait_for_eq};

use super::{Client, REQUESTS, get};

const RUNNING: usize = 8;
const ABANDONED: &str = "tidemark_api_abandoned_queries_total";

/// Gives the connection of each query for figures, and drops those of the API's pings.
fn hanging_server() -> (String, Receiver<TcpStream>) {
    let (server, (sender, queries)) = (TcpListener::bind("127.0.0.1:0").unwrap(), channel());
    let url = format!("http://{}", server.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in server.incoming().flatten() {
            let mut request = [0; 4096];
            let length = stream.read(&mut request).unwrap_or(0);
            if String::from_utf8_lossy(&request[..length]).contains("JSONCompactEachRow") {
                let _ = sender.send(stream);
            }
        }
    });
    (url, queries)
}

#[test]
fn the_time_limit_includes_the_wait_and_a_query_that_nobody_waits_for_is_not_sent() {
    let sandbox = sandbox!();
    let (url, queries) = hanging_server();
    let file = sandbox.shipped_pipeline_with("ads.toml", &format!("clickhouse.url = '{url}'"));
    let mut api = Service::spawn(&mut sandbox.service_command("api", &file));
    let port = api.address.rsplit(':').next().unwrap().parse().unwrap();
    let ask = |n: usize| {
        Client::sending(port, get(&format!("/api/v1/datasets/overview/totals?where.country=C{n}")))
    };

    let mut clients: Vec<_> = (0..RUNNING).map(ask).collect();
    let hanging: Vec<_> = (0..RUNNING).map(|_| queries.recv_timeout(PATIENCE).unwrap()).collect();
    let start = Instant::now();
    clients.extend((RUNNING..24).map(ask));
    let leaving: Vec<_> = (24..30).map(ask).collect();
    // The API has read the requests before this one, since it accepts in order on one thread.
    api.get("/healthz");
    drop(leaving);

    for (n, client) in clients.iter_mut().enumerate() {
        let (status, reason) = client.answer();
        let cause = if n < RUNNING { "ClickHouse gave no answer in 30s" } else { "waited 30s for its turn" };
        assert!(status == 503 && reason.contains(cause), "query {n} after {:?}: {reason}", start.elapsed());
    }
    assert!(start.elapsed() >= Duration::from_secs(30));
    wait_for_eq("the queries that nobody waits for", 22.0, || api.metric(ABANDONED, &[]));
    assert_eq!(api.metric(REQUESTS, &[("listener", "api"), ("status", "499")]), 6.0);

    // Turns are given in order, so any of those would be sent before this one.
    drop(hanging);
    let mut last = ask(99);
    drop(queries.recv_timeout(PATIENCE).unwrap());
    assert_eq!(last.answer().0, 503);
    assert_eq!(queries.try_iter().count(), 0);
    assert_eq!(
        api.metric("tidemark_api_queries_total", &[("answered_by", "clickhouse")]),
        RUNNING as f64 + 1.0
    );
}
