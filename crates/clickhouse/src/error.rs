//! Tells transient failures, which are worth another try, from permanent ones.

use std::error::Error as _;
use std::iter::successors;

use clickhouse::error::Error as ClientError;
use tidemark_core::{secrets, text};

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub(crate) message: String,
    pub(crate) code: Option<u32>,
    pub(crate) transient: bool,
}

const MAX_QUOTED_CHARS: usize = 600;

/// UNKNOWN_USER, WRONG_PASSWORD, REQUIRED_PASSWORD, IP_ADDRESS_NOT_ALLOWED, AUTHENTICATION_FAILED.
const LOGIN_CODES: [u32; 5] = [192, 193, 194, 195, 516];
/// READONLY, DATABASE_ACCESS_DENIED, QUERY_IS_PROHIBITED, SETTING_CONSTRAINT_VIOLATION, ACCESS_DENIED.
const RIGHTS_CODES: [u32; 5] = [164, 291, 392, 452, 497];
/// UNKNOWN_TABLE, UNKNOWN_DATABASE.
const MISSING_CODES: [u32; 2] = [60, 81];
/// The statement, or the server's set-up, is at fault. Any other code is about load, disks or replicas.
const PERMANENT_CODES: [u32; 24] = [
    6,   // CANNOT_PARSE_TEXT
    15,  // DUPLICATE_COLUMN
    36,  // BAD_ARGUMENTS
    42,  // NUMBER_OF_ARGUMENTS_DOESNT_MATCH
    43,  // ILLEGAL_TYPE_OF_ARGUMENT
    44,  // ILLEGAL_COLUMN
    46,  // UNKNOWN_FUNCTION
    47,  // UNKNOWN_IDENTIFIER
    48,  // NOT_IMPLEMENTED
    50,  // UNKNOWN_TYPE
    53,  // TYPE_MISMATCH
    56,  // UNKNOWN_STORAGE
    62,  // SYNTAX_ERROR
    69,  // ARGUMENT_OUT_OF_BOUND
    70,  // CANNOT_CONVERT_TYPE
    80,  // INCORRECT_QUERY
    115, // UNKNOWN_SETTING
    117, // INCORRECT_DATA
    139, // NO_ELEMENTS_IN_CONFIG
    450, // BAD_TTL_EXPRESSION
    457, // BAD_QUERY_PARAMETER
    469, // VIOLATED_CONSTRAINT
    524, // ALTER_OF_COLUMN_IS_FORBIDDEN
    701, // CLUSTER_DOESNT_EXIST
];

impl Error {
    /// Whether the same request may succeed later.
    pub fn is_transient(&self) -> bool {
        self.transient
    }

    /// Whether the table or its database is not there.
    pub fn is_missing_table(&self) -> bool {
        self.code.is_some_and(|code| MISSING_CODES.contains(&code))
    }

    /// The same failure, with `cannot {what}: ` before its message.
    pub fn while_doing(self, what: &str) -> Self {
        Self { message: format!("cannot {what}: {}", self.message), ..self }
    }

    pub fn fatal(message: String) -> Self {
        Self { message, code: None, transient: false }
    }

    pub fn transient(message: String) -> Self {
        Self { message, code: None, transient: true }
    }

    pub(crate) fn of_client(error: &ClientError, url: &str) -> Self {
        match error {
            ClientError::BadResponse(text) => match exception_code(text) {
                Some(code) => Self::of_exception(code, text, url),
                None => Self::of_other_server(text, url),
            },
            ClientError::InvalidParams(cause) => Self::fatal(format!(
                "no request can be made to ClickHouse at {url}: {cause}; check `url`, `user` and `password` \
                 in [clickhouse]"
            )),
            _ => Self::of_network(error, url),
        }
    }

