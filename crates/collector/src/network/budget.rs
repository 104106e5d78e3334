//! `max_pending_bytes`: the memory for the bodies of posts, from their first byte until Kafka has them.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use tidemark_core::sync::lock;
use tidemark_runtime::listen::{BODY_TIMEOUT, Pace};
use tokio::sync::Notify;

/// How long a body waits for others to finish or to stall. It is longer than a body takes to stall.
const MAX_MEMORY_WAIT: Duration = Duration::from_secs(2);
const RETRY_PERIOD: Duration = Duration::from_millis(20);

pub struct Budget {
    limit: usize,
    bodies: Mutex<Bodies>,
}

#[derive(Default)]
struct Bodies {
    by_id: HashMap<u64, Body>,
    next_id: u64,
    bytes: usize,
}

struct Body {
    bytes: usize,
    stage: Stage,
    evict: Arc<Notify>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Arriving(Pace),
    /// More of it has arrived than there is memory for.
    WaitingForMemory,
    WaitingForKafka,
}

/// Who holds the memory that a body did not get.
#[derive(Debug, PartialEq, Eq)]
pub struct Exhausted {
    limit: usize,
    arriving: usize,
    waiting_for_kafka: usize,
}

impl std::fmt::Display for Exhausted {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let holders = [
            (self.arriving, "are other bodies that are still arriving"),
            (self.waiting_for_kafka, "wait for Kafka"),
        ];
        let holders: Vec<_> = holders
            .iter()
            .filter(|(bytes, _)| *bytes > 0)
            .map(|(bytes, who)| format!("{bytes} bytes {who}"))
            .collect();
        write!(f, "`max_pending_bytes`, which is {}, has no room: {}", self.limit, holders.join(" and "))
    }
}

/// One body's share of the budget. Dropping it gives the share back.
pub struct Reservation {
    budget: Arc<Budget>,
    id: u64,
    evict: Arc<Notify>,
}

impl Budget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, bodies: Mutex::default() })
    }

    /// Registers a new body. It takes no memory until its bytes arrive.
    pub fn reserve(self: &Arc<Self>) -> Reservation {
        let (mut bodies, evict) = (self.bodies(), Arc::new(Notify::new()));
        let id = bodies.next_id;
        bodies.next_id += 1;
        let stage = Stage::Arriving(Pace::starting(Instant::now()));
        bodies.by_id.insert(id, Body { bytes: 0, stage, evict: Arc::clone(&evict) });
        Reservation { budget: Arc::clone(self), id, evict }
    }

    fn bodies(&self) -> MutexGuard<'_, Bodies> {
        lock(&self.bodies)
    }
}

impl Reservation {
    /// Takes memory for more bytes. If there is none, bodies that have stalled are told to give theirs up.
    pub async fn grow(&self, bytes: usize) -> Result<(), Exhausted> {
        let deadline = Instant::now() + MAX_MEMORY_WAIT;
        loop {
            let now = Instant::now();
            match self.try_grow(bytes, now, now < deadline) {
                Some(outcome) => return outcome,
                None => tokio::time::sleep(RETRY_PERIOD).await,
            }
        }
    }

    /// Gives `None` if the caller should wait and try again.
    fn try_grow(&self, bytes: usize, now: Instant, may_wait: bool) -> Option<Result<(), Exhausted>> {
        let (mut bodies, limit) = (self.budget.bodies(), self.budget.limit);
        let missing = (bodies.bytes + bytes).saturating_sub(limit);
        if missing == 0 {
            bodies.bytes += bytes;
            bodies.get(self.id).receive(bytes, now);
            return Some(Ok(()));
        }
        bodies.get(self.id).stage = Stage::WaitingForMemory;
        let held = |wanted: &dyn Fn(u64, Stage) -> bool| -> usize {
            let others = bodies.by_id.iter().filter(|(id, body)| **id != self.id && wanted(**id, body.stage));
            others.map(|(_, body)| body.bytes).sum()
        };
        // Two bodies that each need the other's memory would wait in vain, so the later one gives way.
        let worth_waiting_for = held(&|id, stage| match stage {
            Stage::Arriving(_) => true,
            Stage::WaitingForMemory => id > self.id,
            Stage::WaitingForKafka => false,
        });
        if may_wait && worth_waiting_for >= missing {
            bodies.evict_stalled(missing, now);
            return None;
        }
        Some(Err(Exhausted {
            limit,
            arriving: held(&|_, stage| stage != Stage::WaitingForKafka),
            waiting_for_kafka: held(&|_, stage| stage == Stage::WaitingForKafka),
        }))
    }

