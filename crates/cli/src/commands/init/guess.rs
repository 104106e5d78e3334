//! Each column's name and type. A type is tried by reading the column with it, as the jobs will.

use std::collections::HashSet;
use std::io::Cursor;

use tidemark_core::{Column, DataType, Decimal, Field, ReadField, ReadSpec, Schema, Span};
use tidemark_formats::{FileReader, JsonDecoder};

use super::sample::{self, Sample};
use super::words::{IDS, MONEY, TIMES, has_word, snake_case};

/// One value in this many may be damaged without deciding a type, and a key so rare is left out.
const NOISE: usize = 50;
const MONEY_PLACES: u8 = 6;
/// Digits that spell a date. The first pattern that fits all of a column is taken.
const PATTERNS: [&str; 6] =
    ["%Y%m%d%H%M%S", "%Y%m%d%H%M", "%Y%m%d%H%M%S%3f", "%Y%m%d", "%y%m%d%H", "%Y%m%d%H"];
const DATE_IN_DOUBT: &str = "may be a date, but the sample does not settle its order; \
    make it a timestamp with a `format` such as \"%d/%m/%Y %H:%M\"";
const NUMBER_IN_DOUBT: &str = "looks like a number, but some values have words or a unit; \
    as a number, those rows would be dead letters";
const VERSION_IN_DOUBT: &str = "has one number in two spellings, as versions 2.1 and 2.10 are; \
    if it is a quantity, make it a float";
const ARRAY_IN_DOUBT: &str =
    "is an array of objects; `each` can make a row of each, and `from` can take one, as with [0]";
/// A column with a longer value is prose, and no label to group by.
const MAX_LABEL_BYTES: usize = 64;
const UNITS: [char; 7] = ['$', '€', '£', '¥', '₩', '%', ' '];

pub struct Guess {
    pub name: String,
    pub source: String,
    pub ty: DataType,
    pub format: Option<&'static str>,
    /// In place of `source`, for a field that is computed.
    pub expr: Option<String>,
    /// Whether its values are short and have no markup.
    pub is_label: bool,
    /// How many of the sample's records give it no value.
    pub missing: usize,
    pub distinct: usize,
    /// From its earliest time to its latest.
    pub span: Span,
    pub doubt: Option<&'static str>,
}

impl Guess {
    pub fn is_id(&self) -> bool {
        has_word(&self.name, IDS)
    }

    pub fn is_rarely_missing(&self, records: usize) -> bool {
        self.missing * NOISE <= records
    }
}

pub fn fields(sample: &Sample) -> Vec<Guess> {
    let mut guesses: Vec<Guess> = Vec::new();
    let is_parent = |column: &sample::Column| {
        sample
            .columns
            .iter()
            .any(|it| it.source.strip_prefix(&column.source).is_some_and(|rest| rest.starts_with('.')))
    };
    // A separator at the end of each line makes a column with no name and no values.
    let is_unnamed = |column: &sample::Column| sample.is_csv() && column.source.starts_with("column_");
    for column in &sample.columns {
        let count = column.values.len();
        if count > 0 && count * NOISE < sample.rows && is_typo_of_another(column, sample)
            || count == 0 && (is_parent(column) || is_unnamed(column))
        {
            continue;
        }
        let base = snake_case(&column.source);
        let mut names = std::iter::once(base.clone()).chain((2..).map(|number| format!("{base}_{number}")));
        // A column that has the name as it stands keeps it.
        let taken = |name: &String| {
            guesses.iter().any(|it| it.name == *name)
                || *name != column.source && sample.columns.iter().any(|it| it.source == *name)
        };
        let name = names.find(|name| !taken(name)).unwrap_or_default();
        guesses.push(guess(name, column, sample));
    }
    join_date_and_time(sample, &mut guesses);
    guesses
}

