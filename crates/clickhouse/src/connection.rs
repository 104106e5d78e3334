//! Requests over HTTP or HTTPS, each with a time limit.

use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use clickhouse::Client;
use clickhouse::query::Query;
use hyper_tls::HttpsConnector;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use native_tls::{Certificate, TlsConnector};
use serde::de::DeserializeOwned;
use tidemark_core::secrets;
use tidemark_pipeline::{ClickHouse, read_ca_file};

use crate::{Error, Sql};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);
/// Under the server's keep-alive of 3 s, so that no request meets a connection as it is being closed.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);
/// An insert is compressed and sent in pieces of this size.
const CHUNK_BYTES: usize = 1 << 20;

/// Cheap to clone. It connects on first use, and again whenever it has to.
#[derive(Clone)]
pub struct Connection {
    client: Client,
    url: String,
    timeout: Duration,
}

impl Connection {
    pub fn new(settings: &ClickHouse) -> Result<Self, Error> {
        // For settings that were not read from a pipeline file.
        secrets::register(|secrets| secrets.add(settings.password.expose()));
        // A query string could hold a password, and the client ignores it anyway.
        let url = settings.url.split(['?', '#']).next().unwrap_or_default().to_owned();
        if !url.starts_with("http://") && !url.starts_with("https://") {
            return Err(Error::fatal("`url` in [clickhouse] must start with http:// or https://".to_owned()));
        }
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let mut http = hyper_util::client::legacy::Client::builder(TokioExecutor::new());
        http.pool_idle_timeout(IDLE_TIMEOUT);
        // Loading the system's authorities takes time and memory that plain HTTP can do without.
        let client = if url.starts_with("https://") {
            let tls = tls(settings.ca_file.as_deref())?;
            Client::with_http_client(http.build(HttpsConnector::from((tcp, tls.into()))))
        } else {
            Client::with_http_client(http.build(tcp))
        };
        let client = client
            .with_url(&url)
            .with_user(&settings.user)
            .with_password(settings.password.expose())
            .with_product_info("tidemark", env!("CARGO_PKG_VERSION"))
            // Otherwise a failure could come after a status of 200.
            .with_setting("wait_end_of_query", "1");
        Ok(Self { client, url, timeout: DEFAULT_TIMEOUT })
    }

    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Sends a ClickHouse setting with every request.
    pub fn with_setting(self, name: &str, value: impl ToString) -> Self {
        Self { client: self.client.with_setting(name, value.to_string()), ..self }
    }

    pub async fn execute(&self, sql: &Sql) -> Result<(), Error> {
        self.within_timeout(self.query(sql).execute()).await
    }

    /// Reads each row from a JSON array of its values. Numbers keep all their digits.
    pub async fn select<T: DeserializeOwned>(&self, sql: &Sql) -> Result<Vec<T>, Error> {
        let query = self
            .query(sql)
            .with_setting("output_format_json_quote_64bit_integers", "0")
            .with_setting("http_write_exception_in_output_format", "0");
        let body =
            self.within_timeout(async { query.fetch_bytes("JSONCompactEachRow")?.collect().await }).await?;
        let rows: Result<_, _> = serde_json::Deserializer::from_slice(&body).into_iter().collect();
        rows.map_err(|cause| Error::transient(format!("cannot read the answer of {}: {cause}", self.url)))
    }

    /// Runs an `INSERT ... FORMAT name` on `data`, and returns once the server has acknowledged it.
    pub async fn insert(&self, statement: &str, data: Bytes) -> Result<(), Error> {
        self.insert_parts(statement, std::iter::once(data)).await
    }

    /// The same for data that are made while they are sent.
    pub async fn insert_parts(
        &self,
        statement: &str,
        parts: impl Iterator<Item = Bytes>,
    ) -> Result<(), Error> {
        self.within_timeout(async {
            let mut insert = self.client.insert_formatted_with(statement);
            for mut data in parts {
                while !data.is_empty() {
                    insert.send(data.split_to(data.len().min(CHUNK_BYTES))).await?;
                }
            }
            insert.end().await
        })
        .await
    }

    fn query(&self, sql: &Sql) -> Query {
        let values = sql.values.iter().enumerate();
        values
            .fold(self.client.query_raw(&sql.text), |query, (n, value)| query.param(&format!("p{n}"), value))
    }

    async fn within_timeout<T>(
        &self,
        request: impl Future<Output = clickhouse::error::Result<T>>,
    ) -> Result<T, Error> {
        match tokio::time::timeout(self.timeout, request).await {
            Ok(result) => result.map_err(|error| Error::of_client(&error, &self.url)),
            Err(_) => Err(Error::transient(format!(
                "ClickHouse at {} gave no answer in {:?}",
                self.url, self.timeout
            ))),
        }
    }
}

fn tls(ca_file: Option<&Path>) -> Result<TlsConnector, Error> {
    let mut builder = TlsConnector::builder();
    if let Some(path) = ca_file {
        let unusable = |cause| {
            Error::fatal(format!("cannot use {}, the `ca_file` of [clickhouse]: {cause}", path.display()))
        };
        for authority in read_ca_file(path, Certificate::stack_from_pem).map_err(unusable)? {
            builder.add_root_certificate(authority);
        }
    }
    builder.build().map_err(|cause| Error::fatal(format!("cannot set up TLS: {cause}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settings(url: &str) -> ClickHouse {
        ClickHouse {
            url: url.to_owned(),
            database: "db".to_owned(),
            user: "default".to_owned(),
            password: tidemark_pipeline::Secret::default(),
            cluster: None,
            ca_file: None,
        }
    }

    #[tokio::test]
    async fn a_silent_server_is_given_up_on_without_a_word_of_the_password() {
        let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/", server.local_addr().unwrap());
        let connection = Connection::new(&settings(&format!("{url}?password=s3cret"))).unwrap();
        let connection = connection.with_timeout(Duration::from_millis(50));
        let error = connection.execute(&"SELECT 1".to_owned().into()).await.unwrap_err();
        assert!(error.is_transient());
        assert_eq!(error.to_string(), format!("ClickHouse at {url} gave no answer in 50ms"));
    }

    #[test]
    fn a_file_with_no_certificate_is_named() {
        let settings = ClickHouse { ca_file: Some("Cargo.toml".into()), ..settings("https://127.0.0.1:1") };
        let error = Connection::new(&settings).err().unwrap();
        assert!(error.to_string().starts_with("cannot use Cargo.toml, the `ca_file`"), "{error}");
    }
}
