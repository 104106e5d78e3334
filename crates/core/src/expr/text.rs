//! Functions of text. Positions count characters from 1.

use std::borrow::Cow;

use regex::Regex;

use super::arguments::{Arguments, int_of, text_of};
use super::error::{EvalError, Evaluated};
use crate::{Value, write_json_string};

/// The longest text that an expression may build.
pub const MAX_TEXT_BYTES: usize = 16 << 20;

#[derive(Clone, Debug)]
pub enum TextOp {
    Upper,
    Lower,
    Reverse,
    Length,
    /// Removes the characters of the second argument, or spaces.
    Trim {
        start: bool,
        end: bool,
    },
    Substring,
    Left,
    Right,
    Pad {
        start: bool,
    },
    Replace,
    /// Where the second argument starts in the first, or 0.
    Find,
    Contains,
    StartsWith,
    EndsWith,
    Split,
    SplitPart,
    Matches(Regex),
    /// The group in the third argument.
    Extract(Regex),
    ReplaceMatches(Regex),
    SplitAtMatches(Regex),
}

impl TextOp {
    pub(super) fn apply<'a>(&self, [first, second, third]: Arguments<'a>) -> Evaluated<'a> {
        let (text, other) = (text_of(&first), text_of(&second));
        let count = int_of(&second).unwrap_or(0);
        let part = match self {
            Self::Trim { start, end } => trim(text, second.as_str().unwrap_or(" "), *start, *end),
            Self::Substring => substring(text, count, int_of(&third).unwrap_or(i64::MAX)),
            Self::Left => substring(text, 1, count),
            Self::Right if count <= 0 => &text[..0],
            Self::Right => substring(text, -count.min(length(text)), count),
            Self::SplitPart => split_part(text, other, int_of(&third).unwrap_or(0))?,
            Self::Extract(pattern) => {
                let group = int_of(&third).unwrap_or(0) as usize;
                pattern.captures(text).and_then(|found| found.get(group)).map_or(&text[..0], |it| it.as_str())
            }
            _ => return self.build(text, &second, &third),
        };
        // A part of a column's text is borrowed from the column too.
        let start = part.as_ptr().addr() - text.as_ptr().addr();
        Ok(match &first {
            Value::Str(Cow::Borrowed(whole)) => Value::from(&whole[start..start + part.len()]),
            _ => part.to_owned().into(),
        })
    }

    fn build(&self, text: &str, second: &Value<'_>, third: &Value<'_>) -> Evaluated<'static> {
        let other = text_of(second);
        Ok(match self {
            Self::Upper => text.to_uppercase().into(),
            Self::Lower => text.to_lowercase().into(),
            Self::Reverse => text.chars().rev().collect::<String>().into(),
            Self::Length => length(text).into(),
            Self::Pad { start } => {
                pad(text, int_of(second).unwrap_or(0), third.as_str().unwrap_or(" "), *start)?.into()
            }
            Self::Replace => replace(text, other, text_of(third))?.into(),
            Self::Find => text.find(other).map_or(0, |at| length(&text[..at]) + 1).into(),
            Self::Contains => text.contains(other).into(),
            Self::StartsWith => text.starts_with(other).into(),
            Self::EndsWith => text.ends_with(other).into(),
            Self::Split if other.is_empty() => json_array(text.split_inclusive(|_| true)),
            Self::Split => json_array(text.split(other)),
            Self::Matches(pattern) => pattern.is_match(text).into(),
            Self::ReplaceMatches(pattern) => replace_matches(text, pattern, text_of(third))?.into(),
            Self::SplitAtMatches(pattern) => json_array(pattern.split(text)),
            _ => unreachable!("`apply` handles what gives a part of its text"),
        })
    }
}

fn length(text: &str) -> i64 {
    text.chars().count() as i64
}

fn trim<'a>(text: &'a str, letters: &str, start: bool, end: bool) -> &'a str {
    let unwanted = |letter| letters.contains(letter);
    let text = if start { text.trim_start_matches(unwanted) } else { text };
    if end { text.trim_end_matches(unwanted) } else { text }
}

