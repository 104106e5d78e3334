//! The body for a Slack incoming webhook: a line for each row.

use serde_json::{Value, json};
use tidemark_core::text;

use super::message::{Message, shorten};

/// Slack takes about one post a second, so a burst of alerts shares one.
const MAX_ROWS_PER_POST: usize = 20;
/// Slack cuts a longer text.
const MAX_POST_CHARS: usize = 40_000;

/// How many rows surely fit in one post, so that no line is cut off.
pub fn rows_per_post(messages: &[Message<'_>]) -> usize {
    let longest = messages.iter().map(|message| line(message).chars().count()).max().unwrap_or(0);
    (MAX_POST_CHARS / (longest + 1)).clamp(1, MAX_ROWS_PER_POST)
}

pub fn body(messages: &[Message<'_>]) -> Value {
    // Without markup, nothing in a key can pass for emphasis or be opened as a link.
    let text = Vec::from_iter(messages.iter().map(line)).join("\n");
    json!({ "text": text, "mrkdwn": false, "unfurl_links": false, "unfurl_media": false })
}

/// Each value is shortened by itself, so a long one leaves room for the figures after it.
fn line(message: &Message<'_>) -> String {
    let line = match message.status() {
        Some(status) => {
            let [sentence, incident] = ["message", "incident_id"].map(|name| shorten(&message.get(name)));
            let when =
                message.get("window_start").as_time().map(|time| format!("{time}, ")).unwrap_or_default();
            format!("[{}] {sentence} ({when}incident {incident})", text::quote(&status.to_uppercase()))
        }
        None => {
            let columns =
                message.columns().map(|(field, value)| format!("{}: {}", field.name, shorten(&value)));
            Vec::from_iter(columns).join(", ")
        }
    };
    text::escape_slack(&line)
}
