//! The signal that ends a wait for Kafka, and every other wait of a process that is stopping.

use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use tidemark_core::sync::lock;

/// Asks every thread of a process to finish.
#[derive(Clone, Debug, Default)]
pub struct Stop(Arc<(Mutex<bool>, Condvar)>);

impl Stop {
    pub fn request(&self) {
        *lock(&self.0.0) = true;
        self.0.1.notify_all();
    }

    pub fn is_requested(&self) -> bool {
        *lock(&self.0.0)
    }

    /// Sleeps, and says whether a stop cut it short.
    pub fn sleep(&self, duration: Duration) -> bool {
        let requested = lock(&self.0.0);
        *self
            .0
            .1
            .wait_timeout_while(requested, duration, |requested| !*requested)
            .unwrap_or_else(PoisonError::into_inner)
            .0
    }

    /// For a server's graceful shutdown.
    pub async fn requested(self) {
        while !self.is_requested() {
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }
}
