//! Posts of one event or many, and tracking pixels. Each is answered only when Kafka has its events.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::body::{Bytes, HttpBody};
use axum::extract::{ConnectInfo, Request, State};
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use serde_json::json;
use tidemark_engine::records::Records;
use tidemark_pipeline::{Browsers, HttpPosts};
use tidemark_runtime::listen::Protocol;
use tidemark_runtime::monitor::{JobReport, has_token};
use tidemark_runtime::{Failure, TaskContext};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::body::{Body, BodyReader};
use super::budget::{Budget, Exhausted, Reservation};
use super::refusal::{Refusal, RefusalLog};
use super::request_keys::RequestKeys;
use super::{Writer, browser, listen};
use crate::pending::PendingRecords;

/// How long a post waits for Kafka.
const KAFKA_TIMEOUT: Duration = Duration::from_secs(30);
/// A post that waits for Kafka reserves at least this much, so that the number of small posts is bounded too.
const MIN_RESERVED_BYTES: usize = 4096;
/// More would only queue up for the one thread that writes to Kafka.
const MAX_SERVER_THREADS: usize = 4;

enum Content {
    Body(Body, RequestKeys),
    /// One event, made of a request's parameters.
    Event(Vec<u8>),
}

struct Post {
    content: Content,
    answer: oneshot::Sender<Result<usize, Refusal>>,
    reservation: Reservation,
}

struct Endpoint {
    settings: HttpPosts,
    browsers: Arc<Browsers>,
    budget: Arc<Budget>,
    refusals: RefusalLog,
    queue: mpsc::UnboundedSender<Post>,
    report: Arc<JobReport>,
}

pub fn run(
    job: &str,
    settings: &HttpPosts,
    mut pending: PendingRecords,
    context: &TaskContext,
) -> anyhow::Result<()> {
    let mut writer = Writer::new(context)?;
    let (queue, mut queued) = mpsc::unbounded_channel();
    let endpoint = Endpoint {
        settings: settings.clone(),
        browsers: Arc::new(settings.browsers.clone()),
        budget: Budget::new(settings.max_pending_bytes),
        refusals: RefusalLog::new(job),
        queue,
        report: Arc::clone(&context.report),
    };
    let router = Router::new().fallback(receive).with_state(Arc::new(endpoint));
    let tokio = shared_runtime()?;
    let listener = listen(job, &settings.listen, Protocol::Http, tokio)?;
    // The queue closes once the server has answered its last request.
    tokio.spawn(listener.serve_http(router, context.stop.clone().requested()));
    let mut bodies = BodyReader::new(pending.spec(), settings.max_body_bytes);
    while let Some(first) = queued.blocking_recv() {
        let (mut waiting, mut next) = (Vec::new(), Some(first));
        while let Some(Post { content, answer, reservation }) = next {
            // A client that has given up will send its events again.
            if !answer.is_closed() {
                match add(content, &mut bodies, &mut pending) {
                    Ok(count) => waiting.push((answer, count, reservation)),
                    Err(refusal) => {
                        drop(reservation);
                        let _ = answer.send(Err(refusal));
                    }
                }
            }
            next = if pending.is_full() { None } else { queued.try_recv().ok() };
        }
        let written = writer.write(&mut pending);
        pending.clear();
        // The trouble is cleared even after a failure: an unready copy gets no requests, so it could never recover.
        context.report.set_trouble(None);
        for (answer, count, reservation) in waiting {
            drop(reservation);
            let _ = answer.send(written.as_ref().map(|()| count).map_err(|_| Refusal::unconfirmed()));
        }
        if let Err(fatal @ Failure::Fatal(_)) = written {
            return Err(fatal.into());
        }
    }
    Ok(())
}

/// The process's own runtime has one thread, which small requests would fill long before Kafka is the limit.
///
/// This one is never dropped, so that the answers of a job that fails still reach its clients.
fn shared_runtime() -> anyhow::Result<&'static Handle> {
    static RUNTIME: OnceLock<std::io::Result<Runtime>> = OnceLock::new();
    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(MAX_SERVER_THREADS);
    RUNTIME
        .get_or_init(|| Builder::new_multi_thread().worker_threads(threads).enable_all().build())
        .as_ref()
        .map(Runtime::handle)
        .map_err(|error| anyhow::anyhow!("cannot start the server's threads: {error}"))
}

/// Gives the number of events.
fn add(content: Content, bodies: &mut BodyReader, pending: &mut PendingRecords) -> Result<usize, Refusal> {
    match content {
        Content::Body(body, keys) => {
            let events = bodies.read(body, &keys, pending)?;
            (0..events.count()).for_each(|index| pending.push(events.raw(index)));
            Ok(events.count())
        }
        Content::Event(event) => match pending.too_long(event.len()) {
            Some(reason) => Err(Refusal(StatusCode::PAYLOAD_TOO_LARGE, reason)),
            None => {
                pending.push(&event);
                Ok(1)
            }
        },
    }
}

async fn receive(
    State(endpoint): State<Arc<Endpoint>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    request: Request,
) -> Response {
    let origin = browser::origin(&endpoint.browsers, request.headers()).ok().flatten().cloned();
    let answer = endpoint.answer(peer, request).await;
    let mut response = answer.inspect_err(|refusal| endpoint.refusals.warn(peer, refusal)).into_response();
    origin.into_iter().for_each(|origin| browser::allow(origin, &mut response));
    response
}

