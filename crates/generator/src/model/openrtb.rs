//! An ad exchange: a bid request, its bidders' response, and a win notice for each impression that is sold.

use tidemark_core::{EventTime, Span};

use super::event::{Event, Model};
use super::ids::ids;
use super::slots::TimeSlots;
use crate::delay_queue::DelayQueue;
use crate::json::Json;
use crate::options::Options;
use crate::random::{Purpose, Random, pick};
use crate::timeline::Timeline;

const COUNTRIES: &[(u64, &str)] = &[(40, "USA"), (20, "GBR"), (15, "DEU"), (15, "KOR"), (10, "BRA")];
const SITES: &[(u64, &str)] = &[(50, "news.example"), (30, "sport.example"), (20, "recipes.example")];
const SIZES: &[(u64, (u64, u64))] = &[(50, (300, 250)), (30, (728, 90)), (20, (320, 50))];
const IMPRESSIONS: &[(u64, u64)] = &[(70, 1), (20, 2), (10, 3)];
/// Each seat, how often it bids on an impression, and its highest price. Prices are cents for a thousand impressions.
const SEATS: [(&str, f64, u64); 4] =
    [("north", 0.6, 300), ("south", 0.4, 500), ("east", 0.25, 900), ("west", 0.5, 150)];
const HIGHEST_FLOOR: u64 = 120;
/// OpenRTB's reason for no bid: the user is not matched.
const UNMATCHED_USER: u64 = 8;

#[derive(Clone, Copy)]
enum Step {
    Request,
    Response,
    /// With the impression.
    Win(usize),
}

/// All of it follows from its id, so only that waits between its events.
struct Auction {
    id: u64,
    random: Random,
    /// For each impression its floor, and the price of each seat that bids.
    impressions: Vec<(u64, [Option<u64>; SEATS.len()])>,
}

impl Auction {
    fn of(id: u64) -> Self {
        let mut random = Random::new(Purpose::Events, &[id]);
        let count = *pick(IMPRESSIONS, random.bits());
        let mut impression = |_| {
            let floor = random.below(HIGHEST_FLOOR + 1);
            (floor, SEATS.map(|(_, often, highest)| random.chance(often).then(|| 1 + random.below(highest))))
        };
        Self { id, impressions: (0..count).map(&mut impression).collect(), random }
    }

    /// The seat with the highest bid that meets the floor, and what it pays: the next price below its own.
    fn winner(&self, impression: usize) -> Option<(usize, u64)> {
        let (floor, prices) = &self.impressions[impression];
        let seat =
            (0..SEATS.len()).filter(|seat| prices[*seat] >= Some(*floor)).max_by_key(|seat| prices[*seat])?;
        let others = (0..SEATS.len()).filter(|other| *other != seat).filter_map(|other| prices[other]);
        Some((seat, others.fold(*floor, u64::max)))
    }

    fn write_request(&mut self, json: &mut Json) {
        json.id("id", "A", self.id).int("at", 2).begin("imp", "[");
        for (number, (floor, _)) in (1..).zip(&self.impressions) {
            let (width, height) = *pick(SIZES, self.random.bits());
            json.begin_element().label("id", "", number, 1).decimal("bidfloor", *floor, 2);
            json.begin("banner", "{").int("w", width).int("h", height).end("}").end("}");
        }
        json.end("]").begin("site", "{").text("domain", pick::<&str>(SITES, self.random.bits())).end("}");
        let country = pick::<&str>(COUNTRIES, self.random.bits());
        json.begin("device", "{").begin("geo", "{").text("country", country).end("}").end("}");
    }

    fn write_response(&self, json: &mut Json) {
        let bids = |seat: usize| {
            (0..).zip(&self.impressions).filter_map(move |(at, (_, prices))| Some((at, prices[seat]?)))
        };
        json.id("id", "A", self.id);
        if (0..SEATS.len()).all(|seat| bids(seat).next().is_none()) {
            json.int("nbr", UNMATCHED_USER);
            return;
        }
        json.text("cur", "USD").begin("seatbid", "[");
        for seat in (0..SEATS.len()).filter(|seat| bids(*seat).next().is_some()) {
            json.begin_element().text("seat", SEATS[seat].0).begin("bid", "[");
            for (impression, price) in bids(seat) {
                json.begin_element().label("id", "B", bid_number(impression, seat), 2);
                json.label("impid", "", impression as u64 + 1, 1).decimal("price", price, 2).end("}");
            }
            json.end("]").end("}");
        }
        json.end("]");
    }
}

fn bid_number(impression: usize, seat: usize) -> u64 {
    (impression * SEATS.len() + seat + 1) as u64
}

pub(super) struct Exchange {
    slots: TimeSlots,
    random: Random,
    ids: Random,
    waiting: DelayQueue<(u64, Step)>,
}

impl Exchange {
    pub(super) fn new(options: &Options, timeline: &Timeline) -> Self {
        Self {
            slots: TimeSlots::new(options, timeline),
            random: Random::new(Purpose::Events, &[options.seed]),
            ids: ids(Purpose::Ids, options, timeline),
            waiting: DelayQueue::new(),
        }
    }

    fn later(&mut self, time: EventTime, longest: Span, next: (u64, Step)) {
        self.waiting.add(time + self.random.wait(Span::millis(20), longest), next);
    }
}

impl Model for Exchange {
    fn next(&mut self, json: &mut Json) -> Event {
        let time = self.slots.next();
        let (id, step) =
            self.waiting.take(time).map_or_else(|| (self.ids.bits(), Step::Request), |(_, next)| next);
        let mut auction = Auction::of(id);
        json.open();
        let stream = match step {
            Step::Request => {
                auction.write_request(json);
                self.later(time, Span::millis(300), (id, Step::Response));
                0
            }
            Step::Response => {
                auction.write_response(json);
                let sold =
                    (0..auction.impressions.len()).filter(|impression| auction.winner(*impression).is_some());
                sold.for_each(|impression| self.later(time, Span::seconds(5), (id, Step::Win(impression))));
                1
            }
            Step::Win(impression) => {
                let (seat, price) = auction.winner(impression).unwrap_or_default();
                json.id("auction_id", "A", id)
                    .label("bid_id", "B", bid_number(impression, seat), 2)
                    .decimal("price", price, 2);
                2
            }
        };
        json.time("timestamp", time).close();
        Event { stream, time }
    }
}
