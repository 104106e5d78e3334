//! A process that serves `/metrics`, `/healthz`, `/readyz` and `/progress`.

use std::ops::{Deref, DerefMut};
use std::process::Command;
use std::sync::LazyLock;

use reqwest::blocking::{Client, ClientBuilder};

use crate::{PATIENCE, Process, free_port, wait_for};

pub(crate) static HTTP: LazyLock<Client> = LazyLock::new(|| http_client().build().expect("an HTTP client"));

/// Keeps no connection, so that a server's restart costs a test no request.
pub(crate) fn http_client() -> ClientBuilder {
    Client::builder().no_proxy().timeout(PATIENCE).pool_max_idle_per_host(0)
}

/// The status and body of a GET, or why there was no answer.
pub fn http_get(url: &str) -> Result<(u16, String), String> {
    let answer = HTTP.get(url).send().map_err(|error| format!("{error:?}"))?;
    Ok((answer.status().as_u16(), answer.text().map_err(|error| format!("{error:?}"))?))
}

pub struct Service {
    process: Process,
    /// `127.0.0.1:PORT`.
    pub address: String,
}

impl Service {
    /// Starts `command` with `--listen` on a free port.
    pub fn spawn(command: &mut Command) -> Self {
        let address = format!("127.0.0.1:{}", free_port());
        Self { process: Process::spawn(command.args(["--listen", &address])), address }
    }

    /// The status and body of a route, once the service listens.
    #[track_caller]
    pub fn get(&mut self, route: &str) -> (u16, String) {
        let url = format!("http://{}{route}", self.address);
        wait_for(&url, || {
            self.process.assert_running();
            http_get(&url)
        })
    }

    #[track_caller]
    pub fn wait_ready(&mut self) {
        wait_for("/readyz", || match self.get("/readyz") {
            (200, _) => Ok(()),
            (status, body) => Err(format!("{status} {body}")),
        });
    }

    /// The sum of the series of metric `name` that have all of `labels`; 0 if there is none.
    #[track_caller]
    pub fn metric(&mut self, name: &str, labels: &[(&str, &str)]) -> f64 {
        let (_, page) = self.get("/metrics");
        page.lines()
            .filter_map(|line| line.rsplit_once(' '))
            .filter(|(series, _)| series.split('{').next() == Some(name))
            .filter(|(series, _)| {
                labels.iter().all(|(key, value)| series.contains(&format!("{key}={value:?}")))
            })
            .fold(0.0, |sum, (_, value)| sum + value.parse::<f64>().expect("a sample's value"))
    }
}

impl Deref for Service {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Service {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
