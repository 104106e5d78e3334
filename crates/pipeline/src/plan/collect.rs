//! `[collect]`: where a collector's records come from.

use globset::GlobMatcher;
use ipnet::IpNet;
use tidemark_core::Span;

use super::{Location, Secret};

#[derive(Debug)]
pub enum Collect {
    Files(Box<WatchedFiles>),
    /// Lines over TCP.
    Socket(Socket),
    Http(HttpPosts),
}

#[derive(Debug)]
pub struct WatchedFiles {
    /// The part of `path` before any wildcard.
    pub folder: Location,
    /// Matches paths below `folder`.
    pub pattern: GlobMatcher,
    pub newest_first: bool,
    /// How many files are read before the folder is listed again.
    pub max_files: usize,
    /// A file that was last changed longer ago is never started.
    pub max_age: Option<Span>,
    /// How long a file must have stayed unchanged.
    pub settle: Span,
    pub when_done: WhenDone,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum WhenDone {
    Keep,
    Delete,
    /// Moves the file to the same path below this folder.
    Archive(Location),
}

/// Each has a `HOST:PORT`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Socket {
    Listen(String),
    Connect(String),
}

#[derive(Clone, Debug)]
pub struct HttpPosts {
    /// `HOST:PORT`.
    pub listen: String,
    /// What a request's `Authorization: Bearer` must say.
    pub token: Option<Secret>,
    pub max_body_bytes: usize,
    /// The most bytes, over all requests, that may be waiting for Kafka.
    pub max_pending_bytes: usize,
    pub browsers: Browsers,
}

/// What an HTTP collector takes from web pages, and what it adds to each event.
#[derive(Clone, Debug, Default)]
pub struct Browsers {
    /// The pages that may post, as their `Origin` header spells them, or `*`.
    pub origins: Vec<String>,
    pub pixel: bool,
    /// Each with the key that it goes under.
    pub request: Vec<(RequestPart, String)>,
    /// Those whose `X-Forwarded-For` is believed.
    pub trusted_proxies: Vec<IpNet>,
}

impl Browsers {
    pub fn is_public(&self) -> bool {
        self.pixel || !self.origins.is_empty()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestPart {
    Ip,
    UserAgent,
    Referer,
    ReceivedAt,
}
