//! An accepted connection, which records whether the process is waiting for its client.

use std::io;
use std::io::{ErrorKind, IoSlice};
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use socket2::SockRef;
use tidemark_core::sync::lock;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::activity::{Activity, Eviction};
use super::metrics::Dropped;
use super::pace::Pace;
use super::shared::Shared;
use super::slots::Slot;

/// If its client stalls while others wait for a slot, it is evicted: all reads and writes then fail.
pub struct Connection {
    stream: TcpStream,
    peer: SocketAddr,
    pub(super) activity: Arc<Activity>,
    pub(super) listener: Arc<Shared>,
    /// After `stream`, so that the file is closed before the slot is free.
    _slot: Slot,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    Read,
    Write,
}

impl Connection {
    pub(super) fn new(
        (stream, peer): (TcpStream, SocketAddr),
        activity: Arc<Activity>,
        listener: Arc<Shared>,
        slot: Slot,
    ) -> Self {
        listener.metrics.connections.inc();
        Self { stream, peer, activity, listener, _slot: slot }
    }

    pub fn peer(&self) -> SocketAddr {
        self.peer
    }

    /// It is never evicted from now on, however quiet its client is.
    pub fn protect(&self) {
        self.activity.set_protected(true);
    }

    /// Counts and logs that the client speaks another protocol. The caller then drops the connection.
    pub fn report_wrong_protocol(&self, reason: impl std::fmt::Display) {
        let Shared { name, metrics, wrong_protocol_warning, .. } = &*self.listener;
        metrics.dropped(Dropped::WrongProtocol).inc();
        wrong_protocol_warning.log(format_args!("{name} closed a connection from {}: {reason}", self.peer));
    }

    /// Makes one read or write, which gives its number of bytes.
    fn transfer(
        &mut self,
        direction: Direction,
        cx: &mut Context<'_>,
        call: impl FnOnce(Pin<&mut TcpStream>, &mut Context<'_>) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        let evicted = || io::Error::new(ErrorKind::ConnectionAborted, "evicted from a full listener");
        if self.activity.is_evicted() {
            return Poll::Ready(Err(evicted()));
        }
        let outcome = call(Pin::new(&mut self.stream), cx);
        let (mut state, now) = (lock(&self.activity.0), Instant::now());
        state.blocked[direction as usize] = outcome.is_pending();
        let was_asked = std::mem::replace(&mut state.eviction, Eviction::None) == Eviction::Asked;
        match outcome {
            Poll::Ready(Ok(bytes)) => state.pace.advance(bytes, Pace::MIN_BYTES_PER_SECOND, now),
            Poll::Ready(Err(_)) => {}
            Poll::Pending if was_asked && !state.protected && state.pace.has_stalled(now) => {
                if direction == Direction::Write || !self.has_unread_bytes() {
                    state.eviction = Eviction::Done;
                    self.listener.metrics.dropped(Dropped::Evicted).inc();
                    return Poll::Ready(Err(evicted()));
                }
            }
            Poll::Pending => state.task = Some(cx.waker().clone()),
        }
        outcome
    }

    /// Asks the kernel, since tokio learns of new bytes a little later.
    fn has_unread_bytes(&self) -> bool {
        matches!(SockRef::from(&self.stream).peek(&mut [MaybeUninit::uninit()]), Ok(1..))
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.listener.metrics.connections.dec();
    }
}

impl AsyncRead for Connection {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        let read = self.get_mut().transfer(Direction::Read, cx, |stream, cx| {
            stream.poll_read(cx, buf).map_ok(|()| buf.filled().len() - before)
        });
        read.map_ok(drop)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().transfer(Direction::Write, cx, |stream, cx| stream.poll_write_vectored(cx, bufs))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
