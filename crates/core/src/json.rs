//! The JSON spelling of values, as public topics carry them.

use std::fmt;

use crate::Value;

impl Value<'_> {
    pub fn write_json(&self, out: &mut Vec<u8>) {
        match self {
            Self::Str(text) => write_json_string(text, out),
            Self::Int(number) => out.extend_from_slice(itoa::Buffer::new().format(*number).as_bytes()),
            Self::Float(number) if number.is_finite() => {
                out.extend_from_slice(ryu::Buffer::new().format_finite(*number).as_bytes());
            }
            Self::Null | Self::Float(_) => out.extend_from_slice(b"null"),
            Self::Bool(flag) => out.extend_from_slice(if *flag { b"true" } else { b"false" }),
            Self::Decimal(number) => number.write(out),
            Self::Timestamp(time) => {
                out.push(b'"');
                time.write(out);
                out.push(b'"');
            }
            Self::Json(text) => out.extend_from_slice(text.as_bytes()),
        }
    }
}

/// As in JSON, but text and times go without quotes.
impl fmt::Display for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Str(text) | Self::Json(text) => f.write_str(text),
            Self::Timestamp(time) => time.fmt(f),
            other => {
                let mut text = Vec::new();
                other.write_json(&mut text);
                f.write_str(&String::from_utf8_lossy(&text))
            }
        }
    }
}

pub fn write_json_string(text: &str, out: &mut Vec<u8>) {
    // Folding with no early exit lets the compiler use vector instructions.
    let escapes =
        text.bytes().fold(false, |found, byte| found | (byte < 0x20) | (byte == b'"') | (byte == b'\\'));
    if escapes {
        serde_json::to_writer(out, text).expect("a Vec takes every write");
    } else {
        out.push(b'"');
        out.extend_from_slice(text.as_bytes());
        out.push(b'"');
    }
}

/// Appends valid JSON without the white space between its tokens.
#[inline]
pub fn compact_json(json: &[u8], out: &mut Vec<u8>) {
    let (mut quoted, mut escaped) = (false, false);
    for &byte in json {
        if quoted || !byte.is_ascii_whitespace() {
            out.push(byte);
        }
        quoted ^= byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
    }
}
