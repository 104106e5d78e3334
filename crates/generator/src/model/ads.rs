//! Impressions, and the clicks that follow some of them.

use std::ops::Range;

use tidemark_core::{EventTime, Span};

use super::event::{Event, Model};
use super::ids::ids;
use super::slots::TimeSlots;
use crate::delay_queue::DelayQueue;
use crate::json::Json;
use crate::options::{DEFAULT_CAMPAIGNS, DEFAULT_USERS, Incident, Options};
use crate::random::{GOLDEN, Purpose, Random, pick};
use crate::timeline::Timeline;

struct Country {
    code: &'static str,
    /// The mean price of a click in dollars, over all formats.
    price: f64,
}

const COUNTRIES: &[(u64, Country)] = &[
    (32, Country { code: "US", price: 0.060 }),
    (24, Country { code: "KR", price: 0.045 }),
    (20, Country { code: "JP", price: 0.050 }),
    (7, Country { code: "UK", price: 0.042 }),
    (6, Country { code: "CA", price: 0.040 }),
    (6, Country { code: "DE", price: 0.035 }),
    (5, Country { code: "FR", price: 0.030 }),
];

struct Format {
    name: &'static str,
    ctr: f64,
    /// Multiplies the country's price. Weighted by clicks, these come to 1.
    worth: f64,
}

const FORMATS: &[(u64, Format)] = &[
    (50, Format { name: "banner", ctr: 0.05, worth: 0.70 }),
    (30, Format { name: "interstitial", ctr: 0.12, worth: 0.93 }),
    (20, Format { name: "rewarded_video", ctr: 0.25, worth: 1.20 }),
];

const DEVICES: &[(u64, &str)] = &[(55, "Android"), (45, "iOS")];

const QUICKEST_CLICK: Span = Span::millis(500);
const SLOWEST_CLICK: Span = Span::minutes(1);
const PRICE_PLACES: u32 = 4;

/// A flood's clicks for each ordinary event.
const FLOOD_SHARE: f64 = 0.1;
const FLOOD_BOTS: u64 = 20;
/// What a click still pays during a revenue drop.
const DROPPED_PRICE: f64 = 0.1;

/// What an impression and its click have in common.
#[derive(Clone, Copy)]
struct Placement {
    user: u64,
    campaign: u64,
    format: &'static Format,
    country: &'static Country,
    device: &'static str,
}

impl Placement {
    fn price(&self, random: &mut Random) -> f64 {
        let luck = 0.25 + 0.75 * (random.unit() + random.unit());
        self.country.price * self.format.worth * luck
    }

    fn write(&self, id: u64, time: EventTime, click_price: Option<f64>, json: &mut Json) {
        let revenue = (click_price.unwrap_or(0.0) * f64::from(10u32.pow(PRICE_PLACES)) + 0.5) as u64;
        json.open()
            .id("event_id", "E", id)
            .time("timestamp", time)
            .label("user_id", "U", self.user, 5)
            .label("campaign_id", "C", self.campaign, 3)
            .text("ad_format", self.format.name)
            .text("country", self.country.code)
            .text("device", self.device)
            .text("event_type", if click_price.is_some() { "click" } else { "impression" })
            .decimal("revenue", revenue, PRICE_PLACES)
            .close();
    }
}

pub(super) struct Ads {
    slots: TimeSlots,
    random: Random,
    ids: Random,
    users: u64,
    campaigns: u64,
    clicks: DelayQueue<Placement>,
    incident: Option<(Incident, Range<EventTime>)>,
    flood: Random,
    flood_ids: Random,
    flood_click: Option<EventTime>,
}

impl Ads {
    pub(super) fn new(options: &Options, timeline: &Timeline) -> Self {
        Self {
            slots: TimeSlots::new(options, timeline),
            random: Random::new(Purpose::Events, &[options.seed]),
            ids: ids(Purpose::Ids, options, timeline),
            users: options.users.unwrap_or(DEFAULT_USERS),
            campaigns: options.campaigns.unwrap_or(DEFAULT_CAMPAIGNS),
            clicks: DelayQueue::new(),
            incident: timeline.incident.clone(),
            flood: Random::new(Purpose::Flood, &[options.seed]),
            flood_ids: ids(Purpose::Flood, options, timeline),
            flood_click: None,
        }
    }

    fn during(&self, incident: Incident, time: EventTime) -> bool {
        self.incident.as_ref().is_some_and(|(kind, span)| *kind == incident && span.contains(&time))
    }

    fn impression(&mut self, time: EventTime) -> Placement {
        let user = self.random.below(self.users);
        // A user keeps one country and device. Multiples of `GOLDEN` spread evenly, so the shares are right
        // even with few users.
        let home = user.wrapping_mul(GOLDEN);
        let placement = Placement {
            user,
            campaign: 1 + self.random.below(self.campaigns),
            format: pick(FORMATS, self.random.bits()),
            country: pick(COUNTRIES, home),
            device: pick::<&str>(DEVICES, home << 24),
        };
        if self.random.chance(placement.format.ctr) {
            self.clicks.add(time + self.random.wait(QUICKEST_CLICK, SLOWEST_CLICK), placement);
        }
        placement
    }

    /// Bots, numbered after the users, click one campaign's banners without ever being shown one.
    fn write_flood_click(&mut self, time: EventTime, json: &mut Json) {
        let placement = Placement {
            user: self.users.saturating_add(self.flood.below(FLOOD_BOTS)),
            campaign: 1,
            format: &FORMATS[0].1,
            country: &COUNTRIES[0].1,
            device: DEVICES[0].1,
        };
        placement.write(self.flood_ids.bits(), time, Some(placement.price(&mut self.flood)), json);
    }
}

impl Model for Ads {
    fn next(&mut self, json: &mut Json) -> Event {
        if let Some(time) = self.flood_click.take() {
            self.write_flood_click(time, json);
            return Event { stream: 0, time };
        }
        let time = self.slots.next();
        if let Some((_, placement)) = self.clicks.take(time) {
            let paid = if self.during(Incident::RevenueDrop, time) { DROPPED_PRICE } else { 1.0 };
            placement.write(self.ids.bits(), time, Some(paid * placement.price(&mut self.random)), json);
        } else {
            self.impression(time).write(self.ids.bits(), time, None, json);
        }
        if self.during(Incident::ClickFlood, time) && self.flood.chance(FLOOD_SHARE) {
            self.flood_click = Some(time);
        }
        Event { stream: 0, time }
    }
}
