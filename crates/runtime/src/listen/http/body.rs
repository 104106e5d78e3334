//! A request's body, which fails if it does not arrive in time.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use hyper::body::{Body, Bytes, Frame, Incoming, SizeHint};
use tokio::time::Sleep;

use super::phase::{Phase, PhaseTracker};
use crate::listen::metrics::Dropped;
use crate::listen::shared::Shared;

/// Why a handler did not get all of a body.
#[derive(Debug, thiserror::Error)]
pub enum BodyError {
    #[error("the body took more than {0:?} to arrive")]
    TimedOut(Duration),
    #[error("the body stalled while other clients waited for a connection")]
    Evicted,
    #[error("the body was cut short, or its chunks are malformed")]
    Broken(#[source] hyper::Error),
}

pub(super) struct TimedBody {
    body: Incoming,
    deadline: Instant,
    /// Made only for a body that has to be waited for.
    timer: Option<Pin<Box<Sleep>>>,
    tracker: Arc<PhaseTracker>,
    listener: Arc<Shared>,
}

impl TimedBody {
    pub fn new(body: Incoming, tracker: Arc<PhaseTracker>, listener: Arc<Shared>) -> Self {
        tracker.set_unread_body(!body.is_end_stream());
        Self { body, deadline: Instant::now() + tracker.timeouts.body, timer: None, tracker, listener }
    }

    fn poll_in_time(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let frame = Pin::new(&mut self.body).poll_frame(cx);
        if matches!(frame, Poll::Ready(None)) || self.body.is_end_stream() {
            self.tracker.set_unread_body(false);
        }
        if frame.is_ready() {
            let activity = &self.tracker.activity;
            return frame.map_err(|error| {
                if activity.is_evicted() { BodyError::Evicted } else { BodyError::Broken(error) }
            });
        }
        let timer =
            self.timer.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(self.deadline.into())));
        ready!(timer.as_mut().poll(cx));
        self.listener.metrics.dropped(Dropped::BodyTimeout).inc();
        Poll::Ready(Some(Err(BodyError::TimedOut(self.tracker.timeouts.body))))
    }
}

impl Body for TimedBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let frame = self.poll_in_time(cx);
        match frame {
            Poll::Pending => self.tracker.change(Phase::Handling, Phase::ReadingBody),
            Poll::Ready(_) => self.tracker.change(Phase::ReadingBody, Phase::Handling),
        }
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