    fn of_exception(code: u32, text: &str, url: &str) -> Self {
        let advice = if LOGIN_CODES.contains(&code) {
            "; set `user` and `password` in [clickhouse], or TIDEMARK_CLICKHOUSE_USER and \
             TIDEMARK_CLICKHOUSE_PASSWORD"
        } else if RIGHTS_CODES.contains(&code) {
            "; docs/clickhouse.md lists the rights that the user needs"
        } else {
            ""
        };
        Self {
            message: format!("ClickHouse at {url} answered: {}{advice}", one_line(text)),
            code: Some(code),
            transient: advice.is_empty() && !PERMANENT_CODES.contains(&code),
        }
    }

    /// For an answer that is not ClickHouse's, such as a proxy's. The client gives the body and not the status, so
    /// a refusal is recognised by its usual wording.
    fn of_other_server(text: &str, url: &str) -> Self {
        let refusals = ["Unauthorized", "Authorization Required", "Forbidden", "There is no handle"];
        let native_port = text.contains("is for clickhouse-client");
        // A proxy's error page may repeat the request's headers.
        let page = secrets::quote_answer(text, MAX_QUOTED_CHARS);
        Self {
            message: format!("{url} did not answer as ClickHouse's HTTP port does: {page}"),
            code: None,
            transient: !native_port && !refusals.iter().any(|words| text.contains(words)),
        }
    }

    fn of_network(error: &ClientError, url: &str) -> Self {
        let causes: Vec<_> = successors(error.source(), |&cause| cause.source()).collect();
        let cause = causes.last().map_or_else(|| error.to_string(), ToString::to_string);
        let tls = causes.iter().find(|cause| cause.is::<native_tls::Error>()).map(ToString::to_string);
        match tls {
            Some(tls) if tls.contains("certificate") => Self::fatal(format!(
                "the certificate of ClickHouse at {url} is not trusted: {tls}; check the host name, or name \
                 its authority with `ca_file` in [clickhouse]"
            )),
            Some(tls) if tls.contains("wrong version number") || tls.contains("packet length too long") => {
                Self::fatal(format!("{url} does not speak TLS; use http://, or the server's HTTPS port"))
            }
            _ => Self::transient(format!("cannot reach ClickHouse at {url}: {cause}")),
        }
    }
}

fn exception_code(text: &str) -> Option<u32> {
    let digits = text.strip_prefix("Code: ")?;
    digits.split(|letter: char| !letter.is_ascii_digit()).next()?.parse().ok()
}

/// An exception on one line, with secrets hidden. A word that only equals an ordinary password stays, since it may
/// be the name of a user or a database.
fn one_line(exception: &str) -> String {
    text::shorten(&Vec::from_iter(secrets::hide(exception).split_whitespace()).join(" "), MAX_QUOTED_CHARS)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(text: &str) -> Error {
        Error::of_client(&ClientError::BadResponse(text.to_owned()), "http://db:8123")
    }

    #[test]
    fn load_passes_and_mistakes_do_not() {
        for (text, transient) in [
            ("Code: 252. DB::Exception: Too many parts", true),
            ("Code: 241", true),
            ("Code: 60. DB::Exception: Unknown table", true),
            ("Code: 516. DB::Exception: Authentication failed", false),
            ("Code: 497. DB::Exception: Not enough privileges", false),
            ("Code: 62. DB::Exception: Syntax error", false),
            ("502 Bad Gateway", true),
            ("<h1>401 Authorization Required</h1>", false),
            ("Port 9000 is for clickhouse-client program", false),
        ] {
            assert_eq!(answer(text).is_transient(), transient, "{text}");
        }
    }

    #[test]
    fn a_page_that_repeats_the_password_is_quoted_short_and_without_it() {
        secrets::register(|secrets| secrets.add("s3cret"));
        let message = answer(&format!("X-ClickHouse-Key: s3cret\n{}", "é".repeat(5000))).to_string();
        assert!(message.contains("X-ClickHouse-Key: <hidden> é"), "{message}");
        assert!(message.chars().count() < MAX_QUOTED_CHARS + 100);
    }
}
