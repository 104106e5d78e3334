//! Recent answers in Redis. It only ever saves time: any failure is a miss.

use std::hash::{Hash, Hasher};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use redis::aio::MultiplexedConnection;
use redis::{Cmd, ConnectionAddr, FromRedisValue, IntoConnectionInfo, RedisError};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tidemark_clickhouse::Sql;
use tidemark_core::secrets;
use tidemark_core::sync::lock;
use tidemark_pipeline::ClickHouse;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::net::TcpStream;
use xxhash_rust::xxh3::Xxh3;

use crate::metrics::Metrics;

/// A slower cache is no help.
const TIMEOUT: Duration = Duration::from_millis(250);
/// After a failure Redis is left alone for this long, so that requests do not each wait for it.
const PAUSE: Duration = Duration::from_secs(2);
/// How much of a refusal goes into the log. That of protected mode is a page long.
const QUOTED_CHARS: usize = 300;

pub struct Cache {
    client: redis::Client,
    ttl: Duration,
    /// Tells servers and users apart, which may get different answers to one query.
    server_and_user: (String, String),
    state: Mutex<ConnectionState>,
    metrics: Metrics,
}

#[derive(Clone)]
enum ConnectionState {
    Unused,
    Up(MultiplexedConnection),
    Down { since: Instant, cause: String },
}

impl Cache {
    pub fn new(url: &str, ttl: Duration, database: &ClickHouse, metrics: Metrics) -> anyhow::Result<Self> {
        // The library's error is dropped, since it could quote the password.
        let client = open(url)
            .map_err(|_| anyhow::anyhow!("the Redis address has to be like redis://[:PASSWORD@]HOST:6379"))?;
        let server_and_user = (database.url.clone(), database.user.clone());
        Ok(Self { client, ttl, server_and_user, state: Mutex::new(ConnectionState::Unused), metrics })
    }

    pub async fn get<T: DeserializeOwned>(&self, sql: &Sql) -> Option<T> {
        let bytes: Option<Vec<u8>> = self.run(redis::cmd("GET").arg(self.key(sql))).await?;
        serde_json::from_slice(&bytes?).ok()
    }

    pub async fn put(&self, sql: &Sql, answer: &impl Serialize) {
        let Ok(bytes) = serde_json::to_vec(answer) else { return };
        let millis = self.ttl.as_millis().max(1) as u64;
        self.run::<()>(redis::cmd("SET").arg(self.key(sql)).arg(bytes).arg("PX").arg(millis)).await;
    }

    fn key(&self, sql: &Sql) -> String {
        let mut hasher = Xxh3::new();
        (&self.server_and_user, sql).hash(&mut hasher);
        hasher.write(env!("CARGO_PKG_VERSION").as_bytes());
        format!("tidemark:{:032x}", hasher.digest128())
    }

    async fn run<T: FromRedisValue>(&self, command: &Cmd) -> Option<T> {
        let state = self.state().clone();
        if matches!(state, ConnectionState::Down { since, .. } if since.elapsed() < PAUSE) {
            return None;
        }
        let attempt = async {
            let mut connection = match state {
                ConnectionState::Up(connection) => connection,
                _ => self.client.get_multiplexed_async_connection().await?,
            };
            command.query_async(&mut connection).await.map(|answer| (connection, answer))
        };
        let cause = match tokio::time::timeout(TIMEOUT, attempt).await {
            Ok(Ok((connection, answer))) => {
                if let ConnectionState::Down { .. } =
                    std::mem::replace(&mut *self.state(), ConnectionState::Up(connection))
                {
                    tracing::info!("Redis answers again");
                }
                return Some(answer);
            }
            Ok(Err(error)) => secrets::quote_answer(&self.explain(&error).await, QUOTED_CHARS),
            Err(_) => format!("no answer in {TIMEOUT:?}"),
        };
        self.metrics.cache_errors.inc();
        let before = std::mem::replace(
            &mut *self.state(),
            ConnectionState::Down { since: Instant::now(), cause: cause.clone() },
        );
        if !matches!(before, ConnectionState::Down { cause: known, .. } if known == cause) {
            tracing::warn!("going on without the cache, since Redis fails: {cause}");
        }
        None
    }

    /// A Redis that turns a client away, in protected mode or with too many clients, says why at once and hangs up.
    /// The client library may see only the broken connection, so this connects again and listens.
    async fn explain(&self, error: &RedisError) -> String {
        let refusal = async {
            let ConnectionAddr::Tcp(host, port) = self.client.get_connection_info().addr() else {
                return None;
            };
            let socket = TcpStream::connect((host.as_str(), *port)).await.ok()?;
            let mut line = String::new();
            BufReader::new(socket.take(4 * QUOTED_CHARS as u64)).read_line(&mut line).await.ok()?;
            line.strip_prefix('-').map(str::to_owned)
        };
        if error.is_connection_dropped()
            && let Ok(Some(reason)) = tokio::time::timeout(TIMEOUT, refusal).await
        {
            return reason;
        }
        error.to_string()
    }

    fn state(&self) -> MutexGuard<'_, ConnectionState> {
        lock(&self.state)
    }
}

fn open(url: &str) -> redis::RedisResult<redis::Client> {
    let server = url.into_connection_info()?;
    // The library ignores the answer to `CLIENT SETINFO`, which would be the refusal if there is one.
    let settings = server.redis_settings().clone().set_skip_set_lib_name();
    redis::Client::open(server.set_redis_settings(settings))
}
