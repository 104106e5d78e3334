//! Where a value is in a record, such as `imp[0].bidfloor` or `params[key='page'].value`.

/// No record is nested deeper.
const MAX_STEPS: usize = 127;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PathStep {
    /// A member of an object. A key of digits also counts the elements of an array.
    Key(String),
    Index(usize),
    /// The first element whose member `key` has this text.
    Match {
        key: String,
        value: String,
    },
    /// `[*]`: the element that the row is made of.
    Each,
}

/// Its first step is a key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Path(pub Vec<PathStep>);

impl Path {
    /// The error completes the sentence "This is not a path: …".
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let rooted = text.strip_prefix("$.").or_else(|| text.starts_with("$[").then(|| &text[1..]));
        let (mut rest, mut steps) = (rooted.unwrap_or(text), Vec::new());
        let mut wants_key = !rest.starts_with('[');
        while wants_key || !rest.is_empty() {
            if wants_key {
                let (key, after) = rest.split_at(rest.find(['.', '[', ']']).unwrap_or(rest.len()));
                if key.is_empty() {
                    return Err("a key is missing beside a dot");
                }
                steps.push(PathStep::Key(key.to_owned()));
                rest = after;
            } else {
                let (step, after) = bracket(rest.strip_prefix('[').ok_or("a `.` or a `[` is missing")?)?;
                steps.push(step);
                rest = after;
            }
            wants_key = rest.starts_with('.');
            rest = &rest[usize::from(wants_key)..];
        }
        match steps.first() {
            _ if steps.len() > MAX_STEPS => Err("it has more than 127 steps"),
            Some(PathStep::Key(_)) => Ok(Self(steps)),
            _ => Err("it must start with a key"),
        }
    }

    /// Text that is no path is one key.
    pub fn or_key(text: &str) -> Self {
        Self::parse(text).unwrap_or_else(|_| Self(vec![PathStep::Key(text.to_owned())]))
    }

    /// Whether text that is no path is what columns are called, as `Cost [USD]`, `No.` and `..ip` are.
    pub fn is_column_name(text: &str) -> bool {
        let is_word = |inside: &str| inside.chars().all(|letter| !"[]='\"*?@.:-".contains(letter));
        match text.split_once('[') {
            _ if text.starts_with("$.") => false,
            None => !text.contains(']') && (text.starts_with('.') || text.ends_with('.')),
            Some((before, after)) if before.is_empty() || before.ends_with(' ') => after.contains(']'),
            Some((before, after)) => !before.contains('.') && after.strip_suffix(']').is_some_and(is_word),
        }
    }

    /// The key that it starts with.
    pub fn outer(&self) -> &str {
        match self.0.first() {
            Some(PathStep::Key(key)) => key,
            _ => "",
        }
    }

    /// The steps up to the last `[*]`, and those after it.
    pub fn split_at_each(&self) -> (&[PathStep], &[PathStep]) {
        self.0.split_at(self.0.iter().rposition(|step| *step == PathStep::Each).map_or(0, |at| at + 1))
    }

    /// Steps as a pipeline file writes them.
    pub fn spell(steps: &[PathStep]) -> String {
        let spell = |(at, step): (usize, &PathStep)| match step {
            PathStep::Key(key) if at == 0 => key.clone(),
            PathStep::Key(key) => format!(".{key}"),
            PathStep::Index(index) => format!("[{index}]"),
            PathStep::Match { key, value } => format!("[{key}='{value}']"),
            PathStep::Each => "[*]".to_owned(),
        };
        steps.iter().enumerate().map(spell).collect()
    }
}

/// The step that `text` starts with, after its `[`, and what follows its `]`.
fn bracket(text: &str) -> Result<(PathStep, &str), &'static str> {
    const FORMS: &str = "brackets hold an index from 0, `*`, `key='value'` or a key in quotes";
    let (first, is_quoted, rest) = term(text)?;
    let (step, rest) = match rest.strip_prefix('=') {
        Some(rest) => {
            let (value, is_text, rest) = term(rest.strip_prefix('=').unwrap_or(rest))?;
            let is_key = is_quoted || !first.is_empty() && !first.contains(['?', '@', '!', '<', '>', '.']);
            let is_value = is_text || value.parse::<f64>().is_ok() || value.parse::<bool>().is_ok();
            if !is_key || !is_value {
                return Err(FORMS);
            }
            (PathStep::Match { key: first.to_owned(), value: value.to_owned() }, rest)
        }
        None if is_quoted => (PathStep::Key(first.to_owned()), rest),
        None if first == "*" => (PathStep::Each, rest),
        None => (PathStep::Index(first.parse().map_err(|_| FORMS)?), rest),
    };
    Ok((step, rest.strip_prefix(']').ok_or("a `]` is missing")?))
}

/// A word or a text in quotes, whether it had quotes, and what follows it.
fn term(text: &str) -> Result<(&str, bool, &str), &'static str> {
    let text = text.trim_start();
    if let Some(quote) = text.chars().next().filter(|first| matches!(first, '\'' | '"')) {
        let (inside, rest) = text[1..].split_once(quote).ok_or("a closing quote is missing")?;
        return Ok((inside, true, rest.trim_start()));
    }
    let (word, rest) = text.split_at(text.find(['=', ']']).ok_or("a `]` is missing")?);
    Ok((word.trim_end(), false, rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_gives_its_steps() {
        for (text, spelled) in [
            ("a", "a"),
            ("$.geo.country", "geo.country"),
            ("$['a b'][ 10 ].c", "a b[10].c"),
            ("seatbid[*].bid[*]", "seatbid[*].bid[*]"),
            (r#"params[key == "a.b]"].value"#, "params[key='a.b]'].value"),
            ("imp[id=1]", "imp[id='1']"),
            ("$ spent", "$ spent"),
        ] {
            assert_eq!(Path::spell(&Path::parse(text).unwrap().0), spelled);
        }
    }

    #[test]
    fn a_broken_path_is_told_from_an_odd_column_name() {
        for broken in [
            "a..b",
            "a[",
            "a[0",
            "a]",
            "a[0]b",
            "a[-1]",
            "a[x].b",
            "a[].b",
            "a[k='v].b",
            "a[k=v].b",
            "$.",
            "$..a",
            "a[?(@.k=='v')].b",
            "a[0:2]",
            "a[0].",
        ] {
            assert!(Path::parse(broken).is_err() && !Path::is_column_name(broken), "{broken}");
        }
        for name in ["..ip", "No.", "Cost [USD]", "Cost[USD]", "[Total]", "Avg. cost [$]", "tags[]"] {
            assert!(Path::parse(name).is_err() && Path::is_column_name(name), "{name}");
        }
    }
}
