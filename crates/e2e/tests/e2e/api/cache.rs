//! Redis saves queries and never changes an answer.

use std::process::Command;

use tidemark_e2e::{Process, Service, free_port, has_program, http_get, sandbox, wait_until};

use super::{Ads, rows, start_api};

const ROUTE: &str = "datasets/overview/breakdown?by=campaign_id&last=7d";

fn start_redis(port: u16) -> Process {
    let options = ["--bind", "127.0.0.1", "--save", "", "--requirepass", "hush", "--port", &port.to_string()];
    let redis = Process::spawn(Command::new("redis-server").args(options));
    wait_until("Redis", || redis.stdout().contains("Ready to accept"));
    redis
}

fn answered_by(api: &mut Service, source: &str) -> f64 {
    api.metric("tidemark_api_queries_total", &[("answered_by", source)])
}

#[test]
fn answers_are_the_same_with_redis_without_it_and_while_it_fails() {
    if !has_program("redis-server", "redis-server") {
        return;
    }
    let mut ads = Ads::stored(sandbox!());
    let port = free_port();
    let mut redis = start_redis(port);
    let url = format!("redis://:hush@127.0.0.1:{port}");
    let cached = |life| start_api(&ads.sandbox, &ads.file, &["--redis", &url, "--cache-life", life]);
    let (mut first, mut second, mut brief) = (cached("10m"), cached("10m"), cached("300ms"));
    let expected = rows(&mut start_api(&ads.sandbox, &ads.file, &[]), ROUTE);
    let served_by_redis = |api: &mut Service| {
        let before = answered_by(api, "redis");
        wait_until("an answer from Redis", || {
            assert_eq!(rows(api, ROUTE), expected);
            answered_by(api, "redis") > before
        });
    };

    // Forty at once reach ClickHouse once, unless the range moves on or Redis is slow just then.
    first.wait_ready();
    let address = format!("http://{}/api/v1/{ROUTE}", first.address);
    std::thread::scope(|scope| {
        (0..40).for_each(|_| _ = scope.spawn(|| assert_eq!(http_get(&address).unwrap().0, 200)))
    });
    let was_slow = first.metric("tidemark_api_cache_errors_total", &[]) > 0.0;
    assert!(answered_by(&mut first, "clickhouse") <= 2.0 || was_slow);
    assert!(first.metric("tidemark_api_cache_hit_ratio", &[]) >= 0.95 || was_slow);
    served_by_redis(&mut second);

    redis.signal(libc::SIGSTOP);
    assert_eq!(rows(&mut first, ROUTE), expected);
    redis.kill();
    assert_eq!(rows(&mut second, ROUTE), expected);
    assert!(second.metric("tidemark_api_cache_errors_total", &[]) > 0.0);
    let _redis = start_redis(port);
    served_by_redis(&mut first);
    assert!(first.log().contains("without the cache") && !first.log().contains("hush"), "{}", first.log());

    let mut impressions = || rows(&mut brief, "datasets/overview/totals")[0]["impressions"].clone();
    assert_eq!(impressions(), ads.recount(|_| true).impressions);
    ads.send(&[ads.events[899]]);
    ads.sandbox.up_until_end(&ads.file);
    tidemark_e2e::wait_for_eq("the old answer to expire", ads.recount(|_| true).impressions, impressions);
}
