//! The hint for a name that is not known.

use std::collections::HashSet;

/// The most choices that a hint lists.
const LISTED: usize = 24;

/// Names the choice that was probably meant, or else lists the choices.
pub fn suggest<'a>(wrong: &str, choices: impl IntoIterator<Item = &'a str>) -> String {
    let mut seen = HashSet::new();
    let choices: Vec<_> = choices.into_iter().filter(|choice| seen.insert(*choice)).collect();
    match did_you_mean(wrong, choices.iter().copied()) {
        Some(hint) => hint,
        None if choices.is_empty() => String::new(),
        None if choices.len() > LISTED => format!("choose from {}, ...", choices[..LISTED].join(", ")),
        None => format!("choose from {}", choices.join(", ")),
    }
}

/// Names the choice that was probably meant, if one is near enough.
pub fn did_you_mean<'a>(wrong: &str, choices: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let wrong = wrong.to_lowercase();
    let distance = |choice: &str| strsim::osa_distance(&wrong, &choice.to_lowercase());
    let nearest = choices.into_iter().min_by_key(|choice| distance(choice));
    let near = nearest.filter(|choice| distance(choice) <= (wrong.len().max(choice.len()) / 3).max(1));
    near.map(|choice| format!("did you mean `{choice}`?"))
}
