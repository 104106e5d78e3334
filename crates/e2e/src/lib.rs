//! The harness of the end-to-end tests, which drive the built binaries against real servers.
//!
//! It sees Tidemark as a user does, through files, commands, topics, tables and HTTP. It must never
//! depend on another Tidemark crate, so a fault cannot cancel itself out. Its functions panic when they
//! fail, which is how a test reports.
//!
//! ```no_run
//! use tidemark_e2e::{Record, sandbox};
//!
//! let sandbox = sandbox!();
//! let file = sandbox.shipped_pipeline("per-minute.toml");
//! sandbox.create_topic("ad-events", 3);
//! sandbox.produce("ad-events", [Record::new("{").partition(2)]);
//! sandbox.up_until_end(&file);
//! assert_eq!(sandbox.read_json("dead_letters").len(), 1);
//! ```

mod clickhouse;
mod coordinator_lookups;
mod kafka;
mod packs;
mod private;
mod process;
mod proxy;
mod release;
mod sandbox;
mod segments;
mod service;
mod topics;
mod turn;
mod wait;

use std::io::Write;
use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};

pub use clickhouse::ClickHouse;
pub use kafka::{Kafka, Received, Record};
pub use private::{Debezium, PrivateClickHouse, PrivateKafka, registry};
pub use process::{Finished, Process, binary, command};
pub use proxy::{Proxy, Weather};
pub use release::Release;
pub use sandbox::Sandbox;
pub use segments::Transaction;
pub use service::{Service, http_get};
pub use turn::Turn;
pub use wait::{PATIENCE, now_ms, wait_for, wait_for_eq, wait_until};

/// A path in the repository.
pub fn repository(path: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

/// Says that the running test is skipped, and why. With `CI=true` the test fails instead.
pub fn skip(why: &str) {
    assert!(std::env::var("CI").as_deref() != Ok("true"), "no test is skipped with CI=true: {why}");
    // Written past the test runner, which hides what a passing test prints.
    let _ = writeln!(std::io::stderr(), "SKIPPED {}: {why}", std::thread::current().name().unwrap_or("test"));
}

/// Whether `program` is on `PATH`. If not, the test is [skip]ped with a hint at the Debian `package`.
pub fn has_program(program: &str, package: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path).any(|folder| folder.join(program).is_file());
    if !found {
        skip(&format!("`{program}` is not on PATH (apt-get install {package})"));
    }
    found
}

/// A loopback port that is free now, and that this process has not handed out before.
pub fn free_port() -> u16 {
    // Below the ports of outgoing connections, and of the servers in `deploy/local`.
    const FIRST: u32 = 10_000;
    const COUNT: u32 = 10_000;
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let start = std::process::id().wrapping_mul(7919) % COUNT;
    (0..COUNT)
        .map(|_| (FIRST + (start + NEXT.fetch_add(1, Ordering::Relaxed)) % COUNT) as u16)
        .find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .expect("a free port")
}

/// The value on each line.
pub fn json_lines(text: &str) -> Vec<serde_json::Value> {
    text.lines().map(|line| line.parse().unwrap_or_else(|error| panic!("{line}: {error}"))).collect()
}
