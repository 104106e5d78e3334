//! Lines over TCP.

use std::sync::Arc;

use tidemark_formats::Chunk;
use tidemark_pipeline::Socket;
use tidemark_runtime::listen::{Connection, Listener, Protocol};
use tidemark_runtime::monitor::JobReport;
use tidemark_runtime::{Backoff, Failure, TaskContext};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::net::TcpStream;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;

use super::{Writer, listen, other_protocol};
use crate::pending::PendingRecords;

const READ_BYTES: usize = 64 << 10;
/// How many connections may each hold more than one read of an unfinished line. Further ones wait their turn.
const MAX_LONG_LINES: usize = 256;
/// When this many reads wait for Kafka, reading stops and TCP holds the senders back.
const MAX_QUEUED: usize = 64;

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
struct LineReader {
    queue: mpsc::Sender<Lines>,
    max_line_bytes: usize,
    long_lines: Arc<Semaphore>,
}

/// A connection that lines come from. Only an accepted one has its protocol checked, since anyone can connect.
trait LineSource: AsyncRead + Unpin {
    /// Fails if the connection speaks another protocol. It is called as bytes arrive, until a first line has
    /// passed.
    fn check_start(&self, _start: Start<'_>) -> Result<(), WrongProtocol> {
        Ok(())
    }
}

enum Start<'a> {
    Unfinished(&'a [u8]),
    Line(&'a [u8]),
    /// The start of a line that is too long, or that its connection did not finish.
    Cut(&'a [u8]),
}

struct WrongProtocol;

impl LineSource for TcpStream {}

impl LineSource for Connection {
    fn check_start(&self, start: Start<'_>) -> Result<(), WrongProtocol> {
        let protocol = match start {
            Start::Unfinished(bytes) if other_protocol::is_tls(bytes) => "TLS",
            Start::Line(line) if other_protocol::is_http(line, true) => "HTTP",
            Start::Cut(bytes) if other_protocol::is_http(bytes, false) => "HTTP",
            Start::Line(_) => {
                // The peer is a real sender, and would lose its next line if the listener evicted it while it is
                // quiet.
                self.protect();
                return Ok(());
            }
            _ => return Ok(()),
        };
        self.report_wrong_protocol(format_args!(
            "it speaks {protocol}, and this port takes plain lines. Posts need a collector with `from = \"http\"`"
        ));
        Err(WrongProtocol)
    }
}

pub fn run(
    job: &str,
    socket: &Socket,
    mut pending: PendingRecords,
    context: &TaskContext,
) -> anyhow::Result<()> {
    let mut writer = Writer::new(context)?;
    let (queue, mut queued) = mpsc::channel(MAX_QUEUED);
    let reader = LineReader::new(queue, pending.max_record_bytes);
    let receiving = match socket {
        Socket::Listen(address) => {
            context.tokio.spawn(reader.accept(listen(job, address, Protocol::Lines, &context.tokio)?))
        }
        Socket::Connect(address) => {
            context.tokio.spawn(reader.connect(address.clone(), Arc::clone(&context.report)))
        }
    };
    // Ending the tasks closes the queue, and what is in it is still written.
    let stop = context.stop.clone();
    context.tokio.spawn(async move {
        stop.requested().await;
        receiving.abort();
    });
    while let Some(first) = queued.blocking_recv() {
        add(first, &mut pending);
        while !pending.is_full()
            && let Ok(lines) = queued.try_recv()
        {
            add(lines, &mut pending);
        }
        let mut backoff = Backoff::default();
        while let Err(failure) = writer.write(&mut pending) {
            if matches!(failure, Failure::Fatal(_)) || context.stop.sleep(backoff.fail()) {
                return Err(failure.into());
            }
        }
    }
    Ok(())
}

fn add(Lines { source, first_line, bytes, cut }: Lines, pending: &mut PendingRecords) {
    match cut {
        Some(reason) => pending.reject(&source, first_line, &bytes, reason.into()),
        None => Chunk::of_lines(bytes, first_line, pending.spec())
            .records()
            .for_each(|record| pending.add(&source, record)),
    }
}

impl LineReader {
    fn new(queue: mpsc::Sender<Lines>, max_line_bytes: usize) -> Self {
        Self { queue, max_line_bytes, long_lines: Arc::new(Semaphore::new(MAX_LONG_LINES)) }
    }

    async fn accept(self, mut listener: Listener) {
        // Dropping the set ends its tasks.
        let mut connections = JoinSet::new();
        loop {
            let (connection, reader) = (listener.accept().await, self.clone());
            while connections.try_join_next().is_some() {}
            let source = format!("tcp://{}", connection.peer()).into();
            connections.spawn(async move { reader.receive(connection, source).await });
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

    async fn receive(&self, mut stream: impl LineSource, source: Arc<str>) {
        let (mut buffer, mut line, mut skipping) = (Vec::new(), 1, false);
        let (mut has_first_line, mut long_line) = (false, None);
        loop {
            if buffer.len() <= READ_BYTES {
                if long_line.take().is_some() {
                    buffer.shrink_to(READ_BYTES);
                }
            } else if long_line.is_none() {
                long_line = self.long_lines.acquire().await.ok();
            }
            buffer.reserve(READ_BYTES);
            let old = buffer.len();
            let read = (&mut stream).take(READ_BYTES as u64).read_buf(&mut buffer).await;
            if !has_first_line && !skipping && stream.check_start(Start::Unfinished(&buffer)).is_err() {
                return;
            }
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
            // HTTP allows empty lines before a request.
            if !has_first_line
                && let Some(first) =
                    bytes.split(|byte| *byte == b'\n').find(|line| !line.trim_ascii().is_empty())
            {
                has_first_line = cut.is_none();
                if stream
                    .check_start(if has_first_line { Start::Line(first) } else { Start::Cut(first) })
                    .is_err()
                {
                    return;
                }
            }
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

    impl<A: AsyncRead + Unpin, B: AsyncRead + Unpin> LineSource for tokio::io::Chain<A, B> {}

    #[tokio::test]
    async fn lines_are_whole_however_they_arrive_and_a_long_one_costs_only_itself() {
        let (queue, mut queued) = mpsc::channel(16);
        let stream =
            b"a\nb".chain(&b"b\ntoo "[..]).chain(&b"long"[..]).chain(&b" by"[..]).chain(&b" far\nc\nd"[..]);
        LineReader::new(queue, 5).receive(stream, "peer".into()).await;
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
