//! Edits S3's answers before object_store reads them: escapes odd keys in a listing, and hides credentials in a
//! refusal.
//!
//! object_store fails a whole listing for one key that is no valid path, such as `in//a.csv`. So such a key is
//! escaped in S3's answer before object_store reads it, and [`key_of`] gives it back.

use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpRequest, HttpResponse, HttpService, ReqwestConnector,
};
use object_store::path::Path;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use tidemark_core::secrets::Secrets;

use crate::is_valid_name;

/// Starts an escaped key. A valid key that starts so is escaped too.
const ESCAPED: &str = "%%";

/// A role's credentials are fetched and renewed by the client, so only the request knows them.
const CREDENTIAL_HEADERS: [&str; 2] = ["authorization", "x-amz-security-token"];

#[derive(Debug)]
pub struct Connector;

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(EscapingClient(ReqwestConnector::default().connect(options)?)))
    }
}

#[derive(Debug)]
struct EscapingClient(HttpClient);

#[async_trait::async_trait]
impl HttpService for EscapingClient {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let query = request.uri().query().unwrap_or_default();
        let is_listing = query.split('&').any(|pair| pair == "list-type=2");
        let credentials = CREDENTIAL_HEADERS.map(|name| request.headers().get(name).cloned());
        let response = self.0.execute(request).await?;
        let is_success = response.status().is_success();
        if is_success && !is_listing {
            return Ok(response);
        }
        let (head, body) = response.into_parts();
        let body = body.bytes().await?;
        let body = String::from_utf8_lossy(&body);
        if is_success {
            return Ok(HttpResponse::from_parts(head, escape_keys(&body).into()));
        }
        let mut sent = Secrets::new();
        credentials
            .iter()
            .flatten()
            .filter_map(|value| value.to_str().ok())
            .for_each(|value| sent.add(value));
        Ok(HttpResponse::from_parts(head, sent.hide_in_answer(&body).into_owned().into()))
    }
}

/// `<` is always escaped in XML text, so the tags cannot be part of a key.
fn escape_keys(listing: &str) -> String {
    let escape = |rest: &str| {
        let (text, after) = rest.split_once("</Key>")?;
        let key = quick_xml::escape::unescape(text).ok()?;
        (!is_valid_name(&key) || key.starts_with(ESCAPED))
            .then(|| format!("{ESCAPED}{}</Key>{after}", utf8_percent_encode(&key, NON_ALPHANUMERIC)))
    };
    Vec::from_iter(listing.split("<Key>").map(|rest| escape(rest).unwrap_or_else(|| rest.to_owned())))
        .join("<Key>")
}

/// The key that S3 has for a listed object.
pub fn key_of(listed: &Path) -> String {
    match listed.as_ref().strip_prefix(ESCAPED) {
        Some(escaped) => percent_decode_str(escaped).decode_utf8_lossy().into_owned(),
        None => listed.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_key_passes_as_a_path_and_comes_back_as_it_was() {
        for key in
            ["in/a b.csv", "in//a&b.csv", "/a", "in/", "in/../a", "in/a\tb", "%%41", "in/%2F", "in//서울"]
        {
            let listing = escape_keys(&format!("<C><Key>{}</Key></C>", key.replace('&', "&amp;")));
            let listed = listing.strip_prefix("<C><Key>").unwrap().strip_suffix("</Key></C>").unwrap();
            assert_eq!(key_of(&Path::parse(listed).unwrap()), key);
        }
    }
}
