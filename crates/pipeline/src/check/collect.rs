//! `[collect.NAME]`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use globset::{GlobBuilder, GlobMatcher};
use tidemark_core::Span;

use super::checker::Checker;
use super::fingerprint::Fingerprint;
use super::job::{Draft, Output};
use super::{browser, location};
use crate::file::{Checked, Item};
use crate::{Collect, HttpPosts, JobKind, Location, S3, Socket, Stream, WatchedFiles, WhenDone};

const DEFAULT_MAX_FILES: u64 = 100;
const DEFAULT_SETTLE: Span = Span::seconds(2);
const DEFAULT_MAX_BODY_BYTES: u64 = 8 << 20;
/// The default `max_pending_bytes` is this many times `max_body_bytes`.
const DEFAULT_PENDING_BODIES: u64 = 8;
const MAX_BYTES: u64 = 1 << 30;

type ReadCollect = fn(&Item, &Path) -> Checked<Collect>;
const SOURCES: [(&str, (&[&str], ReadCollect)); 3] = [
    (
        "files",
        (
            &["path", "s3", "trigger", "order", "max_files", "max_age", "settle", "when_done", "archive"],
            files,
        ),
    ),
    ("socket", (&["listen", "connect"], socket)),
    (
        "http",
        (
            &[
                "listen",
                "token",
                "max_body_bytes",
                "max_pending_bytes",
                "origins",
                "pixel",
                "request",
                "trusted_proxies",
            ],
            http,
        ),
    ),
];

pub fn check(checker: &mut Checker<'_>, item: &Item) -> Checked<Draft> {
    let (settings, read) = item.need("from")?.choice(&SOURCES)?;
    item.allow(&[&["from", "to"], settings])?;
    let kind = JobKind::Collect(read(item, checker.path)?);
    let stream = target_stream(checker, item)?;
    if tidemark_formats::is_text_lines(&stream.read) {
        item.refuse("request", "adds keys to JSON events, and this stream's records are lines of text")?;
    }
    let output = Output::Declared(stream);
    Ok(Draft { kind, inputs: Vec::new(), output, fingerprint: Fingerprint::default() })
}

/// The declared stream that `to` names.
fn target_stream(checker: &mut Checker<'_>, item: &Item) -> Checked<Arc<Stream>> {
    let to = item.need("to")?;
    let stream = checker.stream(to)?;
    if !stream.is_declared() {
        return Err(to
            .wrong(format!("only Tidemark writes `{}`", stream.name))
            .help("name a [stream] section"));
    }
    if stream.topic().is_none() {
        return Err(to.wrong(format!("`{}` has a `topic_pattern`, so no topic to write to", stream.name)));
    }
    Ok(stream)
}

fn files(item: &Item, file: &Path) -> Checked<Collect> {
    let (folder, pattern) = split_wildcards(location::check(item, file)?, item.need("path")?)?;
    let ways = [("keep", Some(WhenDone::Keep)), ("delete", Some(WhenDone::Delete)), ("archive", None)];
    let way = item.read("when_done", |way| way.choice(&ways.each_ref().map(|(name, way)| (*name, way))))?;
    let when_done = match way {
        Some(Some(way)) => {
            item.refuse("archive", "is only for when_done = \"archive\"").map(|()| way.clone())?
        }
        None if item.get("archive").is_none() => WhenDone::Keep,
        _ => WhenDone::Archive(archive(item, file, &folder, &pattern)?),
    };
    let orders = [("oldest", false), ("newest", true)];
    Ok(Collect::Files(Box::new(WatchedFiles {
        folder,
        pattern,
        newest_first: item.read("order", |order| order.choice(&orders))?.unwrap_or(false),
        max_files: item.read("max_files", Item::count)?.unwrap_or(DEFAULT_MAX_FILES) as usize,
        max_age: item.read("max_age", Item::span)?,
        settle: item.read("settle", Item::delay)?.unwrap_or(DEFAULT_SETTLE),
        when_done,
    })))
}

/// The folder above the first wildcard, and the pattern from there on. With no wildcard, the pattern is `*`.
fn split_wildcards(mut whole: Location, path: &Item) -> Checked<(Location, GlobMatcher)> {
    let parts: Vec<_> = path.text()?.split('/').filter(|part| !matches!(*part, "" | ".")).collect();
    let wild = &parts[parts.iter().take_while(|part| !part.contains(['*', '?', '[', '{'])).count()..];
    for _ in wild {
        match &mut whole {
            Location::Local(folder) => drop(folder.pop()),
            Location::S3(S3 { prefix, .. }) => prefix.truncate(prefix.rfind('/').unwrap_or(0)),
        }
    }
    if whole == Location::Local(PathBuf::new()) {
        whole = Location::Local(".".into());
    }
    let pattern = if wild.is_empty() { "*".to_owned() } else { wild.join("/") };
    let glob = GlobBuilder::new(&pattern).literal_separator(true).build();
    Ok((whole, glob.map_err(|error| path.wrong(error.to_string()))?.compile_matcher()))
}

fn archive(item: &Item, file: &Path, folder: &Location, pattern: &GlobMatcher) -> Checked<Location> {
    let setting = item.need("archive")?;
    let archive = location::at(setting, item, file)?;
    let absolute = |path: &Path| std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let (watched, kept) = match (folder, &archive) {
        (Location::Local(folder), Location::Local(archive)) => (absolute(folder), absolute(archive)),
        (Location::S3(folder), Location::S3(archive)) if folder.bucket == archive.bucket => {
            (PathBuf::from(&folder.prefix), PathBuf::from(&archive.prefix))
        }
        _ => return Err(setting.expected("local if `path` is, or else in the same bucket")),
    };
    let deep = pattern.glob().glob().contains("**");
    if kept.strip_prefix(&watched).is_ok_and(|below| deep || below.as_os_str().is_empty()) {
        return Err(setting
            .wrong("archived files would be collected again")
            .help("choose a folder outside `path`"));
    }
    Ok(archive)
}

fn socket(item: &Item, _: &Path) -> Checked<Collect> {
    match (item.read("listen", address)?, item.read("connect", address)?) {
        (Some(address), None) => Ok(Collect::Socket(Socket::Listen(address))),
        (None, Some(address)) => Ok(Collect::Socket(Socket::Connect(address))),
        _ => Err(item.wrong_key(format!("`{}` needs either `listen` or `connect`", item.key))),
    }
}

fn http(item: &Item, _: &Path) -> Checked<Collect> {
    let body =
        item.read("max_body_bytes", |size| size.within(1..=MAX_BYTES))?.unwrap_or(DEFAULT_MAX_BODY_BYTES);
    let pending = item.read("max_pending_bytes", |size| size.within(body..=MAX_BYTES))?;
    Ok(Collect::Http(HttpPosts {
        listen: address(item.need("listen")?)?,
        token: item.read("token", |token| token.string().and_then(|_| token.secret()))?,
        max_body_bytes: body as usize,
        max_pending_bytes: pending.unwrap_or((DEFAULT_PENDING_BODIES * body).min(MAX_BYTES)) as usize,
        browsers: browser::check(item)?,
    }))
}

/// A port alone is on loopback.
fn address(item: &Item) -> Checked<String> {
    let text = item.scalar()?;
    let (host, port) = text.trim().rsplit_once(':').unwrap_or(("", text.trim()));
    match port.parse::<u16>() {
        Ok(port @ 1..) if !host.contains('/') => {
            Ok(format!("{}:{port}", if host.is_empty() { "127.0.0.1" } else { host }))
        }
        _ => Err(item.expected("a port, or HOST:PORT")),
    }
}
