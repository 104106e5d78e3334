//! Lines over TCP.

use std::sync::Arc;
use std::time::Duration;

use tidemark_formats::Chunk;
use tidemark_pipeline::Socket;
use tidemark_runtime::monitor::JobReport;
use tidemark_runtime::{Backoff, Failure, TaskContext};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;

use super::{Writer, listen};
use crate::Outbox;

/// Further clients wait to be accepted. Each may hold a line of the greatest length in memory.
const MAX_CONNECTIONS: usize = 256;
const READ_BYTES: usize = 64 << 10;
/// When this many reads wait for Kafka, reading stops and TCP holds the senders back.
const MAX_QUEUED: usize = 64;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Whole lines from one connection.
#[derive(Debug, PartialEq, Eq)]
struct Lines {
    source: Arc<str>,
    first_line: u64,
    bytes: Vec<u8>,
    /// Why these bytes are only a part of a line.
    cut: Option<&'static str>,
}

#[derive(Clone)]
struct Intake {
    queue: mpsc::Sender<Lines>,
    max_line_bytes: usize,
}

pub fn run(socket: &Socket, mut outbox: Outbox, context: &TaskContext) -> anyhow::Result<()> {
    let mut writer = Writer::new(context)?;
    let (queue, mut queued) = mpsc::channel(MAX_QUEUED);
    let intake = Intake { queue, max_line_bytes: outbox.max_record_bytes };
    let receiving = match socket {
        Socket::Listen(address) => context.tokio.spawn(intake.accept(listen(address, context)?)),
        Socket::Connect(address) => {
            context.tokio.spawn(intake.connect(address.clone(), Arc::clone(&context.report)))
        }
    };
    // Ending the tasks closes the queue, and what is in it is still written.
    let stop = context.stop.clone();
    context.tokio.spawn(async move {
        stop.requested().await;
        receiving.abort();
    });
    while let Some(first) = queued.blocking_recv() {
        add(first, &mut outbox);
        while !outbox.is_full()
            && let Ok(lines) = queued.try_recv()
        {
            add(lines, &mut outbox);
        }
        let mut backoff = Backoff::default();
        while let Err(failure) = writer.write(&mut outbox) {
            if matches!(failure, Failure::Fatal(_)) || context.stop.sleep(backoff.fail()) {
                return Err(failure.into());
            }
        }
    }
    Ok(())
}

fn add(Lines { source, first_line, bytes, cut }: Lines, outbox: &mut Outbox) {
    match cut {
        Some(reason) => outbox.reject(&source, first_line, &bytes, reason.into()),
        None => Chunk::of_lines(bytes, first_line, outbox.spec())
            .records()
            .for_each(|record| outbox.add(&source, record)),
    }
}

impl Intake {
    async fn accept(self, listener: TcpListener) {
        let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        // Dropping the set ends its tasks.
        let mut connections = JoinSet::new();
        while let Ok(permit) = Arc::clone(&room).acquire_owned().await {
            while connections.try_join_next().is_some() {}
            match listener.accept().await {
                Ok((stream, peer)) => {
                    let intake = self.clone();
                    connections.spawn(async move {
                        intake.receive(stream, format!("tcp://{peer}").into()).await;
                        drop(permit);
                    });
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    async fn connect(self, address: String, report: Arc<JobReport>) {
        let mut backoff = Backoff::default();
        loop {
            let trouble = match TcpStream::connect(&address).await {
                Ok(stream) => {
                    tracing::info!("collecting from {address}");
                    report.set_trouble(None);
                    backoff.reset();
                    self.receive(stream, format!("tcp://{address}").into()).await;
                    format!("{address} closed the connection")
                }
                Err(error) => format!("cannot connect to {address}: {error}"),
            };
            tracing::warn!("{trouble}; trying again");
            report.set_trouble(Some(trouble));
            report.retried();
            tokio::time::sleep(backoff.fail()).await;
        }
    }

    async fn receive(&self, mut stream: impl AsyncRead + Unpin, source: Arc<str>) {
        let (mut buffer, mut line, mut skipping) = (Vec::new(), 1, false);
        loop {
            buffer.reserve(READ_BYTES);
            let old = buffer.len();
            let read = (&mut stream).take(READ_BYTES as u64).read_buf(&mut buffer).await;
            if skipping {
                let end = buffer.iter().position(|byte| *byte == b'\n');
                buffer.drain(..end.map_or(buffer.len(), |end| end + 1));
                (skipping, line) = (end.is_none(), line + u64::from(end.is_some()));
            }
            let last = buffer[old..].iter().rposition(|byte| *byte == b'\n');
            let (whole, cut) = match (&read, last) {
                (Ok(0), _) => (buffer.len(), None),
                (Err(_), _) => (buffer.len(), Some("the connection broke in the middle of this line")),
                (_, Some(last)) => (old + last + 1, None),
                _ if buffer.len() > self.max_line_bytes => {
                    skipping = true;
                    (
                        buffer.len(),
                        Some(
                            "the line is longer than `max_record_bytes` or its topic allows; only its start is kept",
                        ),
                    )
                }
                _ => continue,
            };
            let bytes: Vec<_> = buffer.drain(..whole).collect();
            let first_line = line;
            line += bytes.iter().filter(|byte| **byte == b'\n').count() as u64;
            let lines = Lines { source: Arc::clone(&source), first_line, bytes, cut };
            if whole > 0 && self.queue.send(lines).await.is_err() || !matches!(read, Ok(1..)) {
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn lines_are_whole_however_they_arrive_and_a_long_one_costs_only_itself() {
        let (queue, mut queued) = mpsc::channel(16);
        let stream =
            b"a\nb".chain(&b"b\ntoo "[..]).chain(&b"long"[..]).chain(&b" by"[..]).chain(&b" far\nc\nd"[..]);
        Intake { queue, max_line_bytes: 5 }.receive(stream, "peer".into()).await;
        let found: Vec<_> = std::iter::from_fn(|| queued.try_recv().ok())
            .map(|lines| (lines.first_line, String::from_utf8(lines.bytes).unwrap(), lines.cut.is_some()))
            .collect();
        let expected = [
            (1, "a\n", false),
            (2, "bb\n", false),
            (3, "too long", true),
            (4, "c\n", false),
            (5, "d", false),
        ];
        assert_eq!(found, expected.map(|(line, text, cut)| (line, text.to_owned(), cut)));
    }
}
