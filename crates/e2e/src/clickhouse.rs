//! Plain SQL over ClickHouse's HTTP interface.

use reqwest::blocking::Client;
use serde_json::Value;

use crate::service::HTTP;

#[derive(Clone, Debug)]
pub struct ClickHouse {
    pub url: String,
    /// Where table names without a database are looked up.
    pub database: String,
    pub(crate) login: Option<(String, String)>,
    pub(crate) http: Client,
}

impl ClickHouse {
    pub fn new(url: &str, database: &str) -> Self {
        Self { url: url.to_owned(), database: database.to_owned(), login: None, http: HTTP.clone() }
    }

    /// The same server, seen from another database. `default` serves while this one does not exist.
    pub fn using(&self, database: &str) -> Self {
        Self { database: database.to_owned(), ..self.clone() }
    }

    /// The result as tab-separated text with no final newline, or the server's error.
    pub fn try_query(&self, sql: &str) -> Result<String, String> {
        self.send(sql, "TabSeparated")
    }

    #[track_caller]
    pub fn query(&self, sql: &str) -> String {
        self.try_query(sql).unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    /// One JSON object for each row. Times are spelled in ISO 8601.
    pub fn try_rows(&self, sql: &str) -> Result<Vec<Value>, String> {
        let text = self.send(sql, "JSONEachRow")?;
        text.lines()
            .map(|line| serde_json::from_str(line).map_err(|error| format!("{line}: {error}")))
            .collect()
    }

    #[track_caller]
    pub fn rows(&self, sql: &str) -> Vec<Value> {
        self.try_rows(sql).unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    /// Waits until `sql` gives `expected`, as [`Self::query`] spells it. The table need not exist yet.
    #[track_caller]
    pub fn wait_for(&self, sql: &str, expected: &str) {
        crate::wait_for_eq(sql, Ok(expected.to_owned()), || self.try_query(sql));
    }

    fn send(&self, sql: &str, format: &str) -> Result<String, String> {
        let mut parameters = vec![("database", self.database.as_str()), ("default_format", format)];
        if format == "JSONEachRow" {
            parameters.push(("date_time_output_format", "iso"));
        }
        let mut request = self.http.post(&self.url).query(&parameters).body(sql.to_owned());
        if let Some((user, password)) = &self.login {
            request = request.basic_auth(user, Some(password));
        }
        let answer = request.send().map_err(|error| format!("{error:?}"))?;
        let succeeded = answer.status().is_success();
        let text = answer.text().map_err(|error| format!("{error:?}"))?;
        if succeeded { Ok(text.strip_suffix('\n').unwrap_or(&text).to_owned()) } else { Err(text) }
    }
}
