//! The secret parts of a URL or a header. A server may repeat any one of them alone.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::percent_decode_str;

use super::set::{Secrets, is_ordinary};

/// A shorter part, such as the `1` of `?v=1`, is hidden only together with its neighbours.
const MIN_PART_CHARS: usize = 3;

impl Secrets {
    /// Adds the login of a URL, and the value of a parameter such as `password`. The scheme may be missing.
    pub fn add_url(&mut self, url: &str) {
        let rest = without_scheme(url);
        let (authority, _) = split_at_path(rest);
        if let Some((login, _)) = authority.rsplit_once('@') {
            self.add_login(login);
        }
        // People leave `/`, `?` and `#` unescaped in a password.
        if let Some((login, _)) = rest.rsplit_once('@').filter(|(login, _)| login.contains(':')) {
            self.add_login(login);
        }
        for (name, value) in rest.split(['?', '&']).skip(1).filter_map(|pair| pair.split_once('=')) {
            if ["pass", "secret", "token", "key"].iter().any(|word| name.to_lowercase().contains(word)) {
                self.add_encoded(value);
            }
        }
    }

    /// As [`add_url`](Self::add_url), with the path and the query, which are all that it takes to post to a webhook.
    pub fn add_webhook_url(&mut self, url: &str) {
        self.add_url(url);
        let (authority, target) = split_at_path(without_scheme(url));
        // Some services take their key as the user's name.
        if let Some((login, _)) = authority.rsplit_once('@') {
            self.add_parts(login.split(':'));
        }
        let target = target.split('#').next().unwrap_or_default();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        for whole in [path, query] {
            self.add_parts([whole]);
        }
        self.add_parts(path.split('/'));
        for pair in query.split('&') {
            self.add_parts([pair.split_once('=').map_or(pair, |(_, value)| value)]);
        }
    }

    /// Adds a value of several words, such as `Bearer TOKEN`, `Basic LOGIN` or `id=1; session=TOKEN`.
    pub fn add_words(&mut self, value: &str) {
        self.add(value);
        self.add_parts(value.split(|letter: char| letter.is_whitespace() || ";,=\"'".contains(letter)));
        if let Some((scheme, encoded)) = value.trim().split_once(' ')
            && scheme.eq_ignore_ascii_case("basic")
            && let Ok(login) = STANDARD.decode(encoded.trim())
        {
            self.add_login(&String::from_utf8_lossy(&login));
        }
    }

    /// `user:password`, or a token alone.
    fn add_login(&mut self, login: &str) {
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        self.add_encoded(if password.is_empty() { user } else { password });
        // Basic authentication sends `user:password` in base64. The base64 of a short password alone is too short to find.
        self.add_base64(&percent_decode_str(&format!("{user}:{password}")).decode_utf8_lossy());
    }

    fn add_encoded(&mut self, secret: &str) {
        self.add(secret);
        self.add(&percent_decode_str(secret).decode_utf8_lossy());
    }

    /// Adds each part, except for ordinary words before the last part. Those, such as `Bearer` or `/services/`, only
    /// say what kind of secret follows.
    fn add_parts<'a>(&mut self, parts: impl IntoIterator<Item = &'a str>) {
        let mut parts = parts.into_iter().filter(|part| part.len() >= MIN_PART_CHARS).peekable();
        while let Some(part) = parts.next() {
            if parts.peek().is_none() || !is_ordinary(part) {
                self.add_encoded(part);
            }
        }
    }
}

fn without_scheme(url: &str) -> &str {
    url.split_once("://").map_or(url, |(_, rest)| rest).trim()
}

fn split_at_path(rest: &str) -> (&str, &str) {
    rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()))
}
