//! Connects, and tells transient failures from permanent ones.

use std::time::Duration;

use anyhow::anyhow;
use postgres::config::{Host, SslMode};
use postgres::{Client, Config, Error};
use postgres_native_tls::MakeTlsConnector;
use tidemark_core::secrets;
use tidemark_pipeline::Postgres;
use tidemark_runtime::SinkError;

use super::url::encode_at_signs;
use crate::connection;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// For a statement, and for a server that has gone silent.
const TIMEOUT: Duration = Duration::from_secs(60);

pub struct Server {
    config: Config,
    tls: MakeTlsConnector,
    /// For messages; it has no password.
    pub name: String,
}

impl Server {
    pub fn new(settings: &Postgres) -> anyhow::Result<Self> {
        // The client has no `verify-` modes, since its `require` verifies.
        let url = encode_at_signs(settings.url.expose()).replace("sslmode=verify-full", "sslmode=require");
        let mut config: Config =
            url.replace("sslmode=verify-ca", "sslmode=require").parse().map_err(|_| {
                anyhow!(
                    "`url` is not a PostgreSQL address such as postgres://user:password@host:5432/database"
                )
            })?;
        // Only the client can read a password among `key=value` settings.
        let password = String::from_utf8_lossy(config.get_password().unwrap_or_default());
        secrets::register(|secrets| secrets.add(&password));
        if settings.ca_file.is_some() {
            config.ssl_mode(SslMode::Require);
        }
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(CONNECT_TIMEOUT);
        }
        config.application_name("tidemark").tcp_user_timeout(TIMEOUT).keepalives_idle(TIMEOUT);
        // As in libpq: a client that would go without TLS gains nothing by refusing a self-signed certificate.
        let is_optional = config.get_ssl_mode() == SslMode::Prefer;
        let tls =
            connection::tls(settings.ca_file.as_deref())?.danger_accept_invalid_certs(is_optional).build()?;
        // With `@` in the database's name, what was taken for the host may be part of a password.
        let is_host_sure = !config.get_dbname().is_some_and(|name| name.contains('@'));
        let name = match config.get_hosts().first() {
            Some(Host::Tcp(host)) if is_host_sure => {
                format!("PostgreSQL at {host}:{}", config.get_ports().first().unwrap_or(&5432))
            }
            _ => "PostgreSQL".into(),
        };
        Ok(Self { config, tls: MakeTlsConnector::new(tls), name })
    }

    pub fn connect(&self) -> Result<Client, Error> {
        let mut client = self.config.connect(self.tls.clone())?;
        let millis = TIMEOUT.as_millis();
        client.batch_execute(&format!(
            "SET statement_timeout = {millis}; SET idle_in_transaction_session_timeout = {millis};
             SET client_min_messages = warning"
        ))?;
        if client.query_typed("SHOW fsync", &[])?.first().is_some_and(|row| row.get::<_, &str>(0) == "off") {
            tracing::warn!("{} runs with fsync off, so a power cut there can lose exported rows", self.name);
        }
        Ok(client)
    }

    pub fn failure(&self, error: &Error) -> SinkError {
        // The SQLSTATE classes of connection, roll-back, resources, locks, operator and system, and the code of a
        // standby that is not yet promoted.
        const TRANSIENT: [&str; 7] = ["08", "40", "53", "55", "57", "58", "25006"];
        let Some(answer) = error.as_db_error() else {
            let cause = std::error::Error::source(error).map(ToString::to_string).unwrap_or_default();
            if error.to_string().contains("configuration") || cause.contains("does not support TLS") {
                return SinkError::Fatal(format!("cannot connect to {}: {cause}; check `url`", self.name));
            }
            return connection::unreachable(&self.name, error);
        };
        let message = format!("{} says: {}", self.name, answer.message());
        if TRANSIENT.iter().any(|class| answer.code().code().starts_with(class)) {
            SinkError::Transient(message)
        } else {
            SinkError::Fatal(message)
        }
    }
}

/// Why the server refuses a value or finds a constraint broken, if that is what happened.
pub fn fault_in_rows(error: &Error) -> Option<&str> {
    let answer = error.as_db_error()?;
    ["22", "23", "54"].iter().any(|class| answer.code().code().starts_with(class)).then(|| answer.message())
}
