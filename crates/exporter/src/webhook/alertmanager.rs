//! The body for Alertmanager's API. An incident is one alert there, since all its rows have the same labels.

use serde_json::{Map, Value, json};
use tidemark_core::{DataType, EventTime, Span, text};
use tidemark_pipeline::{JobKind, Pipeline, Stream};

use super::message::{Message, shorten};

pub const ROUTE: &str = "/api/v2/alerts";
pub const ROWS_PER_POST: usize = 100;

/// Alertmanager expects an open alert to be sent again and again. Ours is sent once, so it says how long it
/// lasts at most if its notice of resolution never comes.
const LONGEST_INCIDENT: Span = Span::days(7);
/// A time this long ago has passed on Alertmanager's clock too.
const CLOCK_SKEW: Span = Span::minutes(1);
/// These differ between the rows of one incident, so they cannot be labels.
const CHANGING: [&str; 4] = ["status", "message", "anomaly_type", "is_anomaly"];

pub struct Alertmanager {
    pipeline: String,
    stream: String,
    /// The metric and method of each watch that announces the end of its incidents.
    resolving: Vec<(String, &'static str)>,
}

impl Alertmanager {
    pub fn new(pipeline: &Pipeline, stream: &Stream) -> Self {
        Self {
            pipeline: pipeline.name.clone(),
            stream: stream.name.clone(),
            resolving: resolving(pipeline, stream),
        }
    }

    pub fn body(&self, messages: &[Message<'_>], now: EventTime) -> Value {
        messages.iter().map(|message| self.alert(message, now)).collect()
    }

    fn alert(&self, message: &Message<'_>, now: EventTime) -> Value {
        let own = [("alertname", "TidemarkAnomaly"), ("pipeline", &self.pipeline), ("stream", &self.stream)];
        let mut labels: Map<_, _> =
            own.into_iter().map(|(name, value)| (name.to_owned(), json!(value))).collect();
        let mut annotations = Map::new();
        for (field, value) in message.columns().filter(|(_, value)| value.as_str() != Some("")) {
            let is_label = matches!(field.ty, DataType::String | DataType::Int | DataType::Bool)
                && !CHANGING.contains(&field.name.as_str());
            let name = if field.name == "message" { "summary".into() } else { label_name(&field.name) };
            if is_label {
                // Whole, since routes and silences match on it.
                labels.insert(name, json!(text::escape(&value.to_string())));
            } else {
                annotations.insert(name, json!(shorten(&value)));
            }
        }
        let past = now - CLOCK_SKEW;
        let start = message.get("incident_start").as_time().map_or(past, |start| start.min(past));
        let mut alert =
            json!({ "labels": labels, "annotations": annotations, "startsAt": start.to_string() });
        let is_from = |(metric, method): &(String, &str)| {
            message.get("metric").as_str() == Some(metric) && message.get("method").as_str() == Some(method)
        };
        if message.status().as_deref() == Some("resolved") {
            alert["endsAt"] = past.to_string().into();
        } else if self.resolving.iter().any(is_from) {
            alert["endsAt"] = (now + LONGEST_INCIDENT).to_string().into();
        }
        alert
    }
}

/// The metric and method of each watch that announces the end of its incidents, in the detectors that feed this
/// stream directly or through other jobs.
fn resolving(pipeline: &Pipeline, stream: &Stream) -> Vec<(String, &'static str)> {
    let Some(maker) = pipeline.job(&stream.name) else { return Vec::new() };
    match &maker.kind {
        JobKind::Detect(detect) => {
            let watches = detect.watches.iter().filter(|watch| watch.incidents);
            watches.map(|watch| (watch.metric.clone(), watch.method.name())).collect()
        }
        _ => maker.inputs.iter().flat_map(|input| resolving(pipeline, &input.stream)).collect(),
    }
}

fn label_name(column: &str) -> String {
    let name = column.replace(|letter: char| !letter.is_ascii_alphanumeric(), "_");
    if name.starts_with(|letter: char| letter.is_ascii_digit()) { format!("_{name}") } else { name }
}
