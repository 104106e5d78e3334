//! Seeded events, and what an aggregate over them means, worked out the slow and obvious way.

use std::collections::{BTreeMap, BTreeSet};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::fixture::time;

/// The stream's `watermark`.
pub const DELAY: i64 = 10;

pub const SELECT: &str = r#"
    [aggregate.a.select]
    c = "count(*)"
    positive = "count(*) FILTER (WHERE n > 0)"
    total = "sum(n)"
    money = "sum(d)"
    mean = "avg(d)"
    floats = "sum(x)"
    spread = "variance(n)"
    least = "min(x)"
    greatest = "max(s)"
    kinds = "count(DISTINCT s)"
    about = "approx_count_distinct(n)"
    usual = "mode(s)"
    median = "approx_percentile(n, 0.5)"
    earliest = "first(n)"
    latest = "last(n)"
    list = "collect_list(n, 3)"
"#;

#[derive(Clone, Debug)]
pub struct Event {
    pub second: i64,
    pub partition: usize,
    /// Its place among the events that `first`, `last` and `collect_list` cannot order by time.
    pub arrival: (u128, usize),
    key: Option<&'static str>,
    n: Option<i64>,
    cents: i64,
    /// A float in units of 2^-40, of a size that makes a sum's rounding depend on its order.
    fine: i128,
    text: Option<&'static str>,
}

const FINE: f64 = (1_u64 << 40) as f64;

impl Event {
    pub fn json(&self) -> String {
        let (t, d, x) = (time(self.second).to_string(), self.cents as f64 / 100.0, self.fine as f64 / FINE);
        json!({"t": t, "k": self.key, "n": self.n, "d": d, "x": x, "s": self.text}).to_string()
    }
}

/// No event is more than `disorder` seconds behind an earlier one.
pub fn events(seed: u64, partitions: usize, disorder: i64) -> Vec<Event> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut clock = 1000;
    let texts = [None, Some(""), Some("a"), Some("b"), Some("a text too long for a word")];
    let event = |number| {
        clock += if random.random_ratio(1, 40) { 45 } else { random.random_range(0..3) };
        Event {
            second: clock - random.random_range(0..=disorder),
            partition: random.random_range(0..partitions),
            arrival: (0, number),
            key: texts[random.random_range(0..5)],
            n: Some(random.random_range(-20..20)).filter(|_| random.random_ratio(4, 5)),
            cents: random.random_range(-500..100_000),
            fine: i128::from(random.random_range(-(1_i64 << 50)..1 << 50)) << random.random_range(0..60),
            text: texts[random.random_range(0..5)],
        }
    };
    (0..150).map(event).collect()
}

#[derive(Clone, Copy, Debug)]
pub enum Window {
    None,
    Fixed { size: i64, slide: i64, offset: i64 },
    Session { gap: i64 },
}

impl Window {
    pub fn setting(self) -> String {
        match self {
            Self::None => String::new(),
            Self::Fixed { size, slide, offset } => {
                format!("window = {{ size = '{size}s', slide = '{slide}s', offset = '{offset}s' }}")
            }
            Self::Session { gap } => format!("window = {{ gap = '{gap}s' }}"),
        }
    }
}

/// Start, end and key.
type Name = (i64, i64, Option<&'static str>);

/// The rows, and how many events were late. With `drops_late`, each event meets the watermark of those before.
pub fn aggregate(events: &[Event], window: Window, drops_late: bool) -> (Vec<Value>, u64) {
    let mut groups: BTreeMap<Name, Vec<&Event>> = BTreeMap::new();
    let (mut watermark, mut late) = (i64::MIN, 0);
    for event in events {
        let (at, key) = (event.second, event.key);
        let names: Vec<Name> = match window {
            Window::None => vec![(0, 0, key)],
            Window::Fixed { size, slide, offset } => {
                let starts = (at - size + 1..=at).filter(|start| (start - offset) % slide == 0);
                starts.map(|start| (start, start + size, key)).filter(|name| name.1 > watermark).collect()
            }
            Window::Session { gap } => {
                join_sessions(&mut groups, (at, at + gap, key), watermark).into_iter().collect()
            }
        };
        late += u64::from(names.is_empty());
        names.into_iter().for_each(|name| groups.entry(name).or_default().push(event));
        if drops_late {
            watermark = watermark.max(at - DELAY);
        }
    }
    (groups.into_iter().map(|(name, events)| row(window, name, events)).collect(), late)
}

/// Makes one session of all that `own` touches, unless its event is late.
fn join_sessions(groups: &mut BTreeMap<Name, Vec<&Event>>, own: Name, watermark: i64) -> Option<Name> {
    let touches = |other: &Name| other.2 == own.2 && other.0 <= own.1 && own.0 <= other.1;
    let touched: Vec<Name> = groups.keys().copied().filter(touches).collect();
    let is_inside = touched.iter().any(|other| other.0 <= own.0);
    if touched.iter().any(|other| other.1 < watermark) || own.1 <= watermark && !is_inside {
        return None;
    }
    let whole = touched.iter().fold(own, |whole, other| (whole.0.min(other.0), whole.1.max(other.1), own.2));
    let events = touched.iter().flat_map(|name| groups.remove(name).unwrap()).collect();
    groups.insert(whole, events);
    Some(whole)
}

fn row(window: Window, (start, end, key): Name, mut events: Vec<&Event>) -> Value {
    events.sort_by_key(|event| (event.second, event.arrival));
    let numbers: Vec<i64> = events.iter().filter_map(|event| event.n).collect();
    let texts: Vec<&str> = events.iter().filter_map(|event| event.text).collect();
    let (count, sum) = (numbers.len() as i64, numbers.iter().sum::<i64>());
    let squares: i64 = numbers.iter().map(|number| number * number).sum();
    let cents: i64 = events.iter().map(|event| event.cents).sum();
    let mut sorted = numbers.clone();
    sorted.sort_unstable();
    let times = |text: &str| texts.iter().filter(|other| **other == text).count();
    let mut row = json!({
        "k": key,
        "c": events.len(),
        "positive": numbers.iter().filter(|number| **number > 0).count(),
        "total": (count > 0).then_some(sum),
        "money": cents as f64 / 100.0,
        "mean": cents as f64 / (100 * events.len()) as f64,
        "floats": events.iter().map(|event| event.fine).sum::<i128>() as f64 / FINE,
        "spread": (count > 1).then(|| (count * squares - sum * sum) as f64 / (count * (count - 1)) as f64),
        "least": events.iter().map(|event| event.fine).min().map(|fine| fine as f64 / FINE),
        "greatest": texts.iter().max(),
        "kinds": texts.iter().collect::<BTreeSet<_>>().len(),
        "about": numbers.iter().collect::<BTreeSet<_>>().len(),
        "usual": texts.iter().min_by_key(|text| (std::cmp::Reverse(times(text)), **text)),
        "median": sorted.get(sorted.len().saturating_sub(1) / 2).map(|number| *number as f64),
        "earliest": numbers.first(),
        "latest": numbers.last(),
        "list": numbers[..numbers.len().min(3)],
    });
    if !matches!(window, Window::None) {
        (row["window_start"], row["window_end"]) =
            (time(start).to_string().into(), time(end).to_string().into());
    }
    row
}
