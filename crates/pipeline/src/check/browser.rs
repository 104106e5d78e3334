//! The settings of an HTTP collector that takes hits from web pages.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::file::{Checked, Item, all};
use crate::{Browsers, RequestPart};

const PARTS: [(&str, RequestPart); 4] = [
    ("ip", RequestPart::Ip),
    ("user_agent", RequestPart::UserAgent),
    ("referer", RequestPart::Referer),
    ("received_at", RequestPart::ReceivedAt),
];

pub fn check(section: &Item) -> Checked<Browsers> {
    let browsers = Browsers {
        origins: section
            .read("origins", |item| all(item.non_empty_list()?.iter().map(origin)))?
            .unwrap_or_default(),
        pixel: section.read("pixel", Item::flag)?.unwrap_or(false),
        request: section.read("request", request)?.unwrap_or_default(),
        trusted_proxies: section
            .read("trusted_proxies", |item| all(item.list().iter().map(network)))?
            .unwrap_or_default(),
    };
    if browsers.is_public() {
        section.refuse(
            "token",
            "cannot be used with `origins` or `pixel`, since a page's readers would all have it",
        )?;
    }
    Ok(browsers)
}

/// As a browser sends it: in lower case, and without the scheme's usual port.
fn origin(item: &Item) -> Checked<String> {
    let text = item.string()?.trim().to_lowercase();
    let (scheme, host) = text.trim_end_matches('/').split_once("://").unwrap_or_default();
    if text == "*" {
        return Ok(text);
    } else if scheme.is_empty()
        || host.is_empty()
        || host.contains(['/', '*', '?', '#', '@', ' '])
        || !host.is_ascii()
    {
        return Err(
            item.expected("\"*\", or a scheme and a host with no path, such as \"https://news.example\"")
        );
    }
    let usual = [("http", ":80"), ("https", ":443")].into_iter().find(|(known, _)| *known == scheme);
    Ok(format!("{scheme}://{}", usual.and_then(|(_, port)| host.strip_suffix(port)).unwrap_or(host)))
}

fn request(table: &Item) -> Checked<Vec<(RequestPart, String)>> {
    table.allow(&[&PARTS.map(|(name, _)| name)])?;
    let mut keys: Vec<(RequestPart, String)> = Vec::new();
    for (item, part) in PARTS.iter().filter_map(|(name, part)| Some((table.get(name)?, *part))) {
        let key = item.string()?;
        if keys.iter().any(|(_, known)| *known == key) {
            return Err(item.wrong(format!("the key `{key}` is given twice")));
        }
        keys.push((part, key));
    }
    if keys.iter().all(|(part, key)| *part != RequestPart::Referer && key != "referer") {
        keys.push((RequestPart::Referer, "referer".to_owned()));
    }
    Ok(keys)
}

fn network(item: &Item) -> Checked<IpNet> {
    let text = item.text()?.trim();
    let network = text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
    network.ok_or_else(|| item.expected("an address or a network, such as \"10.0.0.0/8\""))
}
