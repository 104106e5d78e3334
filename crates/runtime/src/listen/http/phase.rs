//! Follows where an HTTP connection is in its exchange, which decides its time-out and whether it can be evicted.

use std::io;
use std::io::IoSlice;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::Instant;

use tidemark_core::sync::lock;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::listen::activity::Activity;
use crate::listen::connection::Connection;
use crate::listen::metrics::Dropped;
use crate::listen::timeouts::Timeouts;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    ReadingHeader,
    /// The handler is at work. This is the only phase in which it is not the client's turn.
    Handling,
    /// The handler is waiting for more of the body.
    ReadingBody,
    Writing,
    Idle,
}

pub(super) struct PhaseTracker {
    /// With the time at which it began.
    phase: Mutex<(Phase, Instant)>,
    has_unread_body: AtomicBool,
    pub activity: Arc<Activity>,
    pub timeouts: Timeouts,
}

impl PhaseTracker {
    pub fn new(connection: &Connection, timeouts: Timeouts) -> Arc<Self> {
        Arc::new(Self {
            phase: Mutex::new((Phase::ReadingHeader, Instant::now())),
            has_unread_body: AtomicBool::new(false),
            activity: Arc::clone(&connection.activity),
            timeouts,
        })
    }

    pub fn phase(&self) -> Phase {
        lock(&self.phase).0
    }

    pub fn enter(&self, phase: Phase) {
        *lock(&self.phase) = (phase, Instant::now());
        self.activity.set_protected(phase == Phase::Handling);
        // One pace covers a request's header and all of its body.
        if !matches!(phase, Phase::Handling | Phase::ReadingBody) {
            self.activity.restart_pace();
        }
    }

    /// Enters `to` if it is in `from`.
    pub fn change(&self, from: Phase, to: Phase) {
        if self.phase() == from {
            self.enter(to);
        }
    }

    /// When to close the connection if nothing more happens, and why.
    pub fn timeout(&self) -> Option<(Instant, Dropped)> {
        let (phase, since) = *lock(&self.phase);
        match phase {
            Phase::ReadingHeader => Some((since + self.timeouts.header, Dropped::HeaderTimeout)),
            Phase::Idle => Some((since + self.timeouts.idle, Dropped::IdleTimeout)),
            Phase::Writing => {
                Some((self.activity.pace().behind_by(self.timeouts.write), Dropped::WriteTimeout))
            }
            // A body has a timer of its own, so that its handler can still answer.
            Phase::Handling | Phase::ReadingBody => None,
        }
    }

    pub fn has_unread_body(&self) -> bool {
        self.has_unread_body.load(Ordering::Relaxed)
    }

    pub fn set_unread_body(&self, is_unread: bool) {
        self.has_unread_body.store(is_unread, Ordering::Relaxed);
    }
}

/// Sees the two changes of phase that hyper does not report: a request's first byte, and an answer's last.
pub(super) struct TrackedIo<'a> {
    pub connection: &'a mut Connection,
    pub tracker: Arc<PhaseTracker>,
}

impl AsyncRead for TrackedIo<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = ready!(Pin::new(&mut *self.connection).poll_read(cx, buf));
        self.tracker.change(Phase::Idle, Phase::ReadingHeader);
        Poll::Ready(read)
    }
}

impl AsyncWrite for TrackedIo<'_> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        // The next part of a streamed answer.
        self.tracker.change(Phase::Idle, Phase::Writing);
        let written = ready!(Pin::new(&mut *self.connection).poll_write_vectored(cx, bufs));
        if self.tracker.phase() == Phase::ReadingBody {
            // This is `100 Continue`, which the client has been waiting for.
            self.tracker.activity.restart_pace();
        }
        Poll::Ready(written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper flushes once it has written all that it holds.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.tracker.change(Phase::Writing, Phase::Idle);
        Pin::new(&mut *self.connection).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.connection).poll_shutdown(cx)
    }
}
