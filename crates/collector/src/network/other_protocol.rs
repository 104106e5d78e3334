//! Recognises a web client at the port of a socket collector.
//!
//! Any web page can make a browser post to that port, and each line of the request would become a record.

/// A TLS handshake, whose first two bytes are control characters that no line of text starts with.
pub fn is_tls(start: &[u8]) -> bool {
    start.starts_with(&[0x16, 0x03])
}

/// Whether a connection's first line is `METHOD TARGET HTTP/VERSION`, which HTTP/2's preface is too.
///
/// Of a line that was too long only the start is known, and a web page can make the target that long.
pub fn is_http(line: &[u8], is_whole: bool) -> bool {
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let (Some(method), Some(target)) = (words.next(), words.next()) else { return false };
    let is_method =
        method.iter().all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte));
    // A path, the whole server, or a URL or HOST:PORT as a proxy gets it.
    let is_target = target.starts_with(b"/") || target == b"*" || target.contains(&b':');
    let is_version = match words.next().unwrap_or_default() {
        [b'H', b'T', b'T', b'P', b'/', number @ ..] if !number.is_empty() => {
            number.iter().all(|byte| byte.is_ascii_digit() || *byte == b'.')
        }
        start => !is_whole && b"HTTP/".starts_with(start),
    };
    is_method && is_target && is_version && words.next().is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_line_is_told_from_text_that_mentions_http() {
        let requests = [
            "POST / HTTP/1.1\r",
            "get /a?b={} HTTP/1.0",
            "M-SEARCH * HTTP/1.1",
            "PRI * HTTP/2.0\r",
            "CONNECT example.com:443 HTTP/1.1",
            "PUT http://example.com/ HTTP/1.1",
        ];
        let events = [
            r#"{"request": "/ HTTP/1.1"}"#,
            r#"{"a": /b HTTP/1.1"#,
            "GET /index.html",
            "GET / HTTP/1.1 200 512",
            "we like HTTP/1.1",
            "POST",
        ];
        requests.iter().for_each(|line| assert!(is_http(line.as_bytes(), true), "{line}"));
        events.iter().for_each(|line| assert!(!is_http(line.as_bytes(), true), "{line}"));
        let starts = ["POST /aaaa", "POST /aaaa HT", "some long text", r#"{"a": "b:c"#];
        assert_eq!(starts.map(|start| is_http(start.as_bytes(), false)), [true, true, false, false]);
    }
}
