//! What is wrong with a file, and where.

use std::ops::Range;

pub type Checked<T> = Result<T, Mistakes>;

#[derive(Debug, PartialEq)]
pub(super) struct Mistake {
    pub message: String,
    /// Bytes of the file; empty for what has no place in it.
    pub at: Range<usize>,
    pub help: Option<String>,
}

/// Empty for a failure that only follows from a mistake which is reported elsewhere.
#[derive(Debug, Default)]
pub struct Mistakes(pub(super) Vec<Mistake>);

impl Mistakes {
    pub fn at(at: Range<usize>, message: impl Into<String>) -> Self {
        Self(vec![Mistake { message: message.into(), at, help: None }])
    }

    pub fn help(mut self, help: impl Into<String>) -> Self {
        if let Some(last) = self.0.last_mut() {
            last.help = Some(help.into()).filter(|help| !help.is_empty());
        }
        self
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Keeps the mistakes of a result, so that checking can go on.
    pub fn keep<T>(&mut self, result: Checked<T>) -> Option<T> {
        result.map_err(|more| self.0.extend(more.0)).ok()
    }
}

/// Every value, or the mistakes of all that failed.
pub fn all<T>(results: impl IntoIterator<Item = Checked<T>>) -> Checked<Vec<T>> {
    let mut mistakes = Mistakes::default();
    let values: Vec<_> = results.into_iter().map(|result| mistakes.keep(result)).collect();
    values.into_iter().collect::<Option<_>>().ok_or(mistakes)
}
