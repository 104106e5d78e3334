//! The format of an answer that may be cut short. JSON says so in `truncated`, but a CSV file has no place for
//! that, so it is whole or refused unless the request sets a `limit`.

use axum::http::HeaderValue;
use axum::response::Response;
use tidemark_core::Value;

use crate::failure::Failure;
use crate::params::Params;
use crate::result_set::{Format, ResultSet};

const TRUNCATED_HEADER: &str = "tidemark-truncated";

pub struct ResponseFormat {
    format: Format,
    must_be_whole: bool,
}

impl ResponseFormat {
    /// `greatest_limit` is for a route that takes a `limit`. A CSV request that sets none gets this one.
    pub fn take(params: &mut Params, greatest_limit: Option<usize>) -> Result<Self, Failure> {
        let format = Format::take(params)?;
        let must_be_whole = matches!(format, Format::Csv) && params.0.iter().all(|(name, _)| name != "limit");
        if let Some(limit) = greatest_limit.filter(|_| must_be_whole) {
            params.0.push(("limit".to_owned(), limit.to_string()));
        }
        Ok(Self { format, must_be_whole })
    }

    pub fn respond(&self, result_set: &ResultSet) -> Result<Response, Failure> {
        let is_truncated = result_set.metadata.contains(&("truncated", Value::Bool(true)));
        if is_truncated && self.must_be_whole {
            return Err(Failure::bad_request(format!(
                "the file would have more than {} rows; ask for less, or for only the first rows with `limit`",
                result_set.rows.len()
            )));
        }
        let mut response = result_set.respond(self.format);
        if is_truncated {
            response.headers_mut().insert(TRUNCATED_HEADER, HeaderValue::from_static("true"));
        }
        Ok(response)
    }
}
