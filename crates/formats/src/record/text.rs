//! A line of a log as a JSON object.

use std::borrow::Cow;

use regex::{CaptureLocations, Regex};
use tidemark_core::{ReadSpec, RecordFormat, TextPattern, write_json_string};

use crate::json::{DecodeError, refuse, write_json_bytes};
use crate::keys::Keys;
use crate::problem::quote_bytes;

pub(super) enum LineReader {
    Combined,
    Groups(Regex, CaptureLocations),
    /// A W3C log's lines, with the names from `columns`.
    Columns(Vec<String>),
    /// The whole line is the value of this key.
    Whole(String),
    Unknown,
}

/// Whether the stream's records are lines that jobs take apart, so that a file's lines go on its topic as they are.
pub fn is_text_lines(spec: &ReadSpec) -> bool {
    spec.records.pattern.is_some() || spec.records.format == RecordFormat::Text && spec.columns.is_some()
}

impl LineReader {
    pub fn new(spec: &ReadSpec) -> Self {
        match (&spec.records.pattern, &spec.columns, spec.text_key()) {
            (Some(TextPattern::Combined), ..) => Self::Combined,
            (Some(TextPattern::Groups(pattern)), ..) => {
                Self::Groups(pattern.clone(), pattern.capture_locations())
            }
            (_, Some(columns), _) => Self::Columns(columns.clone()),
            (.., Some(key)) => Self::Whole(key.to_owned()),
            _ => Self::Unknown,
        }
    }

    /// Whether a line of JSON is meant as an event of its own, and not as text to take apart.
    pub fn prefers_json(&self) -> bool {
        !matches!(self, Self::Groups(..))
    }

    /// Gives false for a directive of a W3C log, which is no event.
    pub fn write_json(
        &mut self,
        line: &[u8],
        keys: Keys<'_>,
        out: &mut Vec<u8>,
    ) -> Result<bool, DecodeError> {
        let mut object = Object { keys, out };
        let misfit = |what: &str| refuse!("the line {what}: {}", quote_bytes(line));
        match self {
            Self::Combined => {
                combined(line, &mut object).ok_or_else(|| misfit("is not of the combined log format"))?
            }
            Self::Groups(pattern, found) => {
                groups(pattern, found, line, &mut object)
                    .ok_or_else(|| misfit("does not match `pattern`"))?;
            }
            Self::Columns(_) if line.starts_with(b"#") => return Ok(false),
            Self::Columns(names) => return w3c_line(line, names, keys, out).map(|()| true),
            Self::Whole(key) => object.text(key, Some(line)),
            Self::Unknown => {
                return Err(misfit("cannot be taken apart; give the stream a `pattern` or `columns`"));
            }
        }
        object.close();
        Ok(true)
    }
}

/// Writes members into an empty buffer.
struct Object<'a> {
    keys: Keys<'a>,
    out: &'a mut Vec<u8>,
}

impl Object<'_> {
    fn text(&mut self, key: &str, value: Option<&[u8]>) {
        self.out.push(if self.out.is_empty() { b'{' } else { b',' });
        write_json_string(key, self.out);
        self.out.push(b':');
        match value.filter(|_| self.keys.child(key).is_read()) {
            Some(value) => write_json_bytes(value, self.out),
            None => self.out.extend_from_slice(b"null"),
        }
    }

    /// Logs write a dash for no value. A field that needs one gets `stand_in`.
    fn cell(&mut self, key: &str, value: Option<&[u8]>, stand_in: &[u8]) {
        match value {
            None | Some(b"-") => self.text(key, self.keys.child(key).wish().needs_value.then_some(stand_in)),
            value => self.text(key, value),
        }
    }

    fn close(self) {
        self.out.extend_from_slice(if self.out.is_empty() { b"{}" } else { b"}" });
    }
}

fn groups(pattern: &Regex, found: &mut CaptureLocations, line: &[u8], object: &mut Object<'_>) -> Option<()> {
    let text = String::from_utf8_lossy(line);
    pattern.captures_read(found, &text)?;
    for (group, name) in pattern.capture_names().enumerate().filter_map(|(group, name)| Some((group, name?)))
    {
        match found.get(group).map(|(start, end)| &text[start..end]) {
            Some("-") if !object.keys.child(name).wish().is_text => object.cell(name, None, b"-"),
            // Only a job that reads this group is to refuse the line for its encoding.
            Some(value) if matches!(text, Cow::Owned(_)) && value.contains(char::REPLACEMENT_CHARACTER) => {
                let parts = Vec::from_iter(value.split(char::REPLACEMENT_CHARACTER).map(str::as_bytes));
                object.text(name, Some(&parts.join(&0xff)));
            }
            value => object.text(name, value.map(str::as_bytes)),
        }
    }
    Some(())
}

