//! One statement on the way to the tables that the pipeline file describes.

#[derive(Debug)]
pub struct MigrationStep {
    pub statement: String,
    /// Follows "cannot", in the message of a failure.
    pub purpose: String,
    /// No row depends on this step, so the sink goes on if the server refuses it for good.
    pub is_optional: bool,
    /// What to log when the step is taken.
    pub warning: Option<String>,
    /// It sets a TTL by which stored rows may have expired.
    pub expires_rows: bool,
}

impl MigrationStep {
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
