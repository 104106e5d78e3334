//! HTTP POST of one event or many, answered only when Kafka has them.

use std::io::{Cursor, Read};
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Bytes, HttpBody};
use axum::extract::{DefaultBodyLimit, FromRequest, Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router, routing};
use serde_json::json;
use tidemark_formats::{Chunk, FileReader, JsonDecoder};
use tidemark_pipeline::HttpPosts;
use tidemark_runtime::monitor::JobReport;
use tidemark_runtime::{Failure, TaskContext};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::timeout;

use super::{Writer, listen};
use crate::Outbox;

/// How long a client may take to send its body, and how long it then waits for Kafka.
const PATIENCE: Duration = Duration::from_secs(30);
/// What a request counts for at least, so that small ones are bounded too.
const LEAST_WEIGHT: usize = 4096;
/// How much more room than its limit a body may take once its CSV has become JSON.
const MAX_GROWTH: usize = 8;
const GZIP: &[u8] = &[0x1f, 0x8b];

#[derive(Clone, Debug)]
struct Refusal(StatusCode, String);

impl Refusal {
    fn too_large(limit: usize) -> Self {
        let reason =
            format!("the body is larger than `max_body_bytes`, which is {limit}; send fewer events at once");
        Self(StatusCode::PAYLOAD_TOO_LARGE, reason)
    }

    fn bad(reason: impl ToString) -> Self {
        Self(StatusCode::BAD_REQUEST, reason.to_string())
    }

    fn unconfirmed() -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, "Kafka has not confirmed the events; send them again".into())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let advice = match self.0 {
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                Some([(header::RETRY_AFTER, "1")])
            }
            StatusCode::UNAUTHORIZED => Some([(header::WWW_AUTHENTICATE, "Bearer")]),
            _ => None,
        };
        (self.0, advice, Json(json!({ "error": self.1 }))).into_response()
    }
}

struct Post {
    body: Bytes,
    /// Its ending tells the format where the content cannot.
    name: &'static str,
    answer: oneshot::Sender<Result<usize, Refusal>>,
    room: OwnedSemaphorePermit,
}

struct Door {
    settings: HttpPosts,
    /// A permit for each byte that may wait.
    room: Arc<Semaphore>,
    queue: mpsc::UnboundedSender<Post>,
    report: Arc<JobReport>,
}

pub fn run(settings: &HttpPosts, mut outbox: Outbox, context: &TaskContext) -> anyhow::Result<()> {
    let mut writer = Writer::new(context)?;
    let (queue, mut queued) = mpsc::unbounded_channel();
    let room = Arc::new(Semaphore::new(settings.max_pending_bytes));
    let door = Door { settings: settings.clone(), room, queue, report: Arc::clone(&context.report) };
    let router =
        Router::new().fallback(routing::post(receive)).layer(DefaultBodyLimit::max(settings.max_body_bytes));
    let server = axum::serve(listen(&settings.listen, context)?, router.with_state(Arc::new(door)));
    // The queue closes once the server has answered its last request.
    context.tokio.spawn(server.with_graceful_shutdown(context.stop.clone().requested()).into_future());
    let mut validator = JsonDecoder::new(outbox.spec(), &[]);
    while let Some(first) = queued.blocking_recv() {
        let (mut waiting, mut next) = (Vec::new(), Some(first));
        while let Some(Post { body, name, answer, room }) = next {
            // A client that has given up will send its events again.
            if !answer.is_closed() {
                match read(body, name, settings.max_body_bytes, &outbox, &mut validator) {
                    Ok(chunks) => {
                        chunks.iter().flat_map(Chunk::records).for_each(|record| outbox.add(name, record));
                        waiting.push((answer, chunks.iter().map(Chunk::len).sum(), room));
                    }
                    Err(refusal) => drop(answer.send(Err(refusal))),
                }
            }
            next = if outbox.is_full() { None } else { queued.try_recv().ok() };
        }
        let written = writer.write(&mut outbox);
        outbox.clear();
        // Also after a failure: a copy that stayed unready would get no request to recover by.
        context.report.set_trouble(None);
        for (answer, count, room) in waiting {
            drop(room);
            let _ = answer.send(written.as_ref().map(|()| count).map_err(|_| Refusal::unconfirmed()));
        }
        if let Err(fatal @ Failure::Fatal(_)) = written {
            return Err(fatal.into());
        }
    }
    Ok(())
}

