//! JSON's grammar, as strict as `serde_json`.
//!
//! Real producers write a few values that it forbids, and whose end is plain all the same. The scanner passes over
//! such a value and marks it as flawed, so that only a job that reads it refuses the record.

use crate::problem::Flaw;

/// The most objects and arrays that may be open at once, the record itself included.
pub const MAX_DEPTH: usize = 127;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Kind {
    #[default]
    Absent,
    Null,
    Bool,
    Number,
    /// A string with no escapes.
    Plain,
    Escaped,
    /// An object or an array.
    Nested,
    /// Any value that is or holds a flaw.
    Flawed(Flaw),
}

/// Where a value is in its record, quotes included. Unless it is flawed, those bytes are valid UTF-8.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Token {
    pub start: usize,
    pub end: usize,
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Syntax {
    #[error("expected {0}")]
    Expected(&'static str),
    #[error("a string has a wrong escape")]
    Escape,
    #[error("it is nested more than {MAX_DEPTH} deep")]
    Depth,
}

pub(super) struct Scanner<'a> {
    pub bytes: &'a [u8],
    pub at: usize,
}

impl<'a> Scanner<'a> {
    pub fn new(bytes: &'a [u8], at: usize) -> Self {
        Self { bytes, at }
    }

    pub fn starts_array_of_objects(&self) -> bool {
        let mut ahead = Self::new(self.bytes, self.at);
        ahead.eat(b'[') && ahead.peek() == Some(b'{')
    }

    /// Passes over white space and returns the byte after it.
    #[inline]
    pub fn peek(&mut self) -> Option<u8> {
        loop {
            match self.bytes.get(self.at) {
                Some(b' ' | b'\n' | b'\t' | b'\r') => self.at += 1,
                other => return other.copied(),
            }
        }
    }

