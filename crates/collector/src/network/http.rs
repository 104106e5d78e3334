//! HTTP POST of one event or many, answered only when Kafka has them.

use std::future::poll_fn;
use std::io::{Cursor, Read};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{ConnectInfo, Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router, routing};
use serde_json::json;
use tidemark_formats::{Chunk, FileReader, JsonDecoder};
use tidemark_pipeline::HttpPosts;
use tidemark_runtime::listen::Protocol;
use tidemark_runtime::monitor::{JobReport, has_token};
use tidemark_runtime::{Failure, TaskContext};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::budget::{Budget, Reservation};
use super::refusal::{Refusal, RefusalLog};
use super::{Writer, listen};
use crate::pending::PendingRecords;

/// How long a post waits for Kafka.
const KAFKA_TIMEOUT: Duration = Duration::from_secs(30);
/// A post that waits for Kafka reserves at least this much, so that the number of small posts is bounded too.
const MIN_RESERVED_BYTES: usize = 4096;
/// How much more room than its limit a body may take once its CSV has become JSON.
const MAX_GROWTH: usize = 8;
const GZIP: &[u8] = &[0x1f, 0x8b];

struct Post {
    body: Bytes,
    /// A made-up file name for the body. Its ending tells the format where the content cannot.
    name: &'static str,
    answer: oneshot::Sender<Result<usize, Refusal>>,
    reservation: Reservation,
}

struct Endpoint {
    settings: HttpPosts,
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
        budget: Budget::new(settings.max_pending_bytes),
        refusals: RefusalLog::new(job),
        queue,
        report: Arc::clone(&context.report),
    };
    let router = Router::new().fallback(routing::post(receive)).with_state(Arc::new(endpoint));
    let listener = listen(job, &settings.listen, Protocol::Http, context)?;
    // The queue closes once the server has answered its last request.
    context.tokio.spawn(listener.serve_http(router, context.stop.clone().requested()));
    let mut validator = JsonDecoder::new(pending.spec(), &[]);
    while let Some(first) = queued.blocking_recv() {
        let (mut waiting, mut next) = (Vec::new(), Some(first));
        while let Some(Post { body, name, answer, reservation }) = next {
            // A client that has given up will send its events again.
            if !answer.is_closed() {
                match read(body, name, settings.max_body_bytes, &pending, &mut validator) {
                    Ok(chunks) => {
                        chunks.iter().flat_map(Chunk::records).for_each(|record| pending.add(name, record));
                        waiting.push((answer, chunks.iter().map(Chunk::len).sum(), reservation));
                    }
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

async fn receive(
    State(endpoint): State<Arc<Endpoint>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    request: Request,
) -> Result<Response, Refusal> {
    let accepted =
        endpoint.take(request).await.inspect_err(|refusal| endpoint.refusals.warn(peer, refusal))?;
    Ok(Json(json!({ "accepted": accepted })).into_response())
}

impl Endpoint {
    /// Gives the number of events, once Kafka has them.
    async fn take(&self, request: Request) -> Result<usize, Refusal> {
        self.authorize(request.headers())?;
        let name = match request.headers().get(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok()) {
            Some(kind) if kind.contains("json") => "body.json",
            Some(kind) if kind.contains("csv") => "body.csv",
            _ => "body",
        };
        let (body, reservation) = self.read_body(request.into_body()).await?;
        let (answer, answered) = oneshot::channel();
        self.queue.send(Post { body, name, answer, reservation }).map_err(|_| Refusal::unconfirmed())?;
        let Ok(Ok(result)) = timeout(KAFKA_TIMEOUT, answered).await else {
            self.report.set_trouble(Some("Kafka does not confirm events".into()));
            return Err(Refusal::unconfirmed());
        };
        result
    }

    /// Counts the bytes against the budget as they arrive, so that a mere promise of a body takes nothing.
    async fn read_body(&self, mut body: Body) -> Result<(Bytes, Reservation), Refusal> {
        let limit = self.settings.max_body_bytes;
        if body.size_hint().lower() > limit as u64 {
            return Err(Refusal::too_large(limit));
        }
        let no_room = |exhausted| Refusal(StatusCode::TOO_MANY_REQUESTS, format!("{exhausted}; try again"));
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
        reservation.grow(MIN_RESERVED_BYTES.min(limit).saturating_sub(bytes.len())).await.map_err(no_room)?;
        reservation.complete();
        bytes.shrink_to_fit();
        Ok((bytes.into(), reservation))
    }

    fn authorize(&self, headers: &HeaderMap) -> Result<(), Refusal> {
        let Some(token) = &self.settings.token else {
            // Any web page may post to a port on its reader's machine.
            let refusal = || Refusal(StatusCode::FORBIDDEN, "posts from a web page need a `token`".into());
            return headers.get(header::ORIGIN).map_or(Ok(()), |_| Err(refusal()));
        };
        let refusal = || Refusal(StatusCode::UNAUTHORIZED, "the bearer token is missing or wrong".into());
        has_token(headers, token.expose()).then_some(()).ok_or_else(refusal)
    }
}

/// All of a body's records, if each is a JSON object that the topic can take.
fn read(
    body: Bytes,
    name: &str,
    limit: usize,
    pending: &PendingRecords,
    validator: &mut JsonDecoder,
) -> Result<Vec<Chunk>, Refusal> {
    let mut reader = FileReader::open(Box::new(Cursor::new(unzip(body, limit)?)), name, pending.spec())
        .map_err(Refusal::bad)?;
    let (mut chunks, mut bytes) = (Vec::new(), 0);
    while let Some(chunk) = reader.next_chunk().map_err(Refusal::bad)? {
        for record in chunk.records() {
            let at_line = |reason: &dyn std::fmt::Display| format!("line {}: {reason}", record.line);
            let json = record.json.map_err(|reason| Refusal::bad(at_line(&reason)))?;
            if let Some(reason) = pending.too_long(json.len()) {
                return Err(Refusal(StatusCode::PAYLOAD_TOO_LARGE, at_line(&reason)));
            }
            validator.decode(json, &mut []).map_err(|error| Refusal::bad(at_line(&error)))?;
            bytes += json.len();
        }
        if bytes > limit.saturating_mul(MAX_GROWTH) {
            return Err(Refusal::too_large(limit));
        }
        chunks.push(chunk);
    }
    if chunks.is_empty() { Err(Refusal::bad("the body has no events")) } else { Ok(chunks) }
}

/// Unpacks gzip. `FileReader` could too, but would not hold the unpacked body to `limit`.
fn unzip(mut body: Bytes, limit: usize) -> Result<Bytes, Refusal> {
    if body.starts_with(GZIP) {
        let mut text = Vec::new();
        let decoder = flate2::read::MultiGzDecoder::new(&body[..]);
        if decoder.take(limit as u64 + 1).read_to_end(&mut text).map_err(Refusal::bad)? > limit {
            return Err(Refusal::too_large(limit));
        }
        body = text.into();
    }
    if body.starts_with(GZIP) || tidemark_formats::is_columnar(&body) {
        return Err(Refusal(StatusCode::UNSUPPORTED_MEDIA_TYPE, "the body must be JSON, CSV or text".into()));
    }
    Ok(body)
}