/// A negative position counts from the end.
fn substring(text: &str, position: i64, count: i64) -> &str {
    let first = if position < 0 { length(text) + position } else { (position - 1).max(0) };
    let byte = |index: i64| text.char_indices().nth(index.max(0) as usize).map_or(text.len(), |(at, _)| at);
    &text[byte(first)..byte(first.saturating_add(count.max(0)))]
}

fn split_part<'a>(text: &'a str, separator: &str, number: i64) -> Result<&'a str, EvalError> {
    let index = (number.unsigned_abs() as usize)
        .checked_sub(1)
        .ok_or_else(|| EvalError("split_part counts from 1, and was asked for part 0".into()))?;
    let part = if separator.is_empty() {
        (index == 0).then_some(text)
    } else if number > 0 {
        text.split(separator).nth(index)
    } else {
        let parts = text.split(separator).count();
        parts.checked_sub(index + 1).and_then(|index| text.split(separator).nth(index))
    };
    Ok(part.unwrap_or(&text[..0]))
}

fn check_size(bytes: usize) -> Result<(), EvalError> {
    if bytes > MAX_TEXT_BYTES {
        return Err(EvalError(format!("the text would be longer than {MAX_TEXT_BYTES} bytes")));
    }
    Ok(())
}

fn pad(text: &str, width: i64, filler: &str, start: bool) -> Result<String, EvalError> {
    let text = substring(text, 1, width);
    let missing = (width.max(0) - length(text)) as usize;
    check_size(missing)?;
    let filler: String = filler.chars().cycle().take(missing).collect();
    check_size(filler.len() + text.len())?;
    Ok(if start { filler + text } else { text.to_owned() + &filler })
}

fn replace(text: &str, old: &str, new: &str) -> Result<String, EvalError> {
    if old.is_empty() {
        return Ok(text.to_owned());
    }
    if new.len() > old.len() {
        check_size(text.len() + text.matches(old).count() * (new.len() - old.len()))?;
    }
    Ok(text.replace(old, new))
}

/// `$1` in `new` is the first group, also when a letter follows it.
fn replace_matches(text: &str, pattern: &Regex, new: &str) -> Result<String, EvalError> {
    let (mut out, mut done) = (String::new(), 0);
    for found in pattern.captures_iter(text) {
        let whole = found.get_match();
        out.push_str(&text[done..whole.start()]);
        done = whole.end();
        let mut letters = new.chars().peekable();
        while let Some(letter) = letters.next() {
            match letters.next_if(|next| letter == '$' && (next.is_ascii_digit() || *next == '$')) {
                Some(digit @ '0'..='9') => {
                    out.push_str(found.get(digit as usize - '0' as usize).map_or("", |group| group.as_str()));
                }
                _ => out.push(letter),
            }
            check_size(out.len())?;
        }
    }
    Ok(out + &text[done..])
}

fn json_array<'a>(parts: impl Iterator<Item = &'a str>) -> Value<'static> {
    let mut out = vec![b'['];
    for (index, part) in parts.enumerate() {
        if index > 0 {
            out.push(b',');
        }
        write_json_string(part, &mut out);
    }
    out.push(b']');
    Value::Json(String::from_utf8_lossy(&out).into_owned().into())
}

pub(super) fn concat<'a>(parts: impl Iterator<Item = Evaluated<'a>>) -> Evaluated<'a> {
    let mut out = String::new();
    for part in parts {
        let part = part?;
        let Some(text) = part.as_str() else { return Ok(Value::Null) };
        check_size(out.len() + text.len())?;
        out.push_str(text);
    }
    Ok(out.into())
}

pub(super) fn join<'a>(separator: &Value<'_>, parts: impl Iterator<Item = Evaluated<'a>>) -> Evaluated<'a> {
    let Some(separator) = separator.as_str() else { return Ok(Value::Null) };
    let (mut out, mut before) = (String::new(), "");
    for part in parts {
        if let Some(text) = part?.as_str() {
            check_size(out.len() + before.len() + text.len())?;
            out.extend([before, text]);
            before = separator;
        }
    }
    Ok(out.into())
}