    /// Completes when the body has stalled and another needs its memory.
    pub async fn evicted(&self) {
        loop {
            self.evict.notified().await;
            // More of the body may have arrived since it was told to go.
            if self.budget.bodies().get(self.id).stalled_pace(Instant::now()).is_some() {
                return;
            }
        }
    }

    /// All of the body has arrived, so it is no longer evicted.
    pub fn complete(&self) {
        self.budget.bodies().get(self.id).stage = Stage::WaitingForKafka;
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut bodies = self.budget.bodies();
        bodies.bytes -= bodies.by_id.remove(&self.id).map_or(0, |body| body.bytes);
    }
}

impl Bodies {
    fn get(&mut self, id: u64) -> &mut Body {
        self.by_id.get_mut(&id).expect("a body is listed for as long as its reservation lives")
    }

    /// Tells stalled bodies to go until `missing` bytes are covered, starting with those furthest behind.
    fn evict_stalled(&self, mut missing: usize, now: Instant) {
        let holders = self.by_id.values().filter(|body| body.bytes > 0);
        let mut stalled: Vec<_> = holders.filter_map(|body| Some((body.stalled_pace(now)?, body))).collect();
        stalled.sort_by_key(|(pace, _)| *pace);
        for (_, body) in stalled {
            if missing == 0 {
                break;
            }
            body.evict.notify_one();
            missing = missing.saturating_sub(body.bytes);
        }
    }
}

impl Body {
    fn receive(&mut self, bytes: usize, now: Instant) {
        self.bytes += bytes;
        // A wait for memory is not the sender's fault.
        let mut pace = if let Stage::Arriving(pace) = self.stage { pace } else { Pace::starting(now) };
        // The more memory a body holds, the faster it must arrive. A steady rate that meets `BODY_TIMEOUT` is
        // always enough.
        let rate = Pace::MIN_BYTES_PER_SECOND.max(self.bytes / BODY_TIMEOUT.as_secs() as usize);
        pace.advance(bytes, rate, now);
        self.stage = Stage::Arriving(pace);
    }

    fn stalled_pace(&self, now: Instant) -> Option<Pace> {
        match self.stage {
            Stage::Arriving(pace) if pace.has_stalled(now) => Some(pace),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::task::{Context, Waker};

    use super::*;

    fn holding(budget: &Arc<Budget>, bytes: usize) -> Reservation {
        let reservation = budget.reserve();
        assert_eq!(reservation.try_grow(bytes, Instant::now(), true), Some(Ok(())));
        reservation
    }

    fn is_told_to_go(reservation: &Reservation) -> bool {
        std::pin::pin!(reservation.evict.notified()).poll(&mut Context::from_waker(Waker::noop())).is_ready()
    }

    #[test]
    fn only_as_many_stalled_bodies_go_as_it_takes() {
        let budget = Budget::new(90);
        let [empty, complete, first, second] = [0, 30, 30, 30].map(|bytes| holding(&budget, bytes));
        complete.complete();
        let (new, later) = (budget.reserve(), Instant::now() + 2 * Pace::STALL);
        assert_eq!(new.try_grow(10, later, true), None);
        assert_eq!([&empty, &complete, &first, &second].map(is_told_to_go), [false, false, true, false]);
        drop(first);
        assert_eq!(new.try_grow(10, later, true), Some(Ok(())));
    }

    #[test]
    fn a_refusal_names_who_holds_the_memory() {
        let (budget, now) = (Budget::new(100), Instant::now());
        let [first, second] = [60, 40].map(|bytes| holding(&budget, bytes));
        let refusal =
            |may_wait| budget.reserve().try_grow(1, now, may_wait).unwrap().unwrap_err().to_string();
        assert!(refusal(false).ends_with("no room: 100 bytes are other bodies that are still arriving"));
        first.complete();
        assert!(
            refusal(false)
                .ends_with("40 bytes are other bodies that are still arriving and 60 bytes wait for Kafka")
        );
        second.complete();
        assert!(refusal(true).ends_with("no room: 100 bytes wait for Kafka"));
    }

    #[test]
    fn of_two_bodies_that_wait_for_each_other_the_later_one_is_refused() {
        let (budget, now) = (Budget::new(100), Instant::now());
        let [first, second] = [50, 50].map(|bytes| holding(&budget, bytes));
        assert_eq!([second.try_grow(10, now, true), first.try_grow(10, now, true)], [None, None]);
        assert!(matches!(second.try_grow(10, now, true), Some(Err(_))));
        drop(second);
        assert_eq!(first.try_grow(10, now, true), Some(Ok(())));
    }
}
