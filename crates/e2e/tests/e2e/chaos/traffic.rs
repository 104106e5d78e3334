//! Seeded ad traffic for `pipelines/ads.toml`, with a record of what each message was meant to be.

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use tidemark_e2e::{Record, now_ms};

pub const PARTITIONS: i32 = 3;
pub const MINUTE: i64 = 60_000_000;
pub const EVENTS_A_MINUTE: i64 = 250;
const STEP: i64 = MINUTE / EVENTS_A_MINUTE;
/// Half a minute, so well within the stream's watermark.
const MOST_STEPS_BEHIND: i64 = EVENTS_A_MINUTE / 2;
/// Keeps the newest event in the past.
pub const MOST_MINUTES: i64 = 600;
const USERS: u32 = 1500;
/// A burst is few events of many bytes, since a debug build could not recount millions in time.
const BURST_EVENTS: usize = 100;
const BURST_EVENT_BYTES: usize = 60_000;

#[derive(Clone, Debug)]
pub struct Event {
    pub id: String,
    /// In microseconds. No two events share one, so a join has no ties.
    pub time: i64,
    pub user: Option<String>,
    pub campaign: &'static str,
    pub format: &'static str,
    pub country: &'static str,
    pub kind: &'static str,
    /// In millionths.
    pub revenue: Option<i64>,
    pub device: String,
}

impl Event {
    pub fn json(&self) -> Value {
        json!({
            "event_id": self.id, "timestamp": instant(self.time), "user_id": self.user,
            "campaign_id": self.campaign, "ad_format": self.format, "country": self.country,
            "device": self.device, "event_type": self.kind, "revenue": self.revenue.map(money), "bid_price": null,
        })
    }
}

pub fn instant(microseconds: i64) -> String {
    jiff::Timestamp::from_microsecond(microseconds).unwrap().to_string()
}

pub fn money(millionths: i64) -> f64 {
    millionths as f64 / 1e6
}

pub struct Traffic {
    random: Xoshiro256PlusPlus,
    start: i64,
    steps: i64,
    /// How many partitions get events that are on time.
    pub partitions: i32,
    /// To be sent ahead of the next event.
    queued: Vec<Record>,
    /// Each once, however often it was sent.
    pub on_time: Vec<Event>,
    pub late: Vec<Event>,
    pub malformed: Vec<String>,
    pub repeats: usize,
    /// Set by [`Self::close`]: the windows that end by then are final, and the others stay open.
    pub closed_until: i64,
}

impl Traffic {
    pub fn new(seed: u64) -> Self {
        Self {
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
            start: (now_ms() * 1000 / MINUTE - MOST_MINUTES - 60) * MINUTE,
            steps: 0,
            partitions: PARTITIONS,
            queued: Vec::new(),
            on_time: Vec::new(),
            late: Vec::new(),
            malformed: Vec::new(),
            repeats: 0,
            closed_until: 0,
        }
    }

    /// How much event time has passed.
    pub fn minutes(&self) -> i64 {
        self.steps / EVENTS_A_MINUTE
    }

    /// The next event, sometimes with a repeat or a malformed record. A late event is only sure to be
    /// late once each job has a watermark, so the caller says when.
    pub fn next(&mut self, with_late: bool) -> Vec<Record> {
        self.steps += 1;
        let behind = self.random.random_range(0..MOST_STEPS_BEHIND).min(self.steps);
        let event = self.event(self.start + (self.steps - behind) * STEP + behind);
        let mut payloads = vec![event.json().to_string()];
        self.on_time.push(event);

        match self.random.random_range(0..100) {
            0..3 => {
                let back = self.random.random_range(1..=self.on_time.len().min(20));
                payloads.push(self.on_time[self.on_time.len() - back].json().to_string());
                self.repeats += 1;
            }
            3 => payloads.push(self.spoil()),
            4 if with_late => payloads.push(self.late_event()),
            _ => {}
        }
        payloads
            .into_iter()
            .map(|text| Record::new(text).partition(self.random.random_range(0..self.partitions)))
            .collect()
    }

    /// Queues some megabytes for one partition, and gives their events' ids.
    pub fn queue_burst(&mut self) -> Vec<String> {
        let partition = self.random.random_range(0..self.partitions);
        let large_event = |_| {
            self.steps += 1;
            let mut event = self.event(self.start + self.steps * STEP);
            event.device = event.id.repeat(BURST_EVENT_BYTES / event.id.len());
            self.queued.push(Record::json(&event.json()).partition(partition));
            self.on_time.push(event.clone());
            event.id
        };
        (0..BURST_EVENTS).map(large_event).collect()
    }

    pub fn take_queued(&mut self) -> Vec<Record> {
        std::mem::take(&mut self.queued)
    }

    pub fn late_and_malformed(&mut self, partition: i32) -> [Record; 2] {
        self.steps += 1;
        [self.late_event(), self.spoil()].map(|text| Record::new(text).partition(partition))
    }

    /// One last impression on each partition, far enough ahead to close every window before theirs.
    pub fn close(&mut self) -> Vec<Record> {
        self.closed_until = self.start + (self.minutes() + 1) * MINUTE;
        let partitions = self.partitions;
        let last = |partition| {
            let time = self.closed_until + 5 * MINUTE + i64::from(partition);
            let event = Event { kind: "impression", revenue: Some(0), ..self.event(time) };
            let record = Record::json(&event.json()).partition(partition);
            self.on_time.push(event);
            record
        };
        (0..partitions).map(last).collect()
    }

    fn late_event(&mut self) -> String {
        let mut event = self.event(self.start - 120 * MINUTE + self.steps);
        // An impression with no user can match nothing, so the join filters it whatever its time.
        event.user.get_or_insert_with(|| "U0".to_owned());
        let text = event.json().to_string();
        self.late.push(event);
        text
    }

    fn event(&mut self, time: i64) -> Event {
        let id = format!("E{}", time - self.start);
        let random = &mut self.random;
        // A click flood now and then gives the detector something to find.
        let flood = (time - self.start) / MINUTE % 40 == 38;
        let click = random.random_bool(if flood { 0.7 } else { 0.15 });
        let price = if click { random.random_range(1..250_000) } else { 0 };
        let user = format!("U{}", random.random_range(0..USERS));
        Event {
            id,
            time,
            user: random.random_bool(0.99).then_some(user),
            campaign: ["C1", "C2", "C3", "C4"].choose(random).unwrap(),
            format: ["banner", "interstitial", "rewarded_video"].choose(random).unwrap(),
            country: ["US", "US", "JP", "FR"].choose(random).unwrap(),
            kind: if click { "click" } else { "impression" },
            revenue: random.random_bool(0.98).then_some(price),
            device: "iOS".to_owned(),
        }
    }

    /// A record that no other equals, and that cannot be read.
    pub fn spoil(&mut self) -> String {
        let mut event = self.event(self.start + self.malformed.len() as i64).json();
        let text = match self.random.random_range(0..3) {
            0 => event.to_string().replace('}', ""),
            spoilt => {
                event[if spoilt == 1 { "timestamp" } else { "revenue" }] = json!("soon");
                event.to_string()
            }
        };
        self.malformed.push(text.clone());
        text
    }
}
