//! What the words in a column's name say of it.

pub const MONEY: &str =
    "revenue price amount cost spend bid bidfloor fee tax total payout profit cpc cpm ecpm usd eur";
pub const TIMES: &str = "time timestamp datetime date ts at hour day epoch created updated when";
/// Their digits are no quantity.
pub const IDS: &str = "id uuid ip zip code phone version ver build release sdk firmware osv";
/// A time of these is when a tool copied or last changed the event.
pub const BOOKKEEPING: &str = "sync synced load loaded ingest ingested ingestion insert inserted export exported import \
    imported extracted emitted processed etl updated modified received collected deleted expires";
pub const EVENT_TIMES: [&str; 7] =
    ["timestamp", "time", "ts", "at", "event_time", "event_timestamp", "occurred_at"];

pub fn has_word(name: &str, words: &str) -> bool {
    name.split('_').any(|part| words.split(' ').any(|word| word == part))
}

/// `Event Type` and `eventType` are `event_type`.
pub fn snake_case(text: &str) -> String {
    let mut spaced = String::new();
    for (letter, before) in text.chars().zip(std::iter::once(' ').chain(text.chars())) {
        spaced.extend((letter.is_uppercase() && before.is_lowercase()).then_some(' '));
        spaced.extend(letter.to_lowercase());
    }
    let words: Vec<_> =
        spaced.split(|letter: char| !letter.is_alphanumeric()).filter(|word| !word.is_empty()).collect();
    match words.first() {
        None => "field".to_owned(),
        Some(first) if first.starts_with(char::is_numeric) => format!("field_{}", words.join("_")),
        Some(_) => words.join("_"),
    }
}
