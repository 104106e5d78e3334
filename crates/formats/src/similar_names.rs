//! Names that are nearly the same.

/// Equal but for case, spaces and punctuation: `Event Type`, `eventType` and `event_type`.
pub(crate) fn same_letters(left: &str, right: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        name.chars().filter(|char| char.is_alphanumeric()).flat_map(char::to_lowercase)
    }
    letters(left).next().is_some() && letters(left).eq(letters(right))
}

/// Whether `found` is so likely a misspelling of `declared` that a record is refused for it.
///
/// One slip of a letter counts, and only in a word long enough that the result is seldom another word:
/// `user_ip` is not `user_id`, nor `feature_2` `feature_1`, nor `host` `cost`.
pub fn is_slip(declared: &str, found: &str) -> bool {
    if same_letters(declared, found) {
        return true;
    }
    let (declared, found) = (declared.as_bytes(), found.as_bytes());
    let same = |(left, right): &(&u8, &u8)| left.eq_ignore_ascii_case(right);
    let start = declared.iter().zip(found).take_while(same).count();
    let end = declared[start..].iter().rev().zip(found[start..].iter().rev()).take_while(same).count();
    let (meant, typed) = (&declared[start..declared.len() - end], &found[start..found.len() - end]);
    if !meant.iter().chain(typed).all(u8::is_ascii_alphabetic) {
        return false;
    }
    let before = declared[..start].iter().rev().take_while(|byte| byte.is_ascii_alphabetic()).count();
    let word = before + declared[start..].iter().take_while(|byte| byte.is_ascii_alphabetic()).count();
    match (meant, typed) {
        ([a, b], [c, d]) => word >= 4 && a == d && b == c,
        ([_], []) => word >= 4 && before > 0,
        ([], [_]) => word >= 5 && before > 0,
        ([_], [_]) => word >= 6 && before > 0,
        _ => false,
    }
}

/// The name to suggest for one that is missing. A wrong guess costs little, so this is generous.
pub(crate) fn nearest<'a>(missing: &str, names: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let lower = missing.to_lowercase();
    let most = (missing.len() / 4).max(1).min(missing.len().saturating_sub(1));
    let distance = |name: &str| {
        let name = name.to_lowercase();
        let extends = name.len().min(lower.len()) >= 4 && (name.contains(&lower) || lower.contains(&name));
        match same_letters(missing, &name) {
            true => Some(0),
            false => {
                Some(strsim::osa_distance(&lower, &name)).filter(|distance| *distance <= most || extends)
            }
        }
    };
    let plausible = names.filter(|name| name.len() <= missing.len() + 16);
    plausible.filter_map(|name| Some((distance(name)?, name))).min().map(|(_, name)| name)
}