    #[inline]
    pub fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.at += usize::from(found);
        found
    }

    pub fn end(&mut self) -> Result<(), Syntax> {
        self.peek().map_or(Ok(()), |_| Err(Syntax::Expected("the end of the record")))
    }

    /// Any value that stands inside `depth` objects and arrays.
    pub fn value(&mut self, depth: usize) -> Result<Token, Syntax> {
        let first = self.peek();
        let start = self.at;
        let kind = match first {
            Some(b'"') => self.string()?,
            Some(b'-') if !self.bytes.get(start + 1).is_some_and(u8::is_ascii_alphabetic) => self.number()?,
            Some(b'0'..=b'9') => self.number()?,
            Some(b'n') => self.word("null", Kind::Null)?,
            Some(b't') => self.word("true", Kind::Bool)?,
            Some(b'f') => self.word("false", Kind::Bool)?,
            Some(open @ (b'{' | b'[')) => self.nested(open + 2, depth + 1)?,
            _ => self.not_finite()?,
        };
        Ok(Token { start, end: self.at, kind })
    }

    /// A member's key and the colon after it.
    #[inline]
    pub fn key(&mut self) -> Result<Token, Syntax> {
        if self.peek() != Some(b'"') {
            return Err(Syntax::Expected("a key in double quotes"));
        }
        let start = self.at;
        let kind = self.string()?;
        let end = self.at;
        if self.eat(b':') { Ok(Token { start, end, kind }) } else { Err(Syntax::Expected("`:`")) }
    }

    /// After a member or an element: whether another follows.
    #[inline]
    pub fn more(&mut self, close: u8) -> Result<bool, Syntax> {
        if self.eat(b',') {
            Ok(true)
        } else if self.eat(close) {
            Ok(false)
        } else {
            Err(Syntax::Expected(if close == b'}' { "`,` or `}`" } else { "`,` or `]`" }))
        }
    }

    fn nested(&mut self, close: u8, depth: usize) -> Result<Kind, Syntax> {
        if depth > MAX_DEPTH {
            return Err(Syntax::Depth);
        }
        self.at += 1;
        let (mut more, mut kind) = (!self.eat(close), Kind::Nested);
        while more {
            let key = if close == b'}' { self.key()?.kind } else { Kind::Absent };
            if let (flawed @ Kind::Flawed(_), _) | (_, flawed @ Kind::Flawed(_)) =
                (key, self.value(depth)?.kind)
            {
                kind = flawed;
            }
            more = self.more(close)?;
        }
        Ok(kind)
    }

    fn word(&mut self, word: &str, kind: Kind) -> Result<Kind, Syntax> {
        if !self.bytes[self.at..].starts_with(word.as_bytes()) {
            return self.not_finite();
        }
        self.at += word.len();
        Ok(kind)
    }

    /// `NaN` and `Infinity`, as Python, Java and C print them.
    #[cold]
    fn not_finite(&mut self) -> Result<Kind, Syntax> {
        let start = self.at + usize::from(matches!(self.bytes.get(self.at), Some(b'-' | b'+')));
        let is_next = |word: &&str| {
            self.bytes
                .get(start..start + word.len())
                .is_some_and(|next| next.eq_ignore_ascii_case(word.as_bytes()))
        };
        self.at = start
            + ["nan", "infinity", "inf"].into_iter().find(is_next).ok_or(Syntax::Expected("a value"))?.len();
        Ok(Kind::Flawed(Flaw::NotFinite))
    }

    #[inline]
    fn next_if(&mut self, wanted: impl Fn(u8) -> bool) -> bool {
        let found = self.bytes.get(self.at).is_some_and(|byte| wanted(*byte));
        self.at += usize::from(found);
        found
    }

    #[inline]
    fn digits(&mut self) -> Result<(), Syntax> {
        let count = self.bytes[self.at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        self.at += count;
        if count > 0 { Ok(()) } else { Err(Syntax::Expected("a digit")) }
    }

    fn number(&mut self) -> Result<Kind, Syntax> {
        let start = self.at;
        self.next_if(|byte| byte == b'-');
        if !self.next_if(|byte| byte == b'0') {
            self.digits()?;
        }
        if self.next_if(|byte| byte == b'.') {
            self.digits()?;
        }
        let exponent = self.next_if(|byte| byte | 0x20 == b'e');
        if exponent {
            self.next_if(|byte| matches!(byte, b'+' | b'-'));
            self.digits()?;
        }
        if exponent || self.at - start > f64::MAX_10_EXP as usize {
            let text = str::from_utf8(&self.bytes[start..self.at]).unwrap_or_default();
            return Ok(crate::number::float(text).map_or(Kind::Flawed(Flaw::Range), |_| Kind::Number));
        }
        Ok(Kind::Number)
    }

    #[inline]
    fn string(&mut self) -> Result<Kind, Syntax> {
        self.at += 1;
        let mut kind = Kind::Plain;
        loop {
            self.at += super::simd::plain_run(&self.bytes[self.at..]);
            let rest = &self.bytes[self.at..];
            match rest.first() {
                Some(b'"') => {
                    self.at += 1;
                    return Ok(kind);
                }
                Some(b'\\') => match escape(rest) {
                    Some((_, length)) => {
                        self.at += length;
                        kind = if kind == Kind::Plain { Kind::Escaped } else { kind };
                    }
                    None => {
                        self.at += code_unit(rest, 0).map(|_| 6).ok_or(Syntax::Escape)?;
                        kind = Kind::Flawed(Flaw::HalfCharacter);
                    }
                },
                Some(0x80..) => {
                    let run = rest.iter().take_while(|byte| !byte.is_ascii()).count();
                    if str::from_utf8(&rest[..run]).is_err() {
                        kind = Kind::Flawed(Flaw::Encoding);
                    }
                    self.at += run;
                }
                _ => return Err(Syntax::Expected("a closing quote")),
            }
        }
    }
}

/// The number in the `\u` escape that is at `at`.
fn code_unit(bytes: &[u8], at: usize) -> Option<u16> {
    let digits = bytes.get(at..at + 6)?.strip_prefix(b"\\u")?;
    digits.iter().try_fold(0, |unit, digit| Some(unit << 4 | char::from(*digit).to_digit(16)? as u16))
}

/// The character of the escape that `bytes` opens with, and the escape's length.
fn escape(bytes: &[u8]) -> Option<(char, usize)> {
    let simple = match bytes.get(1)? {
        byte @ (b'"' | b'\\' | b'/') => *byte,
        b'b' => 8,
        b'f' => 12,
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        _ => {
            let char =
                char::decode_utf16([0, 6].into_iter().map_while(|at| code_unit(bytes, at))).next()?.ok()?;
            return Some((char, 6 * char.len_utf16()));
        }
    };
    Some((simple.into(), 2))
}

/// The text of a valid string's inside, which is built in `buffer` if it has escapes.
pub(super) fn unescape<'a>(mut inside: &'a str, kind: Kind, buffer: &'a mut String) -> &'a str {
    if kind != Kind::Escaped {
        return inside;
    }
    buffer.clear();
    while let Some(at) = inside.find('\\')
        && let Some((char, length)) = escape(&inside.as_bytes()[at..])
    {
        buffer.push_str(&inside[..at]);
        buffer.push(char);
        inside = &inside[at + length..];
    }
    buffer.push_str(inside);
    buffer
}

pub(crate) fn is_valid(bytes: &[u8]) -> bool {
    let mut scanner = Scanner::new(bytes, 0);
    scanner.value(0).is_ok_and(|value| !matches!(value.kind, Kind::Flawed(_))) && scanner.end().is_ok()
}
