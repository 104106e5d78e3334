//! Posts rows over HTTP, at least once. Each has an id that stays the same when it is posted again.

mod alertmanager;
mod message;
mod slack;

use std::collections::HashMap;
use std::io::Read;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use reqwest::blocking::{Client, Response};
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue, RETRY_AFTER};
use reqwest::{Url, redirect};
use tidemark_core::secrets;
use tidemark_pipeline::{Pipeline, Stream, Webhook, WebhookFormat};
use tidemark_runtime::{Delivery, Sink, SinkError};

use self::alertmanager::Alertmanager;
use self::message::Message;
use crate::connection;

/// A write returns after this long, and the runtime calls it again. So a backlog cannot keep the job from polling
/// Kafka or from stopping.
const MAX_WRITE_TIME: Duration = Duration::from_secs(10);
const MAX_RETRY_AFTER: Duration = Duration::from_secs(600);
/// How much of an answer goes into a message.
const QUOTED_CHARS: usize = 200;
/// Far more is read, so that a secret which starts in the quoted part is found whole.
const READ_BYTES: u64 = 16 << 10;

pub struct WebhookSink {
    client: Client,
    url: Url,
    /// For messages. The rest of the address may be a secret.
    peer: String,
    format: Format,
    stream: Arc<Stream>,
    /// The rows of the write at hand that need not be posted again, with the reason if they were refused.
    outcomes: HashMap<String, Option<String>>,
    not_before: Instant,
}

enum Format {
    Json,
    Slack,
    Alertmanager(Alertmanager),
}

impl Format {
    fn wants(&self, message: &Message<'_>) -> bool {
        match self {
            Self::Json => true,
            Self::Slack => !matches!(message.status().as_deref(), Some("ok" | "ongoing")),
            Self::Alertmanager(_) => message.status().is_some_and(|status| status != "ok"),
        }
    }

    fn rows_per_post(&self, messages: &[Message<'_>]) -> usize {
        match self {
            Self::Json => 1,
            Self::Slack => slack::rows_per_post(messages),
            Self::Alertmanager(_) => alertmanager::ROWS_PER_POST,
        }
    }

    fn body(&self, messages: &[Message<'_>]) -> Vec<u8> {
        match self {
            Self::Json => messages[0].json(),
            Self::Slack => slack::body(messages).to_string().into(),
            Self::Alertmanager(format) => format.body(messages, tidemark_runtime::now()).to_string().into(),
        }
    }
}

impl WebhookSink {
    pub fn new(settings: &Webhook, pipeline: &Pipeline, stream: &Arc<Stream>) -> anyhow::Result<Self> {
        let mut url = Url::parse(settings.url.expose()).context("`url` is not an address")?;
        // Parsing may respell the address, so the form that is sent is registered as a secret too.
        secrets::register(|secrets| secrets.add_webhook_url(url.as_str()));
        let format = match settings.format {
            WebhookFormat::Json => Format::Json,
            WebhookFormat::Slack => Format::Slack,
            WebhookFormat::Alertmanager => Format::Alertmanager(Alertmanager::new(pipeline, stream)),
        };
        if matches!(format, Format::Alertmanager(_)) && !url.path().ends_with(alertmanager::ROUTE) {
            url.set_path(&format!("{}{}", url.path().trim_end_matches('/'), alertmanager::ROUTE));
        }
        Ok(Self {
            client: client(settings)?,
            peer: format!("the webhook at {}", url.origin().ascii_serialization()),
            url,
            format,
            stream: Arc::clone(stream),
            outcomes: HashMap::new(),
            not_before: Instant::now(),
        })
    }

    /// Posts the rows and notes each one's outcome. If the receiver refuses a post of several, they are posted one
    /// by one to find which is at fault.
    fn deliver(&mut self, messages: &[Message<'_>]) -> Result<(), SinkError> {
        let refusal = self.post(messages)?;
        if refusal.is_some() && messages.len() > 1 {
            return messages.chunks(1).try_for_each(|message| self.deliver(message));
        }
        self.outcomes.extend(messages.iter().map(|message| (message.id.clone(), refusal.clone())));
        Ok(())
    }

    /// Gives the reason if the receiver will never take this body.
    fn post(&mut self, messages: &[Message<'_>]) -> Result<Option<String>, SinkError> {
        let mut request = self.client.post(self.url.clone()).body(self.format.body(messages));
        if let [message] = messages {
            request = request.header("Idempotency-Key", &message.id);
        }
        let answer =
            request.send().map_err(|error| connection::unreachable(&self.peer, &error.without_url()))?;
        let status = answer.status();
        let pause = answer.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
        let said = format!("{} answered {status}{}", self.peer, quote(answer));
        match status.as_u16() {
            200..300 => Ok(None),
            400 | 409 | 413 | 422 => Ok(Some(said)),
            408 | 425 | 429 | 500.. => {
                self.not_before =
                    Instant::now() + Duration::from_secs(pause.unwrap_or(0)).min(MAX_RETRY_AFTER);
                Err(SinkError::Transient(said))
            }
            _ => Err(SinkError::Fatal(format!("{said}; check this export's `url` and `headers`"))),
        }
    }
}

/// The start of an answer.
fn quote(answer: Response) -> String {
    let mut start = Vec::new();
    let _ = answer.take(READ_BYTES).read_to_end(&mut start);
    let text = secrets::quote_answer(&String::from_utf8_lossy(&start), QUOTED_CHARS);
    if text.is_empty() { text } else { format!(": {text}") }
}

fn client(settings: &Webhook) -> anyhow::Result<Client> {
    let mut headers = HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
    for (name, value) in &settings.headers {
        let mut value = HeaderValue::from_bytes(value.expose().as_bytes())?;
        value.set_sensitive(true);
        headers.insert(HeaderName::try_from(name)?, value);
    }
    Ok(Client::builder()
        .tls_backend_preconfigured(connection::tls(settings.ca_file.as_deref())?.build()?)
        .user_agent(concat!("tidemark/", env!("CARGO_PKG_VERSION")))
        .default_headers(headers)
        .timeout(settings.timeout.to_duration())
        // A redirect would turn the POST into a GET that succeeds, or carry the headers elsewhere.
        .redirect(redirect::Policy::none())
        .build()?)
}

impl Sink for WebhookSink {
    fn write(&mut self, delivery: &Delivery<'_>) -> Result<Vec<(usize, String)>, SinkError> {
        let (start, stream) = (Instant::now(), Arc::clone(&self.stream));
        if start < self.not_before {
            return Err(SinkError::Transient(format!("{} has asked for a pause", self.peer)));
        }
        let messages = || (0..delivery.rows.len()).map(|row| Message::new(&stream, delivery.rows, row));
        let waiting: Vec<_> =
            messages().filter(|it| self.format.wants(it) && !self.outcomes.contains_key(&it.id)).collect();
        for messages in waiting.chunks(self.format.rows_per_post(&waiting)) {
            if start.elapsed() > MAX_WRITE_TIME {
                return Err(SinkError::Transient(format!("{} is working through a backlog", self.peer)));
            }
            self.deliver(messages)?;
        }
        let mut outcomes = std::mem::take(&mut self.outcomes);
        Ok(messages()
            .enumerate()
            .filter_map(|(row, message)| Some((row, outcomes.remove(&message.id)??)))
            .collect())
    }
}
