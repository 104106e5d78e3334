//! The body for a Slack incoming webhook: a line for each row.

use serde_json::{Value, json};

use super::message::Message;

/// Slack takes about one post a second, so a burst of alerts shares one.
pub const ROWS_PER_POST: usize = 20;
/// With that many lines, a post stays under the 40,000 characters at which Slack cuts it.
const MAX_LINE_CHARS: usize = 380;

pub fn body(messages: &[Message<'_>]) -> Value {
    // Without markup, nothing in a key can pass for emphasis or be opened as a link.
    let text = Vec::from_iter(messages.iter().map(line)).join("\n");
    json!({ "text": text, "mrkdwn": false, "unfurl_links": false, "unfurl_media": false })
}

fn line(message: &Message<'_>) -> String {
    let line = match message.status() {
        Some(status) => {
            let (sentence, incident) = (message.get("message"), message.get("incident_id"));
            let when =
                message.get("window_start").as_time().map(|time| format!("{time}, ")).unwrap_or_default();
            format!("[{}] {sentence} ({when}incident {incident})", status.to_uppercase())
        }
        None => Vec::from_iter(message.columns().map(|(field, value)| format!("{}: {value}", field.name)))
            .join(", "),
    };
    // `<!channel>` in a user's text would call everyone.
    format!("{line:.MAX_LINE_CHARS$}")
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('\n', " ")
}
