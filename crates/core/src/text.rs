//! Keeps users' text as text where something would act on it: in a terminal, in Slack and in a spreadsheet.
//!
//! This is only for showing. Topics, tables and data files hold the text as it came.

use std::borrow::Cow;
use std::fmt::Write;

/// The most characters of a user's value that a message repeats.
pub const QUOTED_CHARS: usize = 80;

/// Whether a character moves the cursor, starts an escape sequence, breaks the line or reorders its neighbours.
/// Joiners are not among them, since emoji and several scripts need those.
pub fn is_control(letter: char) -> bool {
    letter.is_control()
        || matches!(letter, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{206f}')
}

/// The text on one line, with each [control character](is_control) spelled out, as in `\r` or `\u{202e}`.
/// Escaping the result again changes nothing.
pub fn escape(text: &str) -> Cow<'_, str> {
    replace(text, is_control, push_escaped)
}

/// As [`escape`], for a message that has several lines of its own.
pub fn escape_lines(text: &str) -> Cow<'_, str> {
    replace(text, |letter| letter != '\n' && is_control(letter), push_escaped)
}

/// As [`escape`], for JSON. A valid document keeps its value.
pub fn escape_json(json: &str) -> Cow<'_, str> {
    replace(json, is_control, |letter, out| match letter {
        // JSON allows these only between its tokens.
        '\t' | '\n' | '\r' => out.push(' '),
        _ => _ = write!(out, "\\u{:04x}", u32::from(letter)),
    })
}

/// As [`escape`], for the `text` of a Slack message, where `<!channel>` would call everyone.
pub fn escape_slack(text: &str) -> String {
    escape(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// The start of a text, [escaped](escape). `…` stands for what is beyond `chars` characters.
pub fn shorten(text: &str, chars: usize) -> String {
    match text.char_indices().nth(chars) {
        Some((end, _)) => format!("{}…", escape(&text[..end])),
        None => escape(text).into_owned(),
    }
}

/// As [`shorten`], but it leaves out the middle, for a sentence that ends in its figures.
/// The end gets two thirds of the characters.
pub fn shorten_middle(text: &str, chars: usize) -> String {
    let text = escape(text);
    let count = text.chars().count();
    if count <= chars {
        return text.into_owned();
    }
    let (start, end) = (text.chars().take(chars / 3), text.chars().skip(count - (chars - chars / 3)));
    start.chain(['…']).chain(end).collect()
}

/// A value as a message repeats it.
pub fn quote(value: &str) -> String {
    shorten(value, QUOTED_CHARS)
}

/// Whether a spreadsheet would run a cell with this text. It would not run a number, or a sign alone.
pub fn is_formula(text: &str) -> bool {
    // Spreadsheets differ in what they skip on import, and East Asian ones take the full-width signs too.
    const SIGNS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];
    let is_blank = |letter: char| {
        letter.is_whitespace() || is_control(letter) || matches!(letter, '\u{200b}' | '\u{feff}')
    };
    let visible = text.trim_start_matches(is_blank);
    let is_signed = visible.starts_with(SIGNS) && !visible.parse::<f64>().is_ok_and(f64::is_finite);
    (is_signed || text.starts_with(['\t', '\r'])) && text.chars().nth(1).is_some()
}

/// The text for a CSV cell. An apostrophe in front keeps a [formula](is_formula) from running.
pub fn escape_formula(text: &str) -> Cow<'_, str> {
    if is_formula(text) { format!("'{text}").into() } else { text.into() }
}

/// Undoes [`escape_formula`].
pub fn unescape_formula(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|text| is_formula(text)).unwrap_or(cell)
}

fn push_escaped(letter: char, out: &mut String) {
    out.extend(letter.escape_default());
}

fn replace(text: &str, is_replaced: impl Fn(char) -> bool, push: impl Fn(char, &mut String)) -> Cow<'_, str> {
    if !text.contains(&is_replaced) {
        return text.into();
    }
    let mut out = String::with_capacity(text.len());
    for letter in text.chars() {
        if is_replaced(letter) { push(letter, &mut out) } else { out.push(letter) }
    }
    out.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    const ODD: &str = "a\r\n\x1b[2J\u{9b}\u{202e}\u{2028}\u{2067}";

    #[test]
    fn controls_are_spelled_out_and_every_script_is_left_alone() {
        let escaped = r"a\r\n\u{1b}[2J\u{9b}\u{202e}\u{2028}\u{2067}";
        assert_eq!([escape(ODD), escape(escaped)], [escaped; 2]);
        assert_eq!(escape_lines("a\r\nb"), "a\\r\nb");
        assert_eq!(escape_slack("<!here> &\r"), r"&lt;!here&gt; &amp;\r");
        let plain = "서울 שלום می\u{200c}خواهم 👩\u{200d}💻 C:\\new";
        assert_eq!(escape(plain), plain);
    }

    #[test]
    fn json_keeps_its_value() {
        let value = serde_json::json!({ ODD: [ODD, "\x7f\t"] });
        let pretty = serde_json::to_string_pretty(&value).unwrap();
        let escaped = escape_json(&pretty);
        assert!(escaped.bytes().all(|byte| (b' '..=b'~').contains(&byte)), "{escaped}");
        assert_eq!(escaped.parse::<serde_json::Value>().unwrap(), value);
    }

    #[test]
    fn a_cut_is_marked() {
        assert_eq!([shorten("서울\r시", 3), shorten("서울\r", 3)], ["서울\\r…", "서울\\r"]);
        assert_eq!([shorten_middle("서울시 is 500", 9), shorten_middle("a\r", 3)], ["서울시…is 500", "a\\r"]);
    }

    #[test]
    fn formulas_get_an_apostrophe_and_numbers_do_not() {
        for text in ["=1+1", " =2+2", "\n\u{a0}@a", "\u{feff}+a", "\0=a", "-1+1", "-inf", "＝1", "\ta", "\r1"]
        {
            assert_eq!(escape_formula(text), format!("'{text}"));
            assert_eq!(unescape_formula(&escape_formula(text)), text);
        }
        for text in ["", "-", "-5", " -5.5", "+1e3", "a=1", " a", "'a"] {
            assert_eq!([&escape_formula(text), unescape_formula(text)], [text; 2]);
        }
    }
}
