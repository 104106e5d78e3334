//! Visits to an online shop: clicks, then for some a cart, a purchase with its order, and a payment.

use tidemark_core::{EventTime, Span};

use super::event::{Event, Model};
use super::ids::ids;
use super::slots::TimeSlots;
use crate::delay_queue::DelayQueue;
use crate::json::Json;
use crate::options::{DEFAULT_USERS, Options};
use crate::random::{Purpose, Random, pick};
use crate::timeline::Timeline;

const PRODUCTS: u64 = 50;
const LANDING_PAGES: &[(u64, &str)] = &[(50, "home"), (20, "search"), (10, "category"), (20, "product")];
const PAGES: &[(u64, &str)] =
    &[(5, "home"), (20, "search"), (20, "category"), (50, "product"), (5, "account")];
const ACTIONS: &[(u64, &str)] = &[(60, "view"), (25, "click"), (15, "scroll")];
const QUANTITIES: &[(u64, u64)] = &[(80, 1), (15, 2), (5, 3)];
const METHODS: &[(u64, &str)] = &[(60, "card"), (30, "wallet"), (10, "transfer")];

/// How often one step leads to the next.
const PRODUCT_PAGE_TO_CART: f64 = 0.2;
const CLICK_TO_CLICK: f64 = 0.75;
const CART_TO_PURCHASE: f64 = 0.4;
const ORDER_TO_PAYMENT: f64 = 0.9;

const QUICKEST_STEP: Span = Span::seconds(2);
const SLOWEST_STEP: Span = Span::minutes(3);
const SLOWEST_PAYMENT: Span = Span::hours(1);

/// In the order of the shop's streams.
#[derive(Clone, Copy)]
enum Step {
    Click,
    Cart,
    Purchase,
    Order,
    Payment,
}

#[derive(Clone, Copy)]
struct Visit {
    step: Step,
    user: u64,
    page: &'static str,
    product: u64,
    order: u64,
}

pub(super) struct Shop {
    slots: TimeSlots,
    random: Random,
    ids: Random,
    users: u64,
    visits: DelayQueue<Visit>,
}

impl Shop {
    pub(super) fn new(options: &Options, timeline: &Timeline) -> Self {
        Self {
            slots: TimeSlots::new(options, timeline),
            random: Random::new(Purpose::Events, &[options.seed]),
            ids: ids(Purpose::Ids, options, timeline),
            users: options.users.unwrap_or(DEFAULT_USERS),
            visits: DelayQueue::new(),
        }
    }

    fn arrival(&mut self) -> Visit {
        Visit {
            step: Step::Click,
            user: self.random.below(self.users),
            page: pick::<&str>(LANDING_PAGES, self.random.bits()),
            product: 1 + self.random.below(PRODUCTS),
            order: self.ids.bits(),
        }
    }

    fn write(&mut self, visit: Visit, time: EventTime, json: &mut Json) {
        let bits = self.random.bits();
        json.open();
        match visit.step {
            Step::Click => json
                .label("user_id", "U", visit.user, 5)
                .text("page", visit.page)
                .text("action", pick::<&str>(ACTIONS, bits)),
            Step::Cart | Step::Purchase => {
                json.label("user_id", "U", visit.user, 5).label("product_id", "P", visit.product, 3)
            }
            Step::Order => json
                .id("order_id", "O", visit.order)
                .label("user_id", "U", visit.user, 5)
                .label("product_id", "P", visit.product, 3)
                .decimal("amount", price_in_cents(visit.product) * pick(QUANTITIES, bits), 2),
            Step::Payment => json
                .id("payment_id", "T", self.ids.bits())
                .id("order_id", "O", visit.order)
                .text("payment_method", pick::<&str>(METHODS, bits)),
        };
        json.time("time", time).close();
    }

    /// What the visitor does next and how much later, unless they leave.
    fn follow(&mut self, step: Step, page: &str) -> Option<(Step, Span)> {
        let random = &mut self.random;
        let pause = random.wait(QUICKEST_STEP, SLOWEST_STEP);
        match step {
            Step::Click if page == "product" && random.chance(PRODUCT_PAGE_TO_CART) => {
                Some((Step::Cart, pause))
            }
            Step::Click => random.chance(CLICK_TO_CLICK).then_some((Step::Click, pause)),
            Step::Cart => random.chance(CART_TO_PURCHASE).then_some((Step::Purchase, pause)),
            Step::Purchase => Some((Step::Order, Span::ZERO)),
            Step::Order => random
                .chance(ORDER_TO_PAYMENT)
                .then(|| (Step::Payment, random.wait(QUICKEST_STEP, SLOWEST_PAYMENT))),
            Step::Payment => None,
        }
    }
}

/// From $4.99 to $199.99.
fn price_in_cents(product: u64) -> u64 {
    499 + 500 * (product * 17 % 40)
}

impl Model for Shop {
    fn next(&mut self, json: &mut Json) -> Event {
        let time = self.slots.next();
        let visit = match self.visits.take(time) {
            Some((_, visit)) => visit,
            None => self.arrival(),
        };
        self.write(visit, time, json);
        if let Some((step, wait)) = self.follow(visit.step, visit.page) {
            let page = *pick(PAGES, self.random.bits());
            self.visits.add(time + wait, Visit { step, page, ..visit });
        }
        Event { stream: visit.step as usize, time }
    }
}
