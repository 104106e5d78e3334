//! Notices when a broker holds this process back for going over a quota.

use std::ffi::{c_char, c_int, c_void};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rdkafka::bindings as rd;
use rdkafka::client::Client;
use tidemark_core::sync::lock;

use crate::client_errors::ClientEvents;

/// How long a delay counts as recent, and the least time between two warnings.
const RECENT: Duration = Duration::from_secs(45);

/// When it was last throttled and last warned. A quota is for a user or a client id, so all clients share it.
static LAST: Mutex<Option<(Instant, Instant)>> = Mutex::new(None);

/// Call it on a new client, before its first write or fetch.
pub(crate) fn listen(client: &Client<ClientEvents>) {
    // SAFETY: the `rdkafka` crate has no way to set this callback before it makes the client. The client's own
    // settings live as long as it does, and the field is read only for answers, of which none is under way yet.
    unsafe {
        rd::rd_kafka_conf_set_throttle_cb(rd::rd_kafka_conf(client.native_ptr()).cast_mut(), Some(note))
    }
}

/// Whether a broker has lately held this process back.
pub fn is_throttled() -> bool {
    lock(&LAST).is_some_and(|(at, _)| at.elapsed() < RECENT)
}

extern "C" fn note(_: *mut rd::rd_kafka_t, _name: *const c_char, broker: i32, millis: c_int, _: *mut c_void) {
    note_delay(broker, millis);
}

pub(crate) fn note_delay(broker: i32, millis: i32) {
    if millis <= 0 {
        return;
    }
    let (now, mut last) = (Instant::now(), lock(&LAST));
    let warned = last.map(|(_, warned)| warned).filter(|warned| warned.elapsed() < RECENT);
    *last = Some((now, warned.unwrap_or(now)));
    if warned.is_none() {
        tracing::warn!(
            "broker {broker} is throttling this client, by {millis} ms, because it is over a quota"
        );
    }
}
