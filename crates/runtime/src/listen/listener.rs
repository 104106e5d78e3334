//! Accepts connections, each once it has a slot.

use std::io;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};

use super::activity::Activity;
use super::connection::Connection;
use super::metrics::{Dropped, Metrics};
use super::open_files;
use super::pace::Pace;
use super::protocol::Protocol;
use super::refusal::refuse;
use super::shared::Shared;
use super::slots::{Full, MAX_CONNECTIONS, Slot, Slots};
use super::timeouts::Timeouts;
use super::warning::RateLimitedWarning;

/// How many connections the kernel keeps waiting. They take none of the process's files.
const BACKLOG: i32 = 4096;
/// How often a full listener looks for a connection that has stalled, and a failed accept is tried again.
const RETRY_PERIOD: Duration = Duration::from_millis(50);
/// Frees the slot of a client whose host has vanished, after ten minutes. A quiet client's host answers the probes.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(300))
    .with_interval(Duration::from_secs(30))
    .with_retries(10);

pub struct Listener {
    socket: TcpListener,
    protocol: Protocol,
    slots: Arc<Slots>,
    /// Its number in `slots`.
    number: usize,
    pub(super) shared: Arc<Shared>,
    pub(super) timeouts: Timeouts,
    full_warning: RateLimitedWarning,
    refusal_warning: RateLimitedWarning,
    accept_warning: RateLimitedWarning,
}

impl Listener {
    /// `name` is its label in metrics and logs. Must be called within a tokio runtime.
    pub fn new(name: &str, socket: std::net::TcpListener, protocol: Protocol) -> io::Result<Self> {
        Self::with_slots(name, socket, protocol, Slots::of_process())
    }

    pub(super) fn with_slots(
        name: &str,
        socket: std::net::TcpListener,
        protocol: Protocol,
        slots: Arc<Slots>,
    ) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        SockRef::from(&socket).listen(BACKLOG)?;
        let shared = Shared {
            name: name.to_owned(),
            metrics: Metrics::of(name),
            wrong_protocol_warning: RateLimitedWarning::default(),
            is_full: AtomicBool::new(false),
        };
        Ok(Self {
            socket: TcpListener::from_std(socket)?,
            protocol,
            number: slots.add_listener(protocol),
            slots,
            shared: Arc::new(shared),
            timeouts: Timeouts::default(),
            full_warning: RateLimitedWarning::default(),
            refusal_warning: RateLimitedWarning::default(),
            accept_warning: RateLimitedWarning::default(),
        })
    }

    /// The next connection that has a slot. Cancelling this closes the one that is waiting for a slot.
    pub async fn accept(&mut self) -> Connection {
        loop {
            let (stream, peer) = self.next_in_backlog().await;
            // The time in the backlog counts, or a crowd of silent clients would each get a fresh second.
            let (now, age) = (Instant::now(), age(&stream));
            let activity = Activity::new(Pace::starting(now - age.min(Pace::STALL)));
            let patience = self.timeouts.slot.saturating_sub(age).max(RETRY_PERIOD);
            let deadline = (self.protocol == Protocol::Http).then_some(now + patience);
            if let Some(slot) = self.wait_for_slot(&activity, deadline).await {
                // These fail only on a connection that is broken already, as its first read will show.
                let _ = (stream.set_nodelay(true), SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE));
                return Connection::new((stream, peer), activity, Arc::clone(&self.shared), slot);
            }
            self.shared.metrics.dropped(Dropped::Refused).inc();
            self.shared.metrics.count_request(Some(axum::http::StatusCode::SERVICE_UNAVAILABLE));
            self.refusal_warning.log(format_args!(
                "{} refused a connection from {peer} with 503, since all its connections are busy",
                self.shared.name
            ));
            refuse(&stream);
        }
    }

    async fn next_in_backlog(&self) -> (TcpStream, SocketAddr) {
        loop {
            match self.socket.accept().await {
                Ok(accepted) => return accepted,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    let name = &self.shared.name;
                    self.accept_warning.log(format_args!("{name} cannot accept a connection: {error}"));
                    tokio::time::sleep(RETRY_PERIOD).await;
                }
            }
        }
    }

    async fn wait_for_slot(&self, activity: &Arc<Activity>, deadline: Option<Instant>) -> Option<Slot> {
        let slot = loop {
            let freed = self.slots.freed.notified();
            let full = match self.slots.take(self.number, activity) {
                Ok(slot) => break Some(slot),
                Err(full) => full,
            };
            if !self.shared.is_full.swap(true, Ordering::Relaxed) {
                self.report_full(full);
            }
            if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                break None;
            }
            let _ = tokio::time::timeout(RETRY_PERIOD, freed).await;
        };
        self.shared.is_full.store(false, Ordering::Relaxed);
        slot
    }

    fn report_full(&self, full: Full) {
        let limit = match full {
            Full::Listener => format!("it has its limit of {MAX_CONNECTIONS} connections"),
            Full::Process(allowed) => format!(
                "the limit of {} open files (ulimit -n) leaves {allowed} connections for all listeners",
                open_files::limit()
            ),
        };
        let remedy = match self.protocol {
            Protocol::Http => "Idle and stalled connections are closed to make room",
            Protocol::Lines => {
                "Connections that have sent no line are closed to make room; if there are none, new clients wait"
            }
        };
        self.shared.metrics.full.inc();
        self.full_warning.log(format_args!("{} is full: {limit}. {remedy}", self.shared.name));
    }
}

/// How long ago a connection was made, on which the process has sent nothing yet. Zero if the kernel does not say.
#[cfg(target_os = "linux")]
fn age(stream: &TcpStream) -> Duration {
    use std::os::fd::AsRawFd;

    // SAFETY: `tcp_info` holds only integers, so all zeros is a value of it.
    let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
    let mut size = size_of_val(&info) as libc::socklen_t;
    // SAFETY: the kernel writes at most `size` bytes to `info`, and both outlive the call.
    unsafe {
        libc::getsockopt(
            stream.as_raw_fd(),
            libc::IPPROTO_TCP,
            libc::TCP_INFO,
            (&raw mut info).cast(),
            &mut size,
        )
    };
    Duration::from_millis(info.tcpi_last_data_sent.into())
}

#[cfg(not(target_os = "linux"))]
fn age(_: &TcpStream) -> Duration {
    Duration::ZERO
}