impl Endpoint {
    async fn answer(&self, peer: SocketAddr, request: Request) -> Result<Response, Refusal> {
        let is_pixel = self.browsers.pixel && browser::is_pixel(request.uri().path());
        match *request.method() {
            Method::GET if is_pixel => {
                let keys = RequestKeys::new(&self.browsers, peer, request.headers());
                let (event, reservation) = (keys.event_of_parameters(query(&request)), self.budget.reserve());
                reservation.grow(event.len().max(self.least_reserved())).await.map_err(no_room)?;
                self.send(Content::Event(event), reservation).await.map(|_| browser::pixel())
            }
            // Scanners of links ask so. That is no hit.
            Method::HEAD if is_pixel => Ok(browser::pixel()),
            Method::OPTIONS if !self.browsers.origins.is_empty() => {
                browser::origin(&self.browsers, request.headers())
                    .map(|_| browser::preflight(request.headers()))
            }
            Method::POST => {
                Ok(Json(json!({ "accepted": self.take_post(peer, request).await? })).into_response())
            }
            _ => Ok((StatusCode::METHOD_NOT_ALLOWED, [(header::ALLOW, "POST")]).into_response()),
        }
    }

    /// Gives the number of events, once Kafka has them.
    async fn take_post(&self, peer: SocketAddr, request: Request) -> Result<usize, Refusal> {
        self.authorize(request.headers())?;
        let (keys, query) =
            (RequestKeys::new(&self.browsers, peer, request.headers()), query(&request).to_vec());
        let kind = request
            .headers()
            .get(header::CONTENT_TYPE)
            .and_then(|kind| kind.to_str().ok())
            .unwrap_or_default();
        let (is_public, is_form) = (self.browsers.is_public(), kind.contains("x-www-form-urlencoded"));
        let name = match kind {
            _ if is_public && kind.starts_with("multipart/") => return Err(Refusal::unsupported()),
            _ if kind.contains("json") => "body.json",
            _ if kind.contains("csv") => "body.csv",
            _ => "body",
        };
        let (bytes, reservation) = self.read_body(request.into_body()).await?;
        // curl calls any body a form. A real one has these signs escaped.
        let is_form = is_form && bytes.contains(&b'=') && !bytes.iter().any(|byte| b"{\"\n ".contains(byte));
        let content = match bytes.is_empty() {
            true if is_public && !query.is_empty() => {
                reservation.grow(query.len()).await.map_err(no_room)?;
                Content::Event(keys.event_of_parameters(&query))
            }
            false if is_public && is_form => Content::Event(keys.event_of_parameters(&bytes)),
            _ => Content::Body(Body { bytes, name }, keys),
        };
        self.send(content, reservation).await
    }

    async fn send(&self, content: Content, reservation: Reservation) -> Result<usize, Refusal> {
        let (answer, answered) = oneshot::channel();
        reservation.complete();
        self.queue.send(Post { content, answer, reservation }).map_err(|_| Refusal::unconfirmed())?;
        let Ok(Ok(result)) = timeout(KAFKA_TIMEOUT, answered).await else {
            self.report.set_trouble(Some("Kafka does not confirm events".into()));
            return Err(Refusal::unconfirmed());
        };
        result
    }

    /// Counts the bytes against the budget as they arrive, so that a mere promise of a body takes nothing.
    async fn read_body(&self, mut body: axum::body::Body) -> Result<(Bytes, Reservation), Refusal> {
        let limit = self.settings.max_body_bytes;
        if body.size_hint().lower() > limit as u64 {
            return Err(Refusal::too_large(limit));
        }
        let (reservation, mut bytes) = (self.budget.reserve(), Vec::new());
        loop {
            let frame = tokio::select! {
                biased;
                frame = poll_fn(|cx| std::pin::Pin::new(&mut body).poll_frame(cx)) => frame,
                () = reservation.evicted() => {
                    let reason = "the body stalled while other posts needed its memory; send it again";
                    return Err(Refusal(StatusCode::REQUEST_TIMEOUT, reason.into()));
                }
            };
            let Some(frame) = frame else { break };
            let Ok(data) = frame.map_err(Refusal::incomplete)?.into_data() else { continue };
            if bytes.len() + data.len() > limit {
                return Err(Refusal::too_large(limit));
            }
            reservation.grow(data.len()).await.map_err(no_room)?;
            bytes.extend_from_slice(&data);
        }
        reservation.grow(self.least_reserved().saturating_sub(bytes.len())).await.map_err(no_room)?;
        bytes.shrink_to_fit();
        Ok((bytes.into(), reservation))
    }

    fn least_reserved(&self) -> usize {
        MIN_RESERVED_BYTES.min(self.settings.max_body_bytes)
    }

    fn authorize(&self, headers: &HeaderMap) -> Result<(), Refusal> {
        let Some(token) = &self.settings.token else {
            return browser::origin(&self.browsers, headers).map(drop);
        };
        let refusal = || Refusal(StatusCode::UNAUTHORIZED, "the bearer token is missing or wrong".into());
        has_token(headers, token.expose()).then_some(()).ok_or_else(refusal)
    }
}

fn query(request: &Request) -> &[u8] {
    request.uri().query().unwrap_or_default().as_bytes()
}

fn no_room(exhausted: Exhausted) -> Refusal {
    Refusal(StatusCode::TOO_MANY_REQUESTS, format!("{exhausted}; try again"))
}
