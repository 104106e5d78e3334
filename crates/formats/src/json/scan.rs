//! JSON's grammar, exactly as strict as `serde_json`.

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
}

/// Where a value is in its record, quotes included. Those bytes are always valid UTF-8.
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
    #[error("a string is not UTF-8 (for a file, set `encoding`)")]
    Encoding,
    #[error("a string has a wrong escape")]
    Escape,
    #[error("a number is too large")]
    Range,
    #[error("it is nested more than {MAX_DEPTH} deep")]
    Depth,
}

pub(super) struct Scanner<'a> {
    pub bytes: &'a [u8],
    pub at: usize,
}

impl Scanner<'_> {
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
            Some(b'-' | b'0'..=b'9') => self.number()?,
            Some(b'n') => self.word("null", Kind::Null)?,
            Some(b't') => self.word("true", Kind::Bool)?,
            Some(b'f') => self.word("false", Kind::Bool)?,
            Some(open @ (b'{' | b'[')) => self.nested(open + 2, depth + 1)?,
            _ => return Err(Syntax::Expected("a value")),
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
        let mut more = !self.eat(close);
        while more {
            if close == b'}' {
                self.key()?;
            }
            self.value(depth)?;
            more = self.more(close)?;
        }
        Ok(Kind::Nested)
    }

    fn word(&mut self, word: &str, kind: Kind) -> Result<Kind, Syntax> {
        if !self.bytes[self.at..].starts_with(word.as_bytes()) {
            return Err(Syntax::Expected("a value"));
        }
        self.at += word.len();
        Ok(kind)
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
            let text = str::from_utf8(&self.bytes[start..self.at]).map_err(|_| Syntax::Encoding)?;
            crate::number::float(text).map_err(|_| Syntax::Range)?;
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
                Some(b'\\') => {
                    self.at += escape(rest).ok_or(Syntax::Escape)?.1;
                    kind = Kind::Escaped;
                }
                Some(0x80..) => {
                    let run = rest.iter().take_while(|byte| !byte.is_ascii()).count();
                    str::from_utf8(&rest[..run]).map_err(|_| Syntax::Encoding)?;
                    self.at += run;
                }
                _ => return Err(Syntax::Expected("a closing quote")),
            }
        }
    }
}

/// The character of the escape that `bytes` opens with, and the escape's length.
fn escape(bytes: &[u8]) -> Option<(char, usize)> {
    let unit = |at: usize| {
        let digits = bytes.get(at..at + 6)?.strip_prefix(b"\\u")?;
        digits.iter().try_fold(0, |unit, digit| Some(unit << 4 | char::from(*digit).to_digit(16)? as u16))
    };
    let simple = match bytes.get(1)? {
        byte @ (b'"' | b'\\' | b'/') => *byte,
        b'b' => 8,
        b'f' => 12,
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        _ => {
            let char = char::decode_utf16([0, 6].into_iter().map_while(unit)).next()?.ok()?;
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
    let mut scanner = Scanner { bytes, at: 0 };
    scanner.value(0).is_ok() && scanner.end().is_ok()
}