async fn receive(State(door): State<Arc<Door>>, request: Request) -> Result<Response, Refusal> {
    door.admit(request.headers())?;
    let limit = door.settings.max_body_bytes;
    let length =
        request.body().size_hint().exact().map_or(limit, |length| length.try_into().unwrap_or(usize::MAX));
    if length > limit {
        return Err(Refusal::too_large(limit));
    }
    let weight = length.max(LEAST_WEIGHT).min(limit) as u32;
    let room = Arc::clone(&door.room).try_acquire_many_owned(weight).map_err(|_| {
        Refusal(
            StatusCode::TOO_MANY_REQUESTS,
            "`max_pending_bytes` of events wait for Kafka; try again".into(),
        )
    })?;
    let name = match request.headers().get(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok()) {
        Some(kind) if kind.contains("json") => "body.json",
        Some(kind) if kind.contains("csv") => "body.csv",
        _ => "body",
    };
    let body = match timeout(PATIENCE, Bytes::from_request(request, &())).await {
        Ok(Ok(body)) => body,
        Ok(Err(refused)) if refused.status() == StatusCode::PAYLOAD_TOO_LARGE => {
            return Err(Refusal::too_large(limit));
        }
        Ok(Err(refused)) => return Err(Refusal::bad(refused)),
        Err(_) => return Err(Refusal(StatusCode::REQUEST_TIMEOUT, "the body came too slowly".into())),
    };
    let (answer, answered) = oneshot::channel();
    door.queue.send(Post { body, name, answer, room }).map_err(|_| Refusal::unconfirmed())?;
    let Ok(Ok(result)) = timeout(PATIENCE, answered).await else {
        door.report.set_trouble(Some("Kafka does not confirm events".into()));
        return Err(Refusal::unconfirmed());
    };
    let accepted = result?;
    Ok(Json(json!({ "accepted": accepted })).into_response())
}

impl Door {
    fn admit(&self, headers: &HeaderMap) -> Result<(), Refusal> {
        let Some(token) = &self.settings.token else {
            // Any web page may post to a port on its reader's machine.
            let refusal = || Refusal(StatusCode::FORBIDDEN, "posts from a web page need a `token`".into());
            return headers.get(header::ORIGIN).map_or(Ok(()), |_| Err(refusal()));
        };
        let given = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let (given, token) =
            (given.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")), token.expose());
        // Every byte is compared, so that the time taken tells nothing.
        let differences = |given: &str| given.bytes().zip(token.bytes()).fold(0, |sum, (a, b)| sum | (a ^ b));
        match given {
            Some((_, given)) if given.len() == token.len() && differences(given) == 0 => Ok(()),
            _ => Err(Refusal(StatusCode::UNAUTHORIZED, "the bearer token is missing or wrong".into())),
        }
    }
}

/// All of a body's records, if each is a JSON object that the topic can take.
fn read(
    body: Bytes,
    name: &str,
    limit: usize,
    outbox: &Outbox,
    validator: &mut JsonDecoder,
) -> Result<Vec<Chunk>, Refusal> {
    let mut reader = FileReader::open(Box::new(Cursor::new(unzip(body, limit)?)), name, outbox.spec())
        .map_err(Refusal::bad)?;
    let (mut chunks, mut bytes) = (Vec::new(), 0);
    while let Some(chunk) = reader.next_chunk().map_err(Refusal::bad)? {
        for record in chunk.records() {
            let at_line = |reason: &dyn std::fmt::Display| format!("line {}: {reason}", record.line);
            let json = record.json.map_err(|reason| Refusal::bad(at_line(&reason)))?;
            if let Some(reason) = outbox.too_long(json.len()) {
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

/// Done here and not by the reader, so that the limit holds for what a small body unpacks to.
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
