//! Hides secrets in the text that leaves the process.
//!
//! Whatever reads a secret [registers](register) it. Logs, error messages, routes and the reasons of dead letters then
//! pass through [`hide`]. Rows, payloads, JSON keys and metrics never do.
//!
//! A secret such as `tidemark` or `1234` is also an ordinary word. Hiding each use of that word would
//! make logs unreadable, and give the secret away by the gaps. So it is hidden only where it stands as a credential,
//! and in [what a server answers](quote_answer) to a request that carried it.

mod parts;
mod set;
mod spelling;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::ops::Range;
use std::sync::{PoisonError, RwLock, RwLockReadGuard};

use self::set::Source;
pub use self::set::{HIDDEN, Secrets};
use crate::text;

static KNOWN: RwLock<Secrets> = RwLock::new(Secrets::new());

fn known() -> RwLockReadGuard<'static, Secrets> {
    KNOWN.read().unwrap_or_else(PoisonError::into_inner)
}

/// Adds to the secrets of this process, as in `register(|secrets| secrets.add(token))`.
pub fn register(add: impl FnOnce(&mut Secrets)) {
    // `add` runs before the lock is taken. If it panicked under the lock, the panic hook would wait for that lock.
    let mut added = Secrets::new();
    add(&mut added);
    KNOWN.write().unwrap_or_else(PoisonError::into_inner).add_all(added);
}

/// The text without the registered secrets, and without the login of any URL.
pub fn hide(text: &str) -> Cow<'_, str> {
    known().hide(text)
}

/// The bytes that [`hide`] would replace.
pub fn find(text: &str) -> Vec<Range<usize>> {
    known().find(text, Source::Own)
}

/// A message that is fit to leave the process: with [no secret](hide), and [on one line](text::escape).
pub fn safe_line(message: &str) -> String {
    text::escape(&hide(message)).into_owned()
}

/// Up to `chars` characters of a server's answer, for a message. The answer may repeat the request in any layout, so
/// ordinary secrets are hidden too, wherever they are a whole word.
pub fn quote_answer(answer: &str, chars: usize) -> String {
    let hidden = known().hide_in_answer(answer);
    text::shorten(&Vec::from_iter(hidden.split_whitespace()).join(" "), chars)
}
