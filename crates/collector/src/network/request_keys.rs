//! `request`: what the collector adds to each event of a request, and a sender cannot set.

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::http::{HeaderMap, header};
use percent_encoding::percent_decode;
use tidemark_core::{Value, write_json_string};
use tidemark_formats::{DecodeError, replace_members, write_json_bytes};
use tidemark_pipeline::{Browsers, RequestPart};
use tidemark_runtime::now;

/// More parameters than this are not searched for repeats.
const MAX_COMPARED: usize = 64;

pub struct RequestKeys {
    settings: Arc<Browsers>,
    /// JSON such as `"ip":"192.0.2.1",`.
    members: Vec<u8>,
}

impl RequestKeys {
    pub fn new(settings: &Arc<Browsers>, peer: SocketAddr, headers: &HeaderMap) -> Self {
        let mut members = Vec::with_capacity(if settings.request.is_empty() { 0 } else { 256 });
        let text = |name| headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()));
        for (part, key) in &settings.request {
            write_json_string(key, &mut members);
            members.push(b':');
            match part {
                RequestPart::Ip => client(settings, peer.ip(), headers).to_string().into(),
                RequestPart::UserAgent => text(header::USER_AGENT).map_or(Value::Null, Value::Str),
                RequestPart::Referer => text(header::REFERER).map_or(Value::Null, Value::Str),
                RequestPart::ReceivedAt => Value::Timestamp(now()),
            }
            .write_json(&mut members);
            members.push(b',');
        }
        Self { settings: Arc::clone(settings), members }
    }

    pub fn add_to<'a>(&self, event: &'a [u8]) -> Result<Cow<'a, [u8]>, DecodeError> {
        if self.members.is_empty() {
            return Ok(event.into());
        }
        let (keys, mut out) =
            (Vec::from_iter(self.settings.request.iter().map(|(_, key)| key.as_str())), Vec::new());
        replace_members(event, (&keys, &self.members), &mut out).map(|()| out.into())
    }

    /// The event of a query or a form. A key with two values stays twice, for a job that reads it to refuse.
    pub fn event_of_parameters(&self, parameters: &[u8]) -> Vec<u8> {
        let mut event = Vec::with_capacity(2 * parameters.len() + self.members.len() + 2);
        event.push(b'{');
        let pairs = parameters.split(|byte| *byte == b'&').filter(|pair| !pair.is_empty());
        for (place, pair) in pairs.clone().enumerate() {
            let (key, value) =
                pair.split_at(pair.iter().position(|byte| *byte == b'=').unwrap_or(pair.len()));
            let key = decode(key);
            let is_ours = self.settings.request.iter().any(|(_, ours)| ours.as_bytes() == &*key);
            if is_ours || place < MAX_COMPARED && pairs.clone().take(place).any(|earlier| earlier == pair) {
                continue;
            }
            write_json_bytes(&key, &mut event);
            event.push(b':');
            write_json_bytes(&decode(value.get(1..).unwrap_or_default()), &mut event);
            event.push(b',');
        }
        event.extend_from_slice(&self.members);
        event.pop_if(|last| *last == b',');
        event.push(b'}');
        event
    }
}

fn decode(text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'+') {
        return percent_decode(text).into();
    }
    let spaced = Vec::from_iter(text.iter().map(|byte| if *byte == b'+' { b' ' } else { *byte }));
    percent_decode(&spaced).collect()
}

/// Each proxy adds the address that it saw at the end. Anything before the last one that is no trusted proxy may
/// be made up.
fn client(settings: &Browsers, peer: IpAddr, headers: &HeaderMap) -> IpAddr {
    let lines = headers.get_all("x-forwarded-for").into_iter().rev();
    let mut forwarded = lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','));
    let mut address = peer.to_canonical();
    while settings.trusted_proxies.iter().any(|network| network.contains(&address))
        && let Some(earlier) = forwarded.next().and_then(parse_address)
    {
        address = earlier.to_canonical();
    }
    address
}

/// Some proxies add the port.
fn parse_address(text: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(text).ok()?.trim();
    text.trim_matches(['[', ']'])
        .parse()
        .ok()
        .or_else(|| text.parse::<SocketAddr>().ok().map(|socket| socket.ip()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(peer: &str, forwarded: &[&str]) -> RequestKeys {
        let trusted_proxies = vec!["10.0.0.0/8".parse().unwrap()];
        let settings = Browsers {
            request: vec![(RequestPart::Ip, "ip".into())],
            trusted_proxies,
            ..Browsers::default()
        };
        let headers =
            forwarded.iter().map(|line| ("x-forwarded-for".parse().unwrap(), line.parse().unwrap()));
        RequestKeys::new(&Arc::new(settings), peer.parse().unwrap(), &headers.collect())
    }

    #[test]
    fn a_forwarded_address_counts_only_behind_trusted_proxies() {
        for (peer, forwarded, expected) in [
            ("192.0.2.1:1", &["198.51.100.1"][..], "192.0.2.1"),
            ("10.0.0.1:1", &[], "10.0.0.1"),
            ("10.0.0.1:1", &["203.0.113.9, 198.51.100.1, 10.0.0.2"], "198.51.100.1"),
            ("[::ffff:10.0.0.1]:1", &["203.0.113.9", "[2001:db8::1]:443"], "2001:db8::1"),
            ("10.0.0.1:1", &["203.0.113.9, unknown"], "10.0.0.1"),
        ] {
            let event = String::from_utf8(keys(peer, forwarded).event_of_parameters(b"")).unwrap();
            assert_eq!(event, format!(r#"{{"ip":"{expected}"}}"#));
        }
    }

    #[test]
    fn a_sender_cannot_set_a_key_of_the_request_however_it_is_spelled() {
        let keys = keys("192.0.2.1:1", &[]);
        let event = keys.event_of_parameters(b"i%70=1&a=x+y%26%22&&flag&a=x+y%26%22&b=%E9");
        assert_eq!(event, b"{\"a\":\"x y&\\\"\",\"flag\":\"\",\"b\":\"\xe9\",\"ip\":\"192.0.2.1\"}");
        let posted = keys.add_to(br#"{"i\u0070": 1, "a": {"ip": 2}, "ip": 3}"#).unwrap();
        assert_eq!(*posted, *br#"{"a":{"ip": 2},"ip":"192.0.2.1"}"#);
    }
}
