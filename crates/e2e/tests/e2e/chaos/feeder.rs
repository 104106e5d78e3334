//! Sends the traffic at a steady pace while the faults land.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

use tidemark_e2e::{Record, Sandbox};

use super::traffic::{EVENTS_A_MINUTE, MOST_MINUTES, Traffic};

/// Past the join's range, the detector's history and the first click flood.
const FEWEST_MINUTES: i64 = 45;
/// A minute of event time passes each second.
const PACE: Duration = Duration::from_micros(1_000_000 / EVENTS_A_MINUTE as u64);

pub struct Feeder<'a> {
    pub sandbox: &'a Sandbox,
    traffic: Mutex<Traffic>,
    /// Held for as long as a producer lives.
    producing: Mutex<()>,
    is_paused: AtomicBool,
    is_done: AtomicBool,
}

impl<'a> Feeder<'a> {
    /// Feeds the pipeline while `work` runs, and then closes its windows.
    pub fn during<T>(sandbox: &'a Sandbox, traffic: Traffic, work: impl FnOnce(&Self) -> T) -> (Traffic, T) {
        struct Done<'a>(&'a AtomicBool);
        impl Drop for Done<'_> {
            fn drop(&mut self) {
                self.0.store(true, Ordering::Relaxed);
            }
        }
        let (producing, is_paused, is_done) = Default::default();
        let feeder = Self { sandbox, traffic: Mutex::new(traffic), producing, is_paused, is_done };
        let result = thread::scope(|scope| {
            scope.spawn(|| feeder.feed());
            let _also_on_a_panic = Done(&feeder.is_done);
            work(&feeder)
        });
        let mut traffic = feeder.traffic.into_inner().unwrap();
        let mut rest = traffic.take_queued();
        while traffic.minutes() < FEWEST_MINUTES {
            rest.extend(traffic.next(true));
        }
        sandbox.produce("ad-events", rest.into_iter().chain(traffic.close()));
        (traffic, result)
    }

    pub fn traffic(&self) -> MutexGuard<'_, Traffic> {
        self.traffic.lock().unwrap()
    }

    /// Runs `work` once Kafka has all that was sent. A new producer follows, which sees the topic afresh.
    pub fn pause<T>(&self, work: impl FnOnce() -> T) -> T {
        self.is_paused.store(true, Ordering::Relaxed);
        let _no_producer = self.producing.lock().unwrap();
        self.is_paused.store(false, Ordering::Relaxed);
        work()
    }

    fn feed(&self) {
        // A burst then fits in one batch, and reaches the job at once however busy the machine is.
        let kafka = self.sandbox.kafka.with("compression.type", "zstd").with("batch.size", "8000000");
        let topic = self.sandbox.topic("ad-events");
        while !self.is_done.load(Ordering::Relaxed) {
            thread::sleep(PACE);
            if !self.is_paused.load(Ordering::Relaxed) {
                let Ok(_producing) = self.producing.lock() else { return };
                kafka.produce(&topic, std::iter::from_fn(|| self.next()).flatten());
            }
        }
    }

    fn next(&self) -> Option<Vec<Record>> {
        thread::sleep(PACE);
        if self.is_paused.load(Ordering::Relaxed) || self.is_done.load(Ordering::Relaxed) {
            return None;
        }
        let mut traffic = self.traffic();
        let mut records = traffic.take_queued();
        if traffic.minutes() < MOST_MINUTES {
            records.extend(traffic.next(true));
        }
        Some(records)
    }
}
