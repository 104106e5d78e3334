//! A set of secrets, and the search for them in a text.

use std::borrow::Cow;
use std::ops::Range;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use super::spelling;

/// Stands where a secret was.
pub const HIDDEN: &str = "<hidden>";

/// A shorter secret could stand in a log by chance, and so counts as ordinary.
const MIN_DISTINCT_CHARS: usize = 6;
/// A number with fewer digits than this is ordinary too.
const MIN_DISTINCT_DIGITS: usize = 10;
/// Lower-case words that are this long together are a pass phrase.
const MIN_PHRASE_CHARS: usize = 16;
/// A server may cut what it repeats, so this much of a secret's start is hidden too.
const MIN_START_CHARS: usize = 12;

/// Whether a secret could stand in a log by chance: it is very short, a short number, or a short lower-case name.
pub(super) fn is_ordinary(secret: &str) -> bool {
    let is_in_name = |(at, letter): (usize, char)| {
        letter.is_ascii_lowercase() || "-_./ ".contains(letter) || (at == 0 && letter.is_ascii_uppercase())
    };
    let chars = secret.chars().count();
    chars < MIN_DISTINCT_CHARS
        || (chars < MIN_DISTINCT_DIGITS && secret.bytes().all(|byte| byte.is_ascii_digit()))
        || (chars < MIN_PHRASE_CHARS && secret.char_indices().all(is_in_name))
}

/// A set of secrets. The functions of [`secrets`](crate::secrets) use one set for the whole process.
#[derive(Default)]
pub struct Secrets(Vec<Known>);

#[derive(PartialEq)]
struct Known {
    text: String,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// Hidden wherever it stands.
    Distinct,
    /// Also an ordinary word: see [`is_ordinary`].
    Ordinary,
    /// Part of a longer run of base64, all of which is hidden.
    Base64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Source {
    /// Text that this process wrote.
    Own,
    /// A server's answer, which may repeat the request.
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
    pub(super) fn add_base64(&mut self, secret: &str) {
        for before in 0..3 {
            let encoded = STANDARD_NO_PAD.encode([&[0; 2][..before], secret.as_bytes()].concat());
            // Leave out the base64 digits at both ends, which also depend on the bytes around the secret.
            let own = encoded.get((before * 8).div_ceil(6)..(before + secret.len()) * 8 / 6);
            if let Some(own) = own.filter(|own| own.len() >= MIN_DISTINCT_CHARS) {
                self.insert(own.to_owned(), Kind::Base64);
            }
        }
    }

    pub(super) fn add_all(&mut self, other: Self) {
        other.0.into_iter().for_each(|secret| self.insert(secret.text, secret.kind));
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

    pub(super) fn find(&self, text: &str, source: Source) -> Vec<Range<usize>> {
        let mut found = Vec::from_iter(logins_in(text));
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

/// Where the text has the login of a URL.
fn logins_in(text: &str) -> impl Iterator<Item = Range<usize>> {
    text.match_indices("://").filter_map(|(at, mark)| {
        let start = at + mark.len();
        let is_end = |letter: char| letter.is_whitespace() || "/?#\"`".contains(letter);
        let length = text[start..].split(is_end).next()?.rfind('@').filter(|length| *length > 0)?;
        Some(start..start + length)
    })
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
