//! Hides secrets in the text that leaves the process.
//!
//! Whatever reads a secret [registers](register) it. Logs, error messages, routes and the reasons of dead letters then
//! pass through [`hide`]. Rows, payloads, JSON keys and metrics never do.
//!
//! A secret such as `tidemark` or `1234` is also an [ordinary word](is_ordinary). Hiding each use of that word would
//! make logs unreadable, and give the secret away by the gaps. So it is hidden only where it stands as a credential, and
//! in [what a server answers](quote_answer) to a request that carried it.

mod parts;
mod spelling;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::ops::Range;
use std::sync::{PoisonError, RwLock, RwLockReadGuard};

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use crate::text;

/// Stands where a secret was.
pub const HIDDEN: &str = "<hidden>";

/// Anything shorter turns up by chance.
const MIN_DISTINCT_CHARS: usize = 6;
/// So does a number with fewer digits than this.
const MIN_DISTINCT_DIGITS: usize = 10;
/// Lower-case words that are this long together are a pass phrase.
const MIN_PHRASE_CHARS: usize = 16;
/// A server may cut what it repeats, so this much of a secret's start is hidden too.
const MIN_START_CHARS: usize = 12;

static KNOWN: RwLock<Secrets> = RwLock::new(Secrets::new());

fn known() -> RwLockReadGuard<'static, Secrets> {
    KNOWN.read().unwrap_or_else(PoisonError::into_inner)
}

/// Adds to the secrets of this process, as in `register(|secrets| secrets.add(token))`.
pub fn register(add: impl FnOnce(&mut Secrets)) {
    // Not under the lock, which the panic hook takes too.
    let mut added = Secrets::new();
    add(&mut added);
    let mut known = KNOWN.write().unwrap_or_else(PoisonError::into_inner);
    added.0.into_iter().for_each(|secret| known.insert(secret.text, secret.kind));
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

/// Whether a secret could stand in a log by chance: it is very short, a short number, or a short lower-case name.
fn is_ordinary(secret: &str) -> bool {
    let is_in_name = |(at, letter): (usize, char)| {
        letter.is_ascii_lowercase() || "-_./ ".contains(letter) || (at == 0 && letter.is_ascii_uppercase())
    };
    let chars = secret.chars().count();
    chars < MIN_DISTINCT_CHARS
        || (chars < MIN_DISTINCT_DIGITS && secret.bytes().all(|byte| byte.is_ascii_digit()))
        || (chars < MIN_PHRASE_CHARS && secret.char_indices().all(is_in_name))
}

/// A set of secrets. The functions of this module use the process's own.
#[derive(Default)]
pub struct Secrets(Vec<Known>);

#[derive(PartialEq)]
struct Known {
    text: String,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Distinct,
    Ordinary,
    /// Part of a longer run of base64, all of which is hidden.
    Base64,
}

#[derive(Clone, Copy, PartialEq)]
enum Source {
    Own,
    Answer,
}

impl Secrets {
    pub const fn new() -> Self {
        Self(Vec::new())
    }

    /// Adds a password, a key or a token.
    pub fn add(&mut self, secret: &str) {
        let secret = secret.trim();
        self.insert(secret.to_owned(), if is_ordinary(secret) { Kind::Ordinary } else { Kind::Distinct });
        self.add_base64(secret);
    }

    /// Base64 spells three bytes at a time, so a secret has three spellings, by what comes before it.
    fn add_base64(&mut self, secret: &str) {
        for before in 0..3 {
            let encoded = STANDARD_NO_PAD.encode([&[0; 2][..before], secret.as_bytes()].concat());
            // Without the digits that it shares with its neighbours.
            let own = encoded.get((before * 8).div_ceil(6)..(before + secret.len()) * 8 / 6);
            if let Some(own) = own.filter(|own| own.len() >= MIN_DISTINCT_CHARS) {
                self.insert(own.to_owned(), Kind::Base64);
            }
        }
    }

    fn insert(&mut self, text: String, kind: Kind) {
        let secret = Known { text, kind };
        if !secret.text.is_empty() && !self.0.contains(&secret) {
            self.0.push(secret);
        }
    }

    pub fn hide<'a>(&self, text: &'a str) -> Cow<'a, str> {
        replace(text, self.find(text, Source::Own))
    }

    /// As [`hide`](Self::hide), with the ordinary secrets too.
    pub fn hide_in_answer<'a>(&self, answer: &'a str) -> Cow<'a, str> {
        replace(answer, self.find(answer, Source::Answer))
    }

    fn find(&self, text: &str, source: Source) -> Vec<Range<usize>> {
        let mut found = Vec::from_iter(parts::logins_in(text));
        for secret in &self.0 {
            let least = if secret.kind == Kind::Ordinary { usize::MAX } else { MIN_START_CHARS };
            found.extend(spelling::find(text, &secret.text, least).filter_map(|at| {
                let (before, after) = (&text[..at.start], &text[at.end..]);
                match secret.kind {
                    Kind::Distinct => Some(at),
                    Kind::Base64 => Some(whole_base64(text, at)),
                    Kind::Ordinary if after.starts_with(char::is_alphanumeric) => None,
                    Kind::Ordinary if source == Source::Answer => {
                        spelling::is_word_start(before, &secret.text).then_some(at)
                    }
                    Kind::Ordinary => is_credential(before, after).then_some(at),
                }
            }));
        }
        found
    }
}

/// Whether the word between these texts is given as a credential, as in `password=WORD` or `user:WORD@host`.
fn is_credential(before: &str, after: &str) -> bool {
    const NAMES: [&str; 8] =
        ["password", "passwd", "passphrase", "secret", "token", "authorization", "-key", "_key"];
    let ends_with = |text: &str, word: &str| {
        text.len()
            .checked_sub(word.len())
            .and_then(|at| text.get(at..))
            .is_some_and(|end| end.eq_ignore_ascii_case(word))
    };
    let is_padding = |letter| matches!(letter, ' ' | '"' | '\'' | '\\');
    let name = before
        .trim_end_matches(is_padding)
        .strip_suffix(['=', ':'])
        .map(|it| it.trim_end_matches(is_padding));
    name.is_some_and(|name| NAMES.iter().any(|word| ends_with(name, word)))
        || ends_with(before, "bearer ")
        || (before.ends_with(':') && after.starts_with('@'))
}

fn whole_base64(text: &str, part: Range<usize>) -> Range<usize> {
    let is_digit = |letter: char| letter.is_ascii_alphanumeric() || matches!(letter, '+' | '/');
    let after = text[part.end..].trim_start_matches(is_digit).trim_start_matches('=');
    text[..part.start].trim_end_matches(is_digit).len()..text.len() - after.len()
}

/// Ranges that overlap or touch become one [`HIDDEN`].
fn replace(text: &str, mut ranges: Vec<Range<usize>>) -> Cow<'_, str> {
    if ranges.is_empty() {
        return text.into();
    }
    ranges.sort_by_key(|range| range.start);
    let (mut out, mut done) = (String::new(), 0);
    for range in ranges {
        if range.start > done || out.is_empty() {
            out.extend([&text[done..range.start], HIDDEN]);
        }
        done = done.max(range.end);
    }
    (out + &text[done..]).into()
}
