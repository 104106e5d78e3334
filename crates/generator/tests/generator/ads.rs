use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::LazyLock;

use serde::Deserialize;

use crate::{SECOND, assert_share, events, lines, micros};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
struct Ad {
    event_id: String,
    timestamp: String,
    user_id: String,
    campaign_id: String,
    ad_format: String,
    country: String,
    device: String,
    event_type: String,
    revenue: f64,
}

impl Ad {
    fn is_click(&self) -> bool {
        self.event_type == "click"
    }
}

fn ads(flags: &str) -> Vec<Ad> {
    lines(&format!("ads {flags}")).iter().map(|line| serde_json::from_str(line).unwrap()).collect()
}

static HALF_HOUR: LazyLock<Vec<Ad>> = LazyLock::new(|| ads("--until +30m"));

fn select(event_type: &str, filter: impl Fn(&Ad) -> bool) -> Vec<&'static Ad> {
    HALF_HOUR.iter().filter(|ad| ad.event_type == event_type && filter(ad)).collect()
}

fn mean_price(filter: impl Fn(&Ad) -> bool) -> f64 {
    let clicks = select("click", filter);
    clicks.iter().map(|ad| ad.revenue).sum::<f64>() / clicks.len() as f64
}

#[test]
fn every_second_has_82_events_in_time_order() {
    let times: Vec<_> = HALF_HOUR.iter().map(|ad| micros(&ad.timestamp)).collect();
    assert!(times.is_sorted());
    let seconds: Vec<_> = times.chunk_by(|a, b| a / SECOND == b / SECOND).map(<[_]>::len).collect();
    assert_eq!(seconds, [82; 1800]);
}

#[test]
fn traffic_has_the_stated_shares() {
    let shown = select("impression", |_| true).len();
    let share = |name: &str, share, field: fn(&Ad) -> &String| {
        assert_share(name, select("impression", |ad| field(ad) == name).len(), shown, share);
    };
    let countries =
        [("US", 0.32), ("KR", 0.24), ("JP", 0.2), ("UK", 0.07), ("CA", 0.06), ("DE", 0.06), ("FR", 0.05)];
    for (country, expected) in countries {
        share(country, expected, |ad| &ad.country);
    }
    for (format, expected) in [("banner", 0.5), ("interstitial", 0.3), ("rewarded_video", 0.2)] {
        share(format, expected, |ad| &ad.ad_format);
    }
    share("Android", 0.55, |ad| &ad.device);
    share("iOS", 0.45, |ad| &ad.device);
    for campaign in 1..=10 {
        share(&format!("C{campaign:03}"), 0.1, |ad| &ad.campaign_id);
    }
    let french = select("impression", |ad| ad.country == "FR");
    assert_share("iOS in FR", french.iter().filter(|ad| ad.device == "iOS").count(), french.len(), 0.45);
}

#[test]
fn each_format_has_its_ctr() {
    for (format, ctr) in [("banner", 0.05), ("interstitial", 0.12), ("rewarded_video", 0.25)] {
        let count = |event_type| select(event_type, |ad| ad.ad_format == format).len();
        assert_share(format, count("click"), count("impression"), ctr);
    }
}

#[test]
fn only_clicks_pay_and_by_country_and_format() {
    assert!(select("impression", |ad| ad.revenue != 0.0).is_empty());
    assert!(select("click", |ad| ad.revenue <= 0.0).is_empty());
    let prices =
        [("US", 0.06), ("JP", 0.05), ("KR", 0.045), ("UK", 0.042), ("CA", 0.04), ("DE", 0.035), ("FR", 0.03)];
    for (country, price) in prices {
        let mean = mean_price(|ad| ad.country == country);
        assert!((mean / price - 1.0).abs() < 0.05, "{country}: {mean}");
    }
    let [banner, interstitial, video] =
        ["banner", "interstitial", "rewarded_video"].map(|format| mean_price(|ad| ad.ad_format == format));
    assert!(1.2 * banner < interstitial && 1.2 * interstitial < video, "{banner} {interstitial} {video}");
    let spread = select("click", |ad| ad.country == "US" && ad.ad_format == "banner");
    assert!(spread.iter().map(|ad| ad.revenue.to_bits()).collect::<HashSet<_>>().len() > 300);
}

