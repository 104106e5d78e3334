//! Records that arrive over a network. Tokio's tasks receive them, and the job's own thread writes them.
//!
//! A sender cannot be rewound, so these go through a plain idempotent producer and may repeat.

pub mod http;
pub mod socket;

mod body;
mod browser;
mod budget;
mod other_protocol;
mod refusal;
mod request_keys;

use anyhow::Context;
use tidemark_kafka::Publisher;
use tidemark_runtime::listen::{Listener, Protocol};
use tidemark_runtime::{Failure, TaskContext};
use tokio::runtime::Handle;

use crate::pending::PendingRecords;

fn listen(job: &str, address: &str, protocol: Protocol, tokio: &Handle) -> anyhow::Result<Listener> {
    let _inside = tokio.enter();
    let listener = std::net::TcpListener::bind(address)
        .and_then(|socket| Listener::new(job, socket, protocol))
        .with_context(|| format!("cannot listen on {address}"))?;
    tracing::info!("collecting on {address}");
    Ok(listener)
}

struct Writer<'a> {
    /// `None` after a failure, which may have left the producer unusable. The next write makes a new one.
    publisher: Option<Publisher>,
    context: &'a TaskContext,
}

impl<'a> Writer<'a> {
    fn new(context: &'a TaskContext) -> Result<Self, Failure> {
        Ok(Self { publisher: Some(Publisher::new(context.cluster.settings())?), context })
    }

    /// Returns once Kafka has all the pending records, and then clears them.
    fn write(&mut self, pending: &mut PendingRecords) -> Result<(), Failure> {
        let publisher =
            self.publisher.take().map_or_else(|| Publisher::new(self.context.cluster.settings()), Ok)?;
        let written = pending.send(&publisher).and_then(|()| publisher.flush());
        match &written {
            Ok(()) => {
                self.context.report.count(&pending.clear());
                self.publisher = Some(publisher);
            }
            Err(failure) => {
                tracing::warn!("{failure}");
                self.context.report.retried();
            }
        }
        written
    }
}
