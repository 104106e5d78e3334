//! Each column's name and type. A type is tried by reading the column with it, as the jobs will.

use std::collections::HashSet;
use std::io::Cursor;

use tidemark_core::{Column, DataType, Field, ReadField, ReadSpec, Schema, Span};
use tidemark_formats::{FileReader, JsonDecoder};

use super::sample::{self, Sample};

/// One value in this many may be damaged without deciding a type, and a key so rare is left out.
const NOISE: usize = 50;
const MONEY_PLACES: u8 = 6;
const MONEY: &str = "revenue price amount cost spend bid fee tax total payout profit cpc cpm ecpm usd eur";
const TIMES: &str = "time timestamp datetime date ts at hour day epoch created updated when";
const IDS: &str = "id uuid ip zip code phone";
/// Digits that spell a date. A pattern is taken only where no plainer reading fits.
const PATTERNS: [&str; 6] =
    ["%Y%m%d%H%M%S", "%Y%m%d%H%M", "%Y%m%d%H%M%S%3f", "%Y%m%d", "%y%m%d%H", "%Y%m%d%H"];

pub struct Guess {
    pub name: String,
    pub source: String,
    pub ty: DataType,
    pub format: Option<&'static str>,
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

    pub fn is_nearly_whole(&self, records: usize) -> bool {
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
    for column in &sample.columns {
        let count = column.values.len();
        if count > 0 && count * NOISE < sample.records && is_slip_of_another(column, sample)
            || count == 0 && is_parent(column)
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
    guesses
}

/// A rare key such as `timestmp` comes from damaged records, and declaring it would hide them.
fn is_slip_of_another(column: &sample::Column, sample: &Sample) -> bool {
    let mut common = sample.columns.iter().filter(|other| other.values.len() * 2 > sample.records);
    common.any(|other| tidemark_formats::is_slip(&other.source, &column.source))
}

fn guess(name: String, column: &sample::Column, sample: &Sample) -> Guess {
    let values = &column.values;
    let found = candidates(&name, values).into_iter().find_map(|(ty, format)| {
        let read = read(values, ty, format, sample.is_csv)?;
        // A number that is refused for its places or its size is no damage: the type is too narrow.
        let allowed = if ty.is_numeric() {
            values.iter().filter(|value| !is_numberlike(value)).count()
        } else {
            values.len()
        };
        let refused = values.len() - read.len();
        let present: Vec<_> =
            (0..read.len()).map(|row| read.get(row)).filter(|value| !value.is_null()).collect();
        let times = present.iter().filter_map(|value| value.as_time());
        let span = times.clone().max().zip(times.min()).map_or(Span::ZERO, |(last, first)| last - first);
        (refused <= allowed.min(values.len() / NOISE) && !present.is_empty()).then_some((
            ty,
            format,
            present.len() + refused,
            span,
        ))
    });
    let nested = values.iter().any(|value| value.starts_with(['{', '[']));
    let (ty, format, present, span) = found.unwrap_or((
        if nested { DataType::Json } else { DataType::String },
        None,
        values.len(),
        Span::ZERO,
    ));
    let like_dates = !values.is_empty()
        && values.iter().all(|value| {
            value.matches('/').count() == 2 && bare(value).starts_with(|it: char| it.is_ascii_digit())
        });
    Guess {
        doubt: (ty == DataType::String && like_dates).then_some(
            "may be a date, but the sample does not settle its order; make it a timestamp with a `format` such as \"%d/%m/%Y %H:%M\"",
        ),
        source: column.source.clone(),
        missing: sample.records.saturating_sub(present),
        distinct: values.iter().collect::<HashSet<_>>().len(),
        name,
        ty,
        format,
        span,
    }
}

/// The types to try, in order. What fits none is text.
fn candidates(name: &str, values: &[String]) -> Vec<(DataType, Option<&'static str>)> {
    let numbers = values.iter().filter(|value| is_numberlike(value)).count() * 2 > values.len();
    let padded = values.iter().any(|value| matches!(bare(value).as_bytes(), [b'0', b'0'..=b'9', ..]));
    let mut types = Vec::new();
    if !numbers || has_word(name, TIMES) {
        // Ten digits that all spell a date and an hour are not seconds, though each alone could be.
        let mut formats: Vec<_> = PATTERNS.into_iter().filter(|_| numbers).map(Some).collect();
        formats.push(None);
        types.extend(formats.into_iter().map(|format| (DataType::Timestamp, format)));
    }
    if !numbers && values.iter().any(|value| ["true", "false"].contains(&bare(value).to_lowercase().as_str()))
    {
        types.push((DataType::Bool, None));
    }
    if !padded && !has_word(name, IDS) {
        let fractions = values.iter().any(|value| value.contains(['.', ',']));
        types.extend(has_word(name, MONEY).then_some((DataType::Decimal(MONEY_PLACES), None)));
        types.extend((!fractions).then_some((DataType::Int, None)));
        // Digits too many for an int are an id, which a float would change.
        types.extend(fractions.then_some((DataType::Float, None)));
    }
    types
}

/// The values that can be read as this type. CSV cells are read together, since they settle one another.
fn read(values: &[String], ty: DataType, format: Option<&str>, is_csv: bool) -> Option<Column> {
    let field = ReadField { field: Field::optional("x", ty), from: None, format: format.map(str::to_owned) };
    let spec =
        ReadSpec { fields: vec![field], delimiter: Some(b'\t'), ..ReadSpec::plain(&Schema::default()) };
    let line = |value: &String| match is_csv {
        true => format!("{}\n", bare(value)),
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

fn bare(value: &str) -> &str {
    value.trim_matches('"')
}

fn is_numberlike(value: &str) -> bool {
    bare(value).replacen(',', ".", 1).parse::<f64>().is_ok_and(f64::is_finite)
}

fn has_word(name: &str, words: &str) -> bool {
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
