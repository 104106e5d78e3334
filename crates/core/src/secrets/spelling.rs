//! Finds a secret however its characters are escaped: as in a URL, in JSON, in Rust's `Debug` or in HTML.
//!
//! Encoders differ in which characters they escape, so each character may have any of its spellings.

use std::ops::Range;

/// JSON that is quoted in JSON that is quoted in JSON has this many backslashes for one.
const MAX_BACKSLASHES: usize = 8;
const MAX_ENTITY_BYTES: usize = "&#x10ffff;".len();

/// Each place that has the whole secret, or at least its first `least` characters.
pub fn find<'a>(text: &'a str, secret: &'a str, least: usize) -> impl Iterator<Item = Range<usize>> + 'a {
    let first = secret.bytes().next();
    let may_start = move |byte: u8| Some(byte) == first || matches!(byte, b'%' | b'\\' | b'&');
    let mut from = 0;
    std::iter::from_fn(move || {
        loop {
            let start = from + text.as_bytes()[from..].iter().position(|byte| may_start(*byte))?;
            let length = matched(&text[start..], secret, least);
            from = start + length.unwrap_or(1);
            if length.is_some() {
                return Some(start..from);
            }
        }
    })
}

/// Whether `word` starts a word after this text, which may end in an escape such as `%20` or `\n`.
pub fn is_word_start(before: &str, word: &str) -> bool {
    let has_mark = |mark: u8, back: usize| before.bytes().nth_back(back) == Some(mark);
    !word.starts_with(char::is_alphanumeric)
        || !before.ends_with(char::is_alphanumeric)
        || has_mark(b'%', 2)
        || has_mark(b'\\', 1)
        || has_mark(b'\\', 5)
}

/// How many bytes at the start of `text` spell the secret, or enough of it.
fn matched(text: &str, secret: &str, least: usize) -> Option<usize> {
    // `%25` may be one character or three, so there can be several ways through the text.
    let (mut ends, mut next) = (vec![0], Vec::new());
    for (count, letter) in secret.chars().enumerate() {
        for end in &ends {
            spellings(&text[*end..], letter, &mut |length| next.push(end + length));
        }
        if next.is_empty() {
            return ends.pop().filter(|_| count >= least);
        }
        next.sort_unstable();
        next.dedup();
        std::mem::swap(&mut ends, &mut next);
        next.clear();
    }
    ends.pop()
}

/// Gives the length of each spelling of `letter` that the text starts with.
fn spellings(text: &str, letter: char, found: &mut impl FnMut(usize)) {
    if text.starts_with(letter) || (letter == ' ' && text.starts_with('+')) {
        found(letter.len_utf8());
    }
    let rests = match text.bytes().next() {
        Some(b'%') => [after_percent(text, letter, "%"), after_percent(text, letter, "%25")],
        Some(b'&') => [after_entity(text, letter), None],
        Some(b'\\') => {
            if letter == '\\' {
                (2..=text.len() - after_backslashes(text).len()).for_each(&mut *found);
            }
            [after_escape(text, letter), after_percent(text, letter, "\\x")]
        }
        _ => return,
    };
    rests.into_iter().flatten().for_each(|rest| found(text.len() - rest.len()));
}

/// Each byte as `mark` and two digits.
fn after_percent<'a>(text: &'a str, letter: char, mark: &str) -> Option<&'a str> {
    let mut bytes = [0; 4];
    let mut bytes = letter.encode_utf8(&mut bytes).bytes();
    bytes.try_fold(text, |rest, byte| after_hex(rest.strip_prefix(mark)?, 2, byte.into()))
}

fn after_entity(text: &str, letter: char) -> Option<&str> {
    let end = text.bytes().take(MAX_ENTITY_BYTES).position(|byte| byte == b';')?;
    let code = match &text[1..end] {
        "amp" => '&'.into(),
        "lt" => '<'.into(),
        "gt" => '>'.into(),
        "quot" => '"'.into(),
        "apos" => '\''.into(),
        number => match number.strip_prefix('#')?.strip_prefix(['x', 'X']) {
            Some(digits) => u32::from_str_radix(digits, 16).ok()?,
            None => number[1..].parse().ok()?,
        },
    };
    (code == u32::from(letter)).then(|| &text[end + 1..])
}

/// `\"`, `\n`, `\u{e9}`, or `\u00e9` for each UTF-16 unit.
fn after_escape(text: &str, letter: char) -> Option<&str> {
    let escape = after_backslashes(text);
    if let Some(digits) = escape.strip_prefix("u{") {
        let count = digits.bytes().take_while(u8::is_ascii_hexdigit).count();
        return after_hex(digits, count, letter.into())?.strip_prefix('}');
    }
    let short = match letter {
        '\n' => Some('n'),
        '\r' => Some('r'),
        '\t' => Some('t'),
        _ => letter.is_ascii_punctuation().then_some(letter),
    };
    short.and_then(|short| escape.strip_prefix(short)).or_else(|| {
        let mut units = [0; 2];
        let mut units = letter.encode_utf16(&mut units).iter();
        units.try_fold(text, |rest, unit| {
            after_hex(after_backslashes(rest).strip_prefix('u')?, 4, (*unit).into())
        })
    })
}

fn after_backslashes(text: &str) -> &str {
    &text[text.bytes().take(MAX_BACKSLASHES).take_while(|byte| *byte == b'\\').count()..]
}

fn after_hex(text: &str, count: usize, value: u32) -> Option<&str> {
    let (digits, rest) = text.split_at_checked(count)?;
    (u32::from_str_radix(digits, 16) == Ok(value)).then_some(rest)
}
