//! A mistake at its place in an expression.

use sqlparser::tokenizer::{Location, Span};

use crate::file::{Item, Mistakes};

pub type Compiled<T> = Result<T, Problem>;

/// A mistake in an expression. One with no message follows from a mistake that is reported elsewhere.
#[derive(Debug)]
pub struct Problem {
    message: String,
    help: String,
    at: Span,
}

impl Problem {
    pub fn new(at: Span, message: impl Into<String>) -> Self {
        Self { message: message.into(), help: String::new(), at }
    }

    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: help.into(), ..self }
    }

    pub fn within(self, item: &Item, text: &str) -> Mistakes {
        if self.message.is_empty() {
            return Mistakes::default();
        }
        item.wrong_within(byte(text, self.at.start)..byte(text, self.at.end), self.message).help(self.help)
    }
}

/// The byte offset of a location. sqlparser counts lines and columns from 1, and gives 0 for an unknown place.
fn byte(text: &str, at: Location) -> usize {
    let lines = at.line.saturating_sub(1) as usize;
    let start: usize = text.split_inclusive('\n').take(lines).map(str::len).sum();
    let columns = at.column.saturating_sub(1) as usize;
    start + text[start..].chars().take(columns).map(char::len_utf8).sum::<usize>()
}