/// A W3C log, like some exports, has the date in one column and the time of day in another.
fn join_date_and_time(sample: &Sample, guesses: &mut Vec<Guess>) -> Option<()> {
    let find = |name: &str, shape: &str| {
        let at = guesses.iter().position(|guess| guess.name == name)?;
        let values = &sample.columns.iter().find(|column| column.source == guesses[at].source)?.values;
        let fits =
            |value: &String| unquoted(value).replace(|letter: char| letter.is_ascii_digit(), "0") == shape;
        (values.len() == sample.rows && values.iter().all(fits)).then_some((at, values))
    };
    let ((date, dates), (time, times)) = (find("date", "0000-00-00")?, find("time", "00:00:00")?);
    let name = ["timestamp", "event_time"]
        .into_iter()
        .find(|name| guesses.iter().all(|guess| guess.name != *name))?;
    let values =
        dates.iter().zip(times).map(|(date, time)| format!("\"{}T{}\"", unquoted(date), unquoted(time)));
    let joined =
        guess(name.to_owned(), &sample::Column { source: name.to_owned(), values: values.collect() }, sample);
    for part in [date, time] {
        (guesses[part].ty, guesses[part].is_label) = (DataType::String, false);
    }
    guesses.push(Guess { expr: Some(r#"to_timestamp("date" || 'T' || "time")"#.to_owned()), ..joined });
    Some(())
}

/// A rare key such as `timestmp` comes from damaged records, and declaring it would hide them.
fn is_typo_of_another(column: &sample::Column, sample: &Sample) -> bool {
    let mut common = sample.columns.iter().filter(|other| other.values.len() * 2 > sample.rows);
    common.any(|other| tidemark_formats::is_slip(&other.source, &column.source))
}

fn guess(name: String, column: &sample::Column, sample: &Sample) -> Guess {
    let values = &column.values;
    let try_type = |(ty, format)| Fit::of(values, ty, format, sample.is_csv());
    let Fit { ty, format, present, span } = candidates(&name, values, sample.has_types())
        .into_iter()
        .find_map(try_type)
        .unwrap_or_else(|| Fit::text(values));
    Guess {
        doubt: match ty {
            DataType::String => doubt(&name, values),
            _ => values.iter().any(|value| value.starts_with("[{")).then_some(ARRAY_IN_DOUBT),
        },
        expr: None,
        is_label: values.iter().all(|value| value.len() <= MAX_LABEL_BYTES && !value.contains('<')),
        source: column.source.clone(),
        missing: sample.rows.saturating_sub(present),
        distinct: values.iter().collect::<HashSet<_>>().len(),
        name,
        ty,
        format,
        span,
    }
}

/// Why a column that stays text may be meant as something else.
fn doubt(name: &str, values: &[String]) -> Option<&'static str> {
    let is_like_date = |value: &String| {
        value.matches('/').count() == 2 && unquoted(value).starts_with(|it: char| it.is_ascii_digit())
    };
    if !values.is_empty() && values.iter().all(is_like_date) {
        return Some(DATE_IN_DOUBT);
    }
    if has_two_spellings(values) && !has_word(name, IDS) {
        return Some(VERSION_IN_DOUBT);
    }
    let amounts = values.iter().filter(|value| is_numberlike(unquoted(value).trim_matches(UNITS))).count();
    let is_spoilt = amounts * 2 > values.len() && !values.iter().all(|value| is_numberlike(value));
    (is_spoilt && !has_word(name, IDS)).then_some(NUMBER_IN_DOUBT)
}

fn has_two_spellings(values: &[String]) -> bool {
    let spellings: HashSet<_> =
        values.iter().map(|value| unquoted(value)).filter(|value| is_numberlike(value)).collect();
    spellings.iter().any(|number| {
        number.contains('.') && !number.ends_with('0') && spellings.contains(&*format!("{number}0"))
    })
}

/// The scale of a schema's decimal: every value has that many places, even those that end in a zero.
fn fixed_places(values: &[String]) -> Option<u8> {
    let places = |value: &String| value.split_once('.').map(|(_, places)| places.len());
    let first = places(values.first()?).filter(|first| (2..=Decimal::MAX_SCALE.into()).contains(first))?;
    let is_fixed = values.iter().all(|value| places(value) == Some(first))
        && values.iter().any(|value| value.ends_with('0'));
    is_fixed.then_some(first as u8)
}

/// A type that a column's values can be read as.
struct Fit {
    ty: DataType,
    format: Option<&'static str>,
    /// How many of them are not null.
    present: usize,
    span: Span,
}

impl Fit {
    fn of(values: &[String], ty: DataType, format: Option<&'static str>, is_csv: bool) -> Option<Self> {
        let read = read(values, ty, format, is_csv)?;
        // A number that is refused for its places or its size is no damage: the type is too narrow.
        let may_be_damaged = values.iter().filter(|value| !(ty.is_numeric() && is_numberlike(value))).count();
        let refused = values.len() - read.len();
        let present: Vec<_> =
            (0..read.len()).map(|row| read.get(row)).filter(|value| !value.is_null()).collect();
        if refused > may_be_damaged.min(values.len() / NOISE) || present.is_empty() {
            return None;
        }
        let times = present.iter().filter_map(|value| value.as_time());
        let span = times.clone().max().zip(times.min()).map_or(Span::ZERO, |(last, first)| last - first);
        Some(Self { ty, format, present: present.len() + refused, span })
    }

    fn text(values: &[String]) -> Self {
        let is_nested = values.iter().any(|value| value.starts_with(['{', '[']));
        let ty = if is_nested { DataType::Json } else { DataType::String };
        Self { ty, format: None, present: values.len(), span: Span::ZERO }
    }
}

/// The types to try, in order. What fits none is text.
fn candidates(name: &str, values: &[String], has_types: bool) -> Vec<(DataType, Option<&'static str>)> {
    let numbers = values.iter().filter(|value| is_numberlike(value)).count() * 2 > values.len();
    let padded = values.iter().any(|value| matches!(unquoted(value).as_bytes(), [b'0', b'0'..=b'9', ..]));
    let mut types = Vec::new();
    if !numbers || has_word(name, TIMES) {
        // The date patterns come first: ten digits could be seconds since 1970, but not if every value also spells
        // a date and an hour.
        let mut formats: Vec<_> = PATTERNS.into_iter().filter(|_| numbers).map(Some).collect();
        formats.push(None);
        types.extend(formats.into_iter().map(|format| (DataType::Timestamp, format)));
    }
    if !numbers
        && values.iter().any(|value| ["true", "false"].contains(&unquoted(value).to_lowercase().as_str()))
    {
        types.push((DataType::Bool, None));
    }
    let is_text = has_two_spellings(values) || has_types && values.iter().all(|value| value.starts_with('"'));
    if !padded && !has_word(name, IDS) && (!is_text || has_word(name, MONEY)) {
        types.extend(
            fixed_places(values).filter(|_| has_types).map(|places| (DataType::Decimal(places), None)),
        );
        let fractions = values.iter().any(|value| value.contains(['.', ',']));
        types.extend(has_word(name, MONEY).then_some((DataType::Decimal(MONEY_PLACES), None)));
        types.extend((!fractions).then_some((DataType::Int, None)));
        // Digits too many for an int are an id, which a float would change.
        types.extend(fractions.then_some((DataType::Float, None)));
    }
    types
}

/// The values that can be read as this type. CSV cells are read together, since one can decide how the others are
/// read.
fn read(values: &[String], ty: DataType, format: Option<&str>, is_csv: bool) -> Option<Column> {
    let field = ReadField { field: Field::optional("x", ty), from: None, format: format.map(str::to_owned) };
    let spec =
        ReadSpec { fields: vec![field], delimiter: Some(b'\t'), ..ReadSpec::plain(&Schema::default()) };
    let line = |value: &String| match is_csv {
        true => format!("{}\n", unquoted(value)),
        false => format!("{{\"x\":{}}}\n", value.replace(['\r', '\n'], " ")),
    };
    let (name, header) = if is_csv { ("x.csv", "x\n") } else { ("x.jsonl", "") };
    let text = values.iter().map(line).fold(header.to_owned(), |text, line| text + &line);
    let mut reader = FileReader::open(Box::new(Cursor::new(text)), name, &spec).ok()?;
    let (mut decoder, mut columns) = (JsonDecoder::new(&spec, &[0]), [Column::new(ty)]);
    while let Some(chunk) = reader.next_chunk().ok()? {
        for json in chunk.records().filter_map(|record| record.json.ok()) {
            let _ = decoder.decode(json, &mut columns);
        }
    }
    columns.into_iter().next()
}

fn unquoted(value: &str) -> &str {
    value.trim_matches('"')
}

fn is_numberlike(value: &str) -> bool {
    unquoted(value).replacen(',', ".", 1).parse::<f64>().is_ok_and(f64::is_finite)
}
