//! Waiting for a condition, which is all the timing that a test may rely on.

use std::fmt::Debug;
use std::time::{Duration, Instant};

/// How long any wait lasts before its test fails. Generous, since a passing test never spends it.
pub const PATIENCE: Duration = Duration::from_secs(180);

/// Repeats `probe` until it gives a value. The last error is shown if it never does.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Result<T, String>) -> T {
    let start = Instant::now();
    loop {
        match probe() {
            Ok(value) => return value,
            Err(last) => assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}: {last}"),
        }
        let pause = start.elapsed() / 10;
        std::thread::sleep(pause.clamp(Duration::from_millis(20), Duration::from_millis(500)));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()).ok_or_else(|| "it never came true".to_owned()));
}

#[track_caller]
pub fn wait_for_eq<T: PartialEq<E> + Debug, E: Debug>(what: &str, expected: E, mut probe: impl FnMut() -> T) {
    wait_for(what, || match probe() {
        found if found == expected => Ok(()),
        found => Err(format!("expected {expected:?}, last saw {found:?}")),
    });
}

/// The clock, in milliseconds since the epoch.
pub fn now_ms() -> i64 {
    std::time::UNIX_EPOCH.elapsed().expect("a clock past 1970").as_millis() as i64
}
