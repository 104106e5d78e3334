//! Listeners on loopback, with few slots and short time-outs.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Bytes;
use axum::routing::{get, post};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::runtime::Runtime;

use super::listener::Listener;
use super::metrics::{Dropped, Metrics};
use super::pace::Pace;
use super::protocol::Protocol;
use super::slots::{Full, MAX_CONNECTIONS, RESERVED_CONNECTIONS, Slots};
use super::timeouts::Timeouts;

const SHORT: Duration = Duration::from_millis(300);
const PATIENCE: Duration = Duration::from_secs(120);
const NEVER: Duration = Duration::from_secs(3600);
const NO_TIMEOUTS: Timeouts = Timeouts { slot: NEVER, header: NEVER, body: NEVER, idle: NEVER, write: NEVER };
const SLOTS: usize = 20;
/// More than the kernel buffers for a connection.
const LARGE: usize = 48 << 20;

/// Listeners that share [`SLOTS`] slots.
struct Server(Runtime, Arc<Slots>);

struct Port(SocketAddr, Metrics);

impl Server {
    fn new() -> Self {
        Self(Runtime::new().unwrap(), Slots::new(|_| SLOTS))
    }

    fn listener(&self, name: &str, protocol: Protocol) -> (Listener, Port) {
        let (socket, _inside) = (TcpListener::bind("127.0.0.1:0").unwrap(), self.0.enter());
        let port = Port(socket.local_addr().unwrap(), Metrics::of(name));
        (Listener::with_slots(name, socket, protocol, Arc::clone(&self.1)).unwrap(), port)
    }

    fn http(&self, name: &str, timeouts: Timeouts) -> Port {
        let (mut listener, port) = self.listener(name, Protocol::Http);
        listener.timeouts = timeouts;
        let router = Router::new()
            .route("/", get(async || "ok"))
            .route("/large", get(async || vec![0; LARGE]))
            .route("/busy", get(std::future::pending::<()>))
            .route("/body", post(async |body: Bytes| body));
        self.0.spawn(listener.serve_http(router, std::future::pending()));
        port
    }

    /// Protects a connection once it has sent a line, and passes the lines on.
    fn lines(&self, name: &str) -> (Port, std::sync::mpsc::Receiver<String>) {
        let ((mut listener, port), (sender, lines)) =
            (self.listener(name, Protocol::Lines), std::sync::mpsc::channel());
        self.0.spawn(async move {
            loop {
                let (mut lines, sender) = (BufReader::new(listener.accept().await).lines(), sender.clone());
                tokio::spawn(async move {
                    while let Ok(Some(line)) = lines.next_line().await {
                        lines.get_mut().get_ref().protect();
                        sender.send(line).unwrap();
                    }
                });
            }
        });
        (port, lines)
    }
}

impl Port {
    fn send(&self, text: &str) -> TcpStream {
        let mut stream = TcpStream::connect(self.0).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(text.as_bytes()).unwrap();
        stream
    }

    fn get(&self) -> String {
        read_all(self.send("GET / HTTP/1.1\r\nconnection: close\r\n\r\n"))
    }

    #[track_caller]
    fn wait_for_connections(&self, count: usize) {
        wait_until(|| self.1.connections.get() == count as i64);
    }
}

#[track_caller]
fn wait_until(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "it never came true");
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn read_all(mut stream: TcpStream) -> String {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    text
}

#[test]
fn each_phase_has_its_own_time_out() {
    let server = Server::new();
    let header = Timeouts { header: SHORT, ..NO_TIMEOUTS };
    let cases = [
        ("", false, header, Dropped::HeaderTimeout),
        ("GET / HTTP/1.1\r\nx: ", true, header, Dropped::HeaderTimeout),
        ("GET / HTTP/1.1\r\n\r\n", true, header, Dropped::HeaderTimeout),
        ("GET / HTTP/1.1\r\n\r\n", false, Timeouts { idle: SHORT, ..NO_TIMEOUTS }, Dropped::IdleTimeout),
        (
            "GET /large HTTP/1.1\r\n\r\n",
            true,
            Timeouts { write: SHORT, ..NO_TIMEOUTS },
            Dropped::WriteTimeout,
        ),
        (
            "POST /body HTTP/1.1\r\ncontent-length: 999999\r\n\r\n",
            true,
            Timeouts { body: SHORT, ..NO_TIMEOUTS },
            Dropped::BodyTimeout,
        ),
    ];
    for (number, (request, trickles, timeouts, reason)) in cases.into_iter().enumerate() {
        let port = server.http(&format!("time-out {number}"), timeouts);
        let mut client = port.send(request);
        wait_until(|| {
            let _ = trickles && client.write_all(b"x").is_ok();
            port.1.dropped(reason).get() == 1 && port.1.connections.get() == 0
        });
    }
}

