//! A TCP proxy on loopback that can cut connections, lose answers, and hide a Kafka group's coordinator.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::thread;

use crate::coordinator_lookups::CoordinatorLookups;
use crate::wait::now_ms;

/// A request of this size holds a full batch of records.
const LARGE_BYTES: usize = 500_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Weather {
    #[default]
    Clear,
    /// Every connection is closed, new ones too.
    Cut,
    /// Requests reach the server. When it answers, the connection is closed instead.
    LoseAnswers,
    /// The same for every other request of a full batch, so that the second try gets through.
    LoseLargeAnswers,
    /// A Kafka client that has begun transactions is told that its group has no coordinator.
    NoCoordinatorForProducers,
}

#[derive(Default)]
struct State {
    weather: Weather,
    target: Option<SocketAddr>,
    links: Vec<Weak<Link>>,
    answers_lost: usize,
    /// When each large request was answered under [`Weather::LoseLargeAnswers`], in milliseconds.
    large_answers: Vec<i64>,
    coordinators_denied: usize,
    stopped: bool,
}

#[derive(Clone, Default)]
struct Shared(Arc<Mutex<State>>);

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }
}

pub struct Proxy {
    pub address: SocketAddr,
    shared: Shared,
}

impl Proxy {
    /// In front of `target`, which is `127.0.0.1:PORT` with or without `http://`.
    pub fn to(target: &str) -> Self {
        let proxy = Self::unconnected();
        proxy.forward_to(target);
        proxy
    }

    /// For a server that must know the proxy's port before it starts, as a Kafka broker must.
    pub fn unconnected() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").expect("a free port");
        let proxy = Self { address: listener.local_addr().expect("an address"), shared: Shared::default() };
        let shared = proxy.shared.clone();
        thread::spawn(move || {
            for client in listener.incoming().take_while(|_| !shared.lock().stopped).flatten() {
                Link::open(client, &shared);
            }
        });
        proxy
    }

    pub fn forward_to(&self, target: &str) {
        let target =
            target.trim_start_matches("http://").trim_end_matches('/').replace("localhost", "127.0.0.1");
        let target: SocketAddr = target.parse().expect("an address and port");
        assert!(target.ip().is_loopback(), "faults are for servers on loopback, not {target}");
        self.shared.lock().target = Some(target);
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn set(&self, weather: Weather) {
        let mut state = self.shared.lock();
        state.weather = weather;
        if weather == Weather::Cut {
            state.links.drain(..).filter_map(|link| link.upgrade()).for_each(|link| link.close());
        }
    }

    pub fn answers_lost(&self) -> usize {
        self.shared.lock().answers_lost
    }

    /// When each answer to a large request was lost, in milliseconds.
    pub fn large_answers_lost(&self) -> Vec<i64> {
        self.shared.lock().large_answers.iter().copied().step_by(2).collect()
    }

    pub fn coordinators_denied(&self) -> usize {
        self.shared.lock().coordinators_denied
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.set(Weather::Cut);
        self.shared.lock().stopped = true;
        // Wakes the listener, so that it sees the flag.
        let _ = TcpStream::connect(self.address);
    }
}

struct Link {
    client: TcpStream,
    server: TcpStream,
    lookups: Mutex<CoordinatorLookups>,
    /// What the client has sent since the last answer.
    unanswered_bytes: AtomicUsize,
}

impl Link {
    fn open(client: TcpStream, shared: &Shared) {
        let mut state = shared.lock();
        let target = state.target.filter(|_| state.weather != Weather::Cut);
        let Some(server) = target.and_then(|target| TcpStream::connect(target).ok()) else { return };
        let _ = (client.set_nodelay(true), server.set_nodelay(true));
        let link = Arc::new(Self { client, server, lookups: Mutex::default(), unanswered_bytes: 0.into() });
        state.links.retain(|link| link.strong_count() > 0);
        state.links.push(Arc::downgrade(&link));

        let (back, shared) = (link.clone(), shared.clone());
        thread::spawn(move || {
            link.pump(&link.client, &link.server, |request| {
                link.lookups.lock().expect("no panic").note(request);
                link.unanswered_bytes.fetch_add(request.len(), Ordering::Relaxed);
                true
            });
        });
        thread::spawn(move || {
            back.pump(&back.server, &back.client, |answer| {
                let mut state = shared.lock();
                if state.weather == Weather::NoCoordinatorForProducers {
                    state.coordinators_denied += back.lookups.lock().expect("no panic").deny(answer);
                }
                let mut lost = state.weather == Weather::LoseAnswers;
                let is_large = back.unanswered_bytes.swap(0, Ordering::Relaxed) >= LARGE_BYTES;
                if is_large && state.weather == Weather::LoseLargeAnswers {
                    lost = state.large_answers.len().is_multiple_of(2);
                    state.large_answers.push(now_ms());
                }
                state.answers_lost += usize::from(lost);
                !lost
            });
        });
    }

    fn pump(&self, mut from: &TcpStream, mut to: &TcpStream, mut passes: impl FnMut(&mut [u8]) -> bool) {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(size @ 1..) = from.read(&mut buffer) {
            if !passes(&mut buffer[..size]) || to.write_all(&buffer[..size]).is_err() {
                break;
            }
        }
        self.close();
    }

    fn close(&self) {
        let _ = (self.client.shutdown(Shutdown::Both), self.server.shutdown(Shutdown::Both));
    }
}