#[test]
fn each_click_follows_an_impression_of_its_own() {
    let mut unclicked: HashMap<_, Vec<i64>> = HashMap::new();
    let mut delays = Vec::new();
    for ad in HALF_HOUR.iter() {
        let key = (&ad.user_id, &ad.campaign_id, &ad.ad_format, &ad.country, &ad.device);
        let (shown, time) = (unclicked.entry(key).or_default(), micros(&ad.timestamp));
        if ad.is_click() {
            let own = shown.iter().rposition(|shown| (SECOND / 2..=61 * SECOND).contains(&(time - shown)));
            delays.push(time - shown.remove(own.unwrap_or_else(|| panic!("no impression for {ad:?}"))));
        } else {
            shown.push(time);
        }
    }
    let mean = delays.iter().sum::<i64>() / delays.len() as i64;
    assert!((7 * SECOND..9 * SECOND).contains(&mean), "{mean}");
}

#[test]
fn users_and_campaigns_are_as_many_as_asked_for() {
    let ads = ads("--count 3000 --users 40 --campaigns 3");
    let campaigns: BTreeSet<_> = ads.iter().map(|ad| ad.campaign_id.as_str()).collect();
    assert_eq!(Vec::from_iter(campaigns), ["C001", "C002", "C003"]);
    let users: HashSet<_> = ads.iter().map(|ad| (&ad.user_id, &ad.country, &ad.device)).collect();
    assert_eq!(users.len(), 40, "a user keeps one country and device");
}

#[test]
fn no_id_comes_twice_in_a_run_or_in_another() {
    let runs = ["--seed 1", "--seed 2", "--start +1us", "--start +1us --seed 0", "--rate 83"];
    let flood = "--count 2000 --incident click-flood --incident-at +0s";
    let all = runs.iter().flat_map(|run| ads(&format!("{run} {flood}")));
    assert_eq!(all.map(|ad| ad.event_id).collect::<HashSet<_>>().len(), 2000 * runs.len());
}

#[test]
fn a_click_flood_adds_clicks_to_one_segment_and_changes_nothing_else() {
    let calm = ads("--until +3m");
    let ids: HashSet<_> = calm.iter().map(|ad| &ad.event_id).collect();
    let flooded = ads("--until +3m --incident click-flood --incident-at +1m --incident-for 1m");
    assert!(flooded.is_sorted_by_key(|ad| &ad.timestamp));
    let (rest, flood): (Vec<_>, Vec<_>) = flooded.into_iter().partition(|ad| ids.contains(&ad.event_id));
    assert_eq!(rest, calm);
    assert_share("flood", flood.len(), 82 * 60, 0.1);
    for ad in flood {
        assert!((60 * SECOND..120 * SECOND).contains(&micros(&ad.timestamp)));
        assert_eq!(
            [ad.event_type, ad.campaign_id, ad.country, ad.ad_format],
            ["click", "C001", "US", "banner"]
        );
    }
}

#[test]
fn a_revenue_drop_cuts_prices_to_a_tenth_two_thirds_into_the_run() {
    let dropped = ads("--until +3m --incident revenue-drop --incident-for 30s");
    for (calm, ad) in ads("--until +3m").into_iter().zip(&dropped) {
        let during = (120 * SECOND..150 * SECOND).contains(&micros(&ad.timestamp));
        let expected = if during { calm.revenue / 10.0 } else { calm.revenue };
        assert!((ad.revenue - expected).abs() < 0.0001, "{ad:?} against {calm:?}");
        assert_eq!(*ad, Ad { revenue: ad.revenue, ..calm });
    }
    assert_eq!(dropped.len(), 82 * 180);
}

#[test]
fn the_fields_keep_their_order() {
    let event = &events("ads --count 1")[0];
    let fields: Vec<_> = event.as_object().unwrap().keys().map(String::as_str).collect();
    assert_eq!(
        fields.join(" "),
        "event_id timestamp user_id campaign_id ad_format country device event_type revenue"
    );
}
