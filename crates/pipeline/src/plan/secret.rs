//! A setting whose value must not be shown.

use std::fmt;

/// Text that `Debug` does not show. [`tidemark_core::secrets`] keeps it out of what others write.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(tidemark_core::secrets::HIDDEN)
    }
}
