//! One statement on the way to the tables that the pipeline file describes.

#[derive(Debug)]
pub struct Step {
    pub statement: String,
    /// Follows "cannot", in the message of a failure.
    pub purpose: String,
    /// No row depends on it, so a sink that may not take it goes on.
    pub is_optional: bool,
    /// What the operator has to be told when it is taken.
    pub warning: Option<String>,
    /// It sets a TTL by which stored rows may have expired.
    pub expires_rows: bool,
}

impl Step {
    pub fn new(purpose: impl Into<String>, statement: String) -> Self {
        Self { statement, purpose: purpose.into(), is_optional: false, warning: None, expires_rows: false }
    }

    pub fn optional(self) -> Self {
        Self { is_optional: true, ..self }
    }

    pub fn with_warning(self, warning: Option<String>) -> Self {
        Self { warning, ..self }
    }
}
