//! `word-count.toml`.

use serde_json::{Value, json};

use super::{Expected, expect, group, text};

pub fn word_count(lines: &[Value]) -> Vec<Expected> {
    let lines = lines.iter().map(|row| text(row, "line"));
    let words = lines.flat_map(|line| line.split(|letter: char| !letter.is_alphanumeric() && letter != '\''));
    let words = Vec::from_iter(
        words.filter(|word| !word.is_empty()).map(|word| json!({ "word": word.to_lowercase() })),
    );
    let mut counts = Vec::from_iter(group(&words, |row| text(row, "word")));
    counts.sort_by_key(|(word, rows)| (std::cmp::Reverse(rows.len()), *word));
    let top = counts[..10].iter().map(|(word, rows)| json!({ "word": word, "count": rows.len() }));
    vec![expect("top_words", &["word"], top), expect("words", &["word"], words.clone())]
}
