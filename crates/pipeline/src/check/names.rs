//! What may be the name of a pipeline, a job or a topic.

use crate::file::{Checked, Item};

/// Two of these and a suffix must fit in the name of an internal topic.
const MAX_NAME_LENGTH: usize = 100;
/// Kafka's own limit.
const MAX_TOPIC_LENGTH: usize = 249;

fn is_plain(letter: char) -> bool {
    letter.is_ascii_alphanumeric() || matches!(letter, '_' | '-')
}

/// A name may have no dot. Dots join the names in an internal topic, so no two jobs can come to share one.
pub fn check(name: &str) -> Result<(), String> {
    if (1..=MAX_NAME_LENGTH).contains(&name.len()) && name.chars().all(is_plain) {
        return Ok(());
    }
    Err(format!(
        "`{name}` cannot be a name, since it goes into topic names; use up to {MAX_NAME_LENGTH} letters, digits, _ and -"
    ))
}

pub fn pipeline(root: &Item) -> Checked<String> {
    let missing =
        || root.wrong("the pipeline has no name").help("start the file with name = \"my-pipeline\"");
    let item = root.get("name").ok_or_else(missing)?;
    check(item.text()?).map_err(|why| item.wrong(why))?;
    item.string()
}

/// `name`, with any mistake shown at `item`.
pub fn topic(name: &str, item: &Item) -> Checked<String> {
    let is_legal = (1..=MAX_TOPIC_LENGTH).contains(&name.len())
        && name.chars().all(|letter| is_plain(letter) || letter == '.')
        && !matches!(name, "." | "..");
    is_legal.then(|| name.to_owned()).ok_or_else(|| {
        item.wrong(format!("`{name}` cannot be a topic"))
            .help(format!("Kafka allows up to {MAX_TOPIC_LENGTH} letters, digits, dots, _ and -"))
    })
}
