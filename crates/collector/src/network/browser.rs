//! What a browser needs to hear: whether a page may post, and the image of a tracking pixel.

use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use tidemark_core::text;
use tidemark_pipeline::Browsers;

use super::refusal::Refusal;

/// One transparent dot.
const GIF: &[u8] = b"GIF89a\x01\0\x01\0\x80\0\0\0\0\0\xff\xff\xff\x21\xf9\x04\x01\0\0\0\0\x2c\0\0\0\0\x01\0\x01\0\0\x02\x02\x44\x01\0\x3b";

pub fn is_pixel(path: &str) -> bool {
    path.rsplit_once('.').is_some_and(|(_, ending)| ending.eq_ignore_ascii_case("gif"))
}

pub fn pixel() -> Response {
    let headers = [
        (header::CONTENT_TYPE, "image/gif"),
        (header::CACHE_CONTROL, "no-store, no-cache, must-revalidate"),
        // A page that isolates itself loads only what says that it may.
        (HeaderName::from_static("cross-origin-resource-policy"), "cross-origin"),
    ];
    (headers.map(|(name, value)| (name, HeaderValue::from_static(value))), GIF).into_response()
}

/// The origin of the page that sent a request, if it is among `origins`. `None` if no page sent it.
pub fn origin<'a>(settings: &Browsers, headers: &'a HeaderMap) -> Result<Option<&'a HeaderValue>, Refusal> {
    let Some(origin) = headers.get(header::ORIGIN) else { return Ok(None) };
    if settings.origins.iter().any(|allowed| allowed == "*" || allowed.as_bytes() == origin.as_bytes()) {
        return Ok(Some(origin));
    }
    // Any web page may post to a port on its reader's machine.
    let origin = text::quote(&String::from_utf8_lossy(origin.as_bytes()));
    let reason =
        format!("posts from a web page need a `token`, or their origin in `origins`; this one's is {origin}");
    Err(Refusal(StatusCode::FORBIDDEN, reason))
}

/// Lets the page read the answer. `sendBeacon` always sends cookies, so `*` would not do; none is ever read.
pub fn allow(origin: HeaderValue, response: &mut Response) {
    let headers = response.headers_mut();
    headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    headers.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
    headers.insert(header::VARY, HeaderValue::from_static("Origin"));
}

pub fn preflight(request: &HeaderMap) -> Response {
    let headers = [
        (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, POST"),
        (header::ACCESS_CONTROL_MAX_AGE, "7200"),
        (HeaderName::from_static("access-control-allow-private-network"), "true"),
    ];
    let asked = request.get(header::ACCESS_CONTROL_REQUEST_HEADERS);
    let asked = asked.map(|names| [(header::ACCESS_CONTROL_ALLOW_HEADERS, names.clone())]);
    (StatusCode::NO_CONTENT, headers, asked, ()).into_response()
}
