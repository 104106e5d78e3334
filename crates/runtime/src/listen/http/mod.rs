//! HTTP/1 on a listener's connections, with a time-out wherever it is the client's turn.

mod body;
mod phase;

use std::convert::Infallible;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Poll;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::ConnectInfo;
use axum::http::{HeaderValue, Request, StatusCode, header};
use axum::response::Response;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::watch;
use tokio::time::timeout;

pub use self::body::BodyError;
use self::body::TimedBody;
use self::phase::{Phase, PhaseTracker, TrackedIo};
use super::connection::Connection;
use super::listener::Listener;
use super::shared::Shared;
use super::timeouts::Timeouts;

/// The most that is buffered for a connection, and so the longest header.
const MAX_BUFFER_BYTES: usize = 128 << 10;
/// How long a stop waits for a client that is still sending a request or reading an answer.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);
/// A client that is silent for this long after its last answer has nothing more to send.
const DRAIN_SILENCE: Duration = Duration::from_secs(5);

impl Listener {
    /// Serves until `stop`. Requests under way are then still answered, and the last one drops the router.
    ///
    /// Each request has its client's address as a [`ConnectInfo`], and its body fails with a [`BodyError`].
    pub async fn serve_http(mut self, router: Router, stop: impl Future<Output = ()>) {
        self.shared.metrics.start_request_series();
        // Dropping the sender tells every connection.
        let (_serving, stopped) = watch::channel(());
        let accepting = async {
            loop {
                let connection = self.accept().await;
                tokio::spawn(serve(connection, router.clone(), self.timeouts, stopped.clone()));
            }
        };
        tokio::select! { () = accepting => {}, () = stop => {} }
    }
}

async fn serve(mut connection: Connection, router: Router, timeouts: Timeouts, stopped: watch::Receiver<()>) {
    match answer_requests(&mut connection, router, timeouts, stopped).await {
        None => return,
        Some(Err(error)) if error.is_parse() => connection.report_wrong_protocol(error),
        Some(_) => {}
    }
    let _ = timeout(timeouts.body, drain(&mut connection)).await;
}

/// Gives how the exchange ended, or `None` if the client took too long.
async fn answer_requests(
    connection: &mut Connection,
    router: Router,
    timeouts: Timeouts,
    mut stopped: watch::Receiver<()>,
) -> Option<hyper::Result<()>> {
    let (listener, peer) = (Arc::clone(&connection.listener), connection.peer());
    let tracker = PhaseTracker::new(connection, timeouts);
    let service = service_fn(|request| {
        answer(request, peer, router.clone(), Arc::clone(&tracker), Arc::clone(&listener))
    });
    let io = TokioIo::new(TrackedIo { connection, tracker: Arc::clone(&tracker) });
    // hyper's own time-out could not tell a slow header from a pause between requests.
    let mut http = pin!(
        http1::Builder::new()
            .header_read_timeout(None)
            .max_buf_size(MAX_BUFFER_BYTES)
            .serve_connection(io, service)
    );
    let (mut stop, mut timer) = (pin!(stopped.changed()), pin!(tokio::time::sleep(timeouts.header)));
    let mut stop_deadline = None;
    poll_fn(|cx| {
        if stop_deadline.is_none() && stop.as_mut().poll(cx).is_ready() {
            stop_deadline = Some(Instant::now() + STOP_TIMEOUT);
            http.as_mut().graceful_shutdown();
        }
        if let Poll::Ready(result) = http.as_mut().poll(cx) {
            return Poll::Ready(Some(result));
        }
        // The phase changes only while `http` is polled, so the deadline holds until the next poll.
        let timeout = tracker.timeout();
        let stop_deadline = stop_deadline.filter(|_| tracker.phase() != Phase::Handling);
        let Some(deadline) = timeout.map(|(deadline, _)| deadline).into_iter().chain(stop_deadline).min()
        else {
            return Poll::Pending;
        };
        timer.as_mut().reset(deadline.into());
        timer.as_mut().poll(cx).map(|()| {
            if let Some((_, reason)) = timeout {
                tracing::debug!("{} closed a connection from {peer}: {reason:?}", listener.name);
                listener.metrics.dropped(reason).inc();
            }
            None
        })
    })
    .await
}

async fn answer(
    mut request: Request<Incoming>,
    peer: SocketAddr,
    router: Router,
    tracker: Arc<PhaseTracker>,
    listener: Arc<Shared>,
) -> Result<Response, Infallible> {
    tracker.enter(Phase::Handling);
    let mut count = CountOnDrop { listener: &listener, status: None };
    request.extensions_mut().insert(ConnectInfo(peer));
    let request = request.map(|body| TimedBody::new(body, Arc::clone(&tracker), Arc::clone(&listener)));
    let mut response = TowerToHyperService::new(router).call(request).await?;
    count.status = Some(response.status());
    // The rest of a body is no next request. And in a full listener, busy clients must take turns with new ones.
    if tracker.has_unread_body() || listener.is_full.load(Ordering::Relaxed) {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    tracker.enter(Phase::Writing);
    Ok(response)
}

/// Counts a request even if its client leaves, which drops the handler.
struct CountOnDrop<'a> {
    listener: &'a Shared,
    status: Option<StatusCode>,
}

impl Drop for CountOnDrop<'_> {
    fn drop(&mut self) {
        self.listener.metrics.count_request(self.status);
    }
}

/// Discards what the client still sends. Closing with bytes unread would reset the connection, and a client
/// that writes all of a refused body before it reads would see a broken pipe in place of its answer.
async fn drain(connection: &mut Connection) {
    connection.activity.set_protected(false);
    let _ = connection.shutdown().await;
    let mut discarded = vec![0; 16 << 10];
    while let Ok(Ok(1..)) = timeout(DRAIN_SILENCE, connection.read(&mut discarded)).await {}
}
