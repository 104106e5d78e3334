//! Quotes text for a pipeline file.

use tidemark_core::text::escape_json;

/// A TOML string that the pipeline file reads back as exactly this text.
pub fn quoted(text: &str) -> String {
    escape_json(&serde_json::Value::from(text.replace("${", "$${")).to_string()).into_owned()
}
