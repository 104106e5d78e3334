//! A request's query string. Each parameter is taken once, and one that nobody takes is an error.

use std::ops::RangeInclusive;

use axum::extract::{FromRequestParts, Query};
use axum::http::request::Parts;
use tidemark_core::expr::cast;
use tidemark_core::{DataType, EventTime, Span, Value};

use crate::failure::Failure;

pub const MAX_PARAMETERS: usize = 100;

#[derive(Debug)]
pub struct Params(pub Vec<(String, String)>);

impl<S: Sync> FromRequestParts<S> for Params {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Failure> {
        let pairs = Query::<Vec<(String, String)>>::try_from_uri(&parts.uri);
        let Query(pairs) = pairs.map_err(|cause| Failure::bad_request(cause.body_text()))?;
        if pairs.len() > MAX_PARAMETERS {
            return Err(Failure::bad_request(format!("a request has at most {MAX_PARAMETERS} parameters")));
        }
        Ok(Self(pairs))
    }
}

impl Params {
    pub fn all(&mut self, name: &str) -> Vec<String> {
        self.0.extract_if(.., |(key, _)| key == name).map(|(_, value)| value).collect()
    }

    /// Those whose names start with `prefix`, without it.
    pub fn prefixed(&mut self, prefix: &str) -> Vec<(String, String)> {
        let taken = self.0.extract_if(.., |(key, _)| key.starts_with(prefix));
        taken.map(|(key, value)| (key[prefix.len()..].to_owned(), value)).collect()
    }

    pub fn text(&mut self, name: &str) -> Result<Option<String>, Failure> {
        let mut values = self.all(name);
        if values.len() > 1 {
            return Err(Failure::bad_request(format!("`{name}` is given more than once")));
        }
        Ok(values.pop())
    }

    /// Takes a parameter that has two allowed values, and gives whether it is `other`.
    pub fn either(&mut self, name: &str, default: &str, other: &str) -> Result<bool, Failure> {
        match self.text(name)? {
            Some(value) if value != default && value != other => {
                Err(Failure::unknown(name, &value, [default, other].into_iter()))
            }
            value => Ok(value.as_deref() == Some(other)),
        }
    }

    pub fn count(&mut self, name: &str, allowed: RangeInclusive<usize>) -> Result<Option<usize>, Failure> {
        let wanted = format!("a number from {} to {}", allowed.start(), allowed.end());
        self.parsed(name, &wanted, |text| text.parse().ok().filter(|count| allowed.contains(count)))
    }

    pub fn span(&mut self, name: &str) -> Result<Option<Span>, Failure> {
        let wanted = "a length of time such as 15m, 1h or 7d";
        self.parsed(name, wanted, |text| text.parse().ok().filter(|span| *span > Span::ZERO))
    }

    pub fn time(&mut self, name: &str) -> Result<Option<EventTime>, Failure> {
        self.parsed(name, "a time such as 2025-04-20T14:00:00Z", |text| {
            read_value(text, DataType::Timestamp)?.as_time()
        })
    }

    fn parsed<T>(
        &mut self,
        name: &str,
        wanted: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, Failure> {
        let Some(text) = self.text(name)? else { return Ok(None) };
        let wrong = || Failure::bad_request(format!("`{name}` is `{text:.80}`, and has to be {wanted}"));
        parse(&text).map(Some).ok_or_else(wrong)
    }

    /// Fails if a parameter was not taken. A misspelt filter would otherwise give the unfiltered figure.
    pub fn finish(self) -> Result<(), Failure> {
        let Some((name, _)) = self.0.first() else { return Ok(()) };
        Err(Failure::bad_request(format!("`{name:.80}` is no parameter of this route; see /openapi.json")))
    }
}

/// A value as a user or ClickHouse spells it.
pub fn read_value(text: &str, ty: DataType) -> Option<Value<'static>> {
    cast(text.into(), ty).ok().map(Value::into_owned)
}