/// `IP - USER [TIME] "REQUEST" STATUS BYTES "REFERER" "AGENT"`. The last two may be missing, and more may follow.
fn combined(line: &[u8], object: &mut Object<'_>) -> Option<()> {
    let mut rest = line;
    let (ip, _, user) = (until(&mut rest, b' ')?, until(&mut rest, b' ')?, until(&mut rest, b' ')?);
    rest = rest.strip_prefix(b"[")?;
    let (time, request) = (until(&mut rest, b']')?, quoted(&mut rest)?);
    rest = rest.strip_prefix(b" ")?;
    let status = until(&mut rest, b' ').filter(|status| status.len() == 3)?;
    let (bytes, mut rest) = rest.split_at(memchr::memchr(b' ', rest).unwrap_or(rest.len()));
    let (referer, agent) = if rest.starts_with(b" \"") {
        (Some(quoted(&mut rest)?), Some(quoted(&mut rest)?))
    } else {
        (None, None)
    };
    let (referer, agent, request) = (referer.map(unescape), agent.map(unescape), unescape(request));
    // What a scanner or a TLS client sent is logged too, and has no such parts.
    let mut url = &*request;
    let method = until(&mut url, b' ').filter(|method| method.iter().all(u8::is_ascii_uppercase));
    let version = memchr::memmem::rfind(url, b" HTTP/");
    let (url, protocol) = version.map_or((url, None), |at| (&url[..at], Some(&url[at + 1..])));
    let [url, protocol] = [Some(url), protocol].map(|part| method.and(part));
    let values = [
        Some(ip),
        Some(user),
        Some(time),
        method,
        url,
        protocol,
        Some(status),
        Some(bytes),
        referer.as_deref(),
        agent.as_deref(),
    ];
    for (key, value) in TextPattern::COMBINED_KEYS.into_iter().zip(values) {
        object.cell(key, value, if key == "bytes" { b"0" } else { b"-" });
    }
    Some(())
}

/// Takes the bytes before `end`, and passes over that.
fn until<'a>(rest: &mut &'a [u8], end: u8) -> Option<&'a [u8]> {
    let (before, after) = rest.split_at(memchr::memchr(end, rest)?);
    *rest = &after[1..];
    Some(before)
}

/// Takes a space and a text in quotes, within which a backslash escapes.
fn quoted<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (text, mut end) = (rest.strip_prefix(b" \"")?, 0);
    loop {
        end += memchr::memchr2(b'"', b'\\', text.get(end..)?)?;
        if text[end] == b'"' {
            *rest = &text[end + 1..];
            return Some(&text[..end]);
        }
        end += 2;
    }
}

/// Undoes `\"`, `\\` and `\xHH`, unless the bytes would then be no text.
fn unescape(escaped: &[u8]) -> Cow<'_, [u8]> {
    if !escaped.contains(&b'\\') {
        return escaped.into();
    }
    let (mut text, mut rest) = (Vec::new(), escaped);
    while let [first, after @ ..] = rest {
        let hex = || u8::from_str_radix(str::from_utf8(rest.strip_prefix(b"\\x")?.get(..2)?).ok()?, 16).ok();
        let (byte, length) = match (first, after.first()) {
            (b'\\', Some(sign @ (b'"' | b'\\'))) => (*sign, 2),
            _ => hex().map_or((*first, 1), |byte| (byte, 4)),
        };
        text.push(byte);
        rest = &rest[length..];
    }
    if str::from_utf8(&text).is_ok() { text.into() } else { escaped.into() }
}

/// Writes a line of a W3C log into an empty buffer. Tabs separate its values or, if it has none, spaces do.
pub(crate) fn w3c_line(
    line: &[u8],
    names: &[String],
    keys: Keys<'_>,
    out: &mut Vec<u8>,
) -> Result<(), DecodeError> {
    let (mut object, has_tabs, mut quoted) = (Object { keys, out }, line.contains(&b'\t'), false);
    let mut starts_value = true;
    let separates = |byte: &u8| {
        quoted = if *byte == b'"' { !quoted && starts_value } else { quoted };
        let separates = if has_tabs { *byte == b'\t' } else { *byte == b' ' && !quoted };
        starts_value = separates || starts_value && *byte == b'"';
        separates
    };
    let mut count = 0;
    for value in line.split(separates).map(<[u8]>::trim_ascii).filter(|value| has_tabs || !value.is_empty()) {
        let value = if let [b'"', inside @ .., b'"'] = value { inside } else { value };
        names.get(count).into_iter().for_each(|name| object.cell(name, Some(value), b"-"));
        count += 1;
    }
    object.close();
    if count == names.len() {
        Ok(())
    } else {
        Err(refuse!("the line has {count} values, but the log has {} fields", names.len()))
    }
}
