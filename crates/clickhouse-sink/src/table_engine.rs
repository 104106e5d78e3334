//! The TTL and the settings of a table, read from `engine_full` in `system.tables`.

/// Each item as the server spells it, such as `index_granularity = 8192`.
#[derive(Debug, PartialEq, Eq)]
pub struct Engine {
    pub ttl: Vec<String>,
    pub settings: Vec<String>,
}

impl Engine {
    pub fn parse(text: &str) -> Self {
        let items = |clause: Option<&&str>| {
            clause.into_iter().flat_map(|list| split(list, ", ")).map(str::to_owned).collect()
        };
        let settings = split(text, " SETTINGS ");
        Self { ttl: items(split(settings[0], " TTL ").get(1)), settings: items(settings.get(1)) }
    }

    pub fn is_on(&self, setting: &str) -> bool {
        ["1", "true"].iter().any(|value| self.settings.contains(&format!("{setting} = {value}")))
    }
}

/// Splits at each `separator` that is in no brackets and no quotes.
pub fn split<'a>(text: &'a str, separator: &str) -> Vec<&'a str> {
    let (mut parts, mut start, mut depth, mut quote) = (Vec::new(), 0, 0, None);
    let mut letters = text.char_indices();
    while let Some((at, letter)) = letters.next() {
        match (quote, letter) {
            (Some(_), '\\') => drop(letters.next()),
            (Some(mark), _) => quote = Some(mark).filter(|mark| *mark != letter),
            (None, '\'' | '`' | '"') => quote = Some(letter),
            (None, '(' | '[') => depth += 1,
            (None, ')' | ']') => depth -= 1,
            (None, _) if depth == 0 && at >= start && text[at..].starts_with(separator) => {
                parts.push(&text[start..at]);
                start = at + separator.len();
            }
            (None, _) => {}
        }
    }
    parts.push(&text[start..]);
    parts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_in_names_and_strings_end_no_clause() {
        let engine = Engine::parse(
            r"MergeTree ORDER BY (`a TTL b`, c) TTL f(t, 1), t WHERE s = '\', SETTINGS ' SETTINGS x = 1, y = 0",
        );
        assert_eq!(engine.ttl, ["f(t, 1)", r"t WHERE s = '\', SETTINGS '"]);
        assert_eq!((engine.is_on("x"), engine.is_on("y"), engine.is_on("z")), (true, false, false));
        assert_eq!(Engine::parse(""), Engine { ttl: Vec::new(), settings: Vec::new() });
    }
}