#[test]
fn a_handler_may_take_longer_than_every_time_out() {
    let server = Server::new();
    let second = Duration::from_secs(1);
    let port = server
        .http("patient", Timeouts { slot: NEVER, header: second, body: second, idle: second, write: second });
    let _busy = port.send("GET /busy HTTP/1.1\r\n\r\n");
    assert_eq!(read_all(port.send("")), "");
    port.wait_for_connections(1);
}

#[test]
fn every_kind_of_stalled_client_makes_room_and_a_busy_one_does_not() {
    let stalls = [
        "",
        "GET / HT",
        "GET / HTTP/1.1\r\n\r\n",
        "POST /body HTTP/1.1\r\ncontent-length: 9\r\n\r\nhalf",
        "POST /body HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n",
        "GET /large HTTP/1.1\r\n\r\n",
    ];
    for (number, stall) in stalls.into_iter().enumerate() {
        let server = Server::new();
        let port = server.http(&format!("stall {number}"), NO_TIMEOUTS);
        let _busy: Vec<_> = (1..SLOTS).map(|_| port.send("GET /busy HTTP/1.1\r\n\r\n")).collect();
        let _stalled = port.send(stall);
        assert!(port.get().ends_with("ok"), "{stall}");
        port.wait_for_connections(SLOTS - 1);
    }
}

#[test]
fn a_listener_full_of_busy_connections_answers_503() {
    let server = Server::new();
    let port = server.http("busy", Timeouts { slot: SHORT, ..NO_TIMEOUTS });
    let _busy: Vec<_> = (0..SLOTS).map(|_| port.send("GET /busy HTTP/1.1\r\n\r\n")).collect();
    let answer = port.get();
    assert!(answer.starts_with("HTTP/1.1 503") && answer.ends_with("try again\"}"), "{answer}");
    assert_eq!([Dropped::Refused, Dropped::Evicted].map(|reason| port.1.dropped(reason).get()), [1, 0]);
}

#[test]
fn more_good_clients_than_slots_are_all_answered() {
    let server = Server::new();
    let port = server.http("burst", NO_TIMEOUTS);
    let request = "POST /body HTTP/1.1\r\nconnection: close\r\ntransfer-encoding: chunked\r\n\r\n\
                   1\r\no\r\n1\r\nk\r\n0\r\n\r\n";
    let clients: Vec<_> = (0..10 * SLOTS).map(|_| port.send(request)).collect();
    // Long enough for those in the backlog to look as if they had stalled.
    std::thread::sleep(Pace::STALL + SHORT);
    clients.into_iter().map(read_all).for_each(|answer| assert!(answer.ends_with("ok"), "{answer}"));
}

#[test]
fn senders_of_lines_keep_their_slots_and_cannot_lock_another_listener() {
    let server = Server::new();
    let ((port, lines), http) = (server.lines("senders"), server.http("beside senders", NO_TIMEOUTS));
    let mut senders: Vec<_> = (0..SLOTS).map(|_| port.send("first\n")).collect();
    assert_eq!(lines.iter().take(SLOTS).count(), SLOTS);
    let _waiting = port.send("waited\n");
    wait_until(|| port.1.full.get() == 1);
    let _silent: Vec<_> = (0..2 * SLOTS).map(|_| http.send("")).collect();
    assert!(http.get().ends_with("ok"));
    assert!(http.1.connections.get() <= RESERVED_CONNECTIONS as i64);

    drop(_silent);
    senders.iter_mut().for_each(|sender| sender.write_all(b"second\n").unwrap());
    assert!((0..SLOTS).all(|_| lines.recv_timeout(PATIENCE).unwrap() == "second"));
    senders.pop();
    assert_eq!(lines.recv_timeout(PATIENCE).unwrap(), "waited");
}

#[test]
fn a_crowd_at_one_listener_gives_slots_to_another() {
    let server = Server::new();
    let ((port, lines), http) = (server.lines("beside a crowd"), server.http("crowd", NO_TIMEOUTS));
    let _silent: Vec<_> = (0..SLOTS).map(|_| http.send("")).collect();
    http.wait_for_connections(SLOTS);
    let _senders: Vec<_> = (0..SLOTS - RESERVED_CONNECTIONS).map(|_| port.send("line\n")).collect();
    assert!((0..SLOTS - RESERVED_CONNECTIONS).all(|_| lines.recv_timeout(PATIENCE).is_ok()));
    http.wait_for_connections(RESERVED_CONNECTIONS);
}

#[test]
fn a_listener_has_a_cap_however_many_files_are_allowed() {
    let slots = Slots::new(|_| usize::MAX);
    let (listener, activity) =
        (slots.add_listener(Protocol::Http), super::activity::Activity::new(Pace::starting(Instant::now())));
    let mut taken: Vec<_> = (0..MAX_CONNECTIONS).map(|_| slots.take(listener, &activity).unwrap()).collect();
    assert_eq!(slots.take(listener, &activity).err(), Some(Full::Listener));
    taken.pop();
    assert!(slots.take(listener, &activity).is_ok());
}
