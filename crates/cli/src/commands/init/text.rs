//! The text of the new file.

use std::path::Path;

use tidemark_core::text::is_control;
use tidemark_core::{DataType, Span};
use tidemark_pipeline::Pipeline;

use super::args::Args;
use super::guess::{Guess, snake_case};
use super::toml_string::quoted;

const MAX_GROUP_COLUMNS: usize = 2;
/// A column with more values than this makes too long a first table.
const MAX_GROUP_VALUES: usize = 30;
const MAX_MEASURES: usize = 3;
const MAX_NAME_LENGTH: usize = 40;
/// Columns that an aggregate has already.
const RESERVED: [&str; 6] =
    ["window_start", "window_end", "is_final", "is_deleted", "version", "event_count"];

pub fn pipeline(args: &Args, records: usize, fields: &[Guess]) -> String {
    let times =
        fields.iter().filter(|field| field.ty == DataType::Timestamp && field.is_rarely_missing(records));
    // Of several time columns, the one with the most distinct values is most likely the event's own time.
    let time = times.rev().max_by_key(|field| field.distinct);
    let name = name(&args.sample);
    let mut lines = vec![
        format!("# Made from {records} records. The types are guesses, so check them. To try it:"),
        format!("#   {}", first_command(args)),
        format!("name = \"{name}\"\n\n[kafka]\nbrokers = {}\n", quoted(&args.brokers)),
        "[stream.events]".to_owned(),
        format!(
            "topic = {}",
            if args.is_topic() { quoted(&args.sample) } else { quoted(&format!("{name}-events")) }
        ),
    ];
    lines.extend(args.encoding.iter().map(|label| format!("encoding = {}", quoted(label))));
    lines.push(match time {
        Some(time) => format!(
            "time = {}\nwatermark = \"1m\"  # how far out of order an event may come and still count\n\
             timezone = \"UTC\"  # of the times that name none",
            quoted(&time.name)
        ),
        None => "# No field is a time in every record. With `time = \"FIELD\"` here, the aggregate can have a `window`.".into(),
    });
    lines.push(
        "\n# A `?` allows null or absence. A decimal is exact, so use it for money.\n[stream.events.fields]"
            .into(),
    );
    lines.extend(
        fields.iter().map(|field| field_line(field, time.is_some_and(|time| time.name == field.name))),
    );
    lines.extend(aggregate(&name, records, fields, time));
    lines.push(
        "\n# `tidemark up` keeps this table in ClickHouse.\n[store.totals]\nfrom = \"totals\"\n".into(),
    );
    lines.join("\n")
}

fn field_line(field: &Guess, is_time: bool) -> String {
    let ty = format!("\"{}{}\"", field.ty, if field.missing > 0 && !is_time { "?" } else { "" });
    let mut settings =
        Vec::from_iter((field.source != field.name).then(|| format!("from = {}", quoted(&field.source))));
    settings.extend(field.format.map(|format| format!("format = \"{format}\"")));
    let value = if settings.is_empty() { ty } else { format!("{{ type = {ty}, {} }}", settings.join(", ")) };
    format!(
        "{} = {value}{}",
        key(&field.name),
        field.doubt.map_or(String::new(), |doubt| format!("  # {doubt}"))
    )
}

fn aggregate(pipeline: &str, records: usize, fields: &[Guess], time: Option<&Guess>) -> Vec<String> {
    let mut lines = vec![format!("\n[aggregate.totals]\nfrom = \"events\"\ntopic = \"{pipeline}-totals\"")];
    lines.extend(time.map(|time| {
        let sizes = [(Span::hours(6), "1m"), (Span::days(14), "1h")];
        let size = sizes.iter().find(|(longest, _)| time.span <= *longest).map_or("1d", |(_, size)| size);
        format!("window = {{ size = \"{size}\" }}")
    }));
    let groups = fields.iter().filter(|field| {
        let few = (2..=MAX_GROUP_VALUES.min(records / 2)).contains(&field.distinct);
        few && field.ty == DataType::String && !RESERVED.contains(&field.name.as_str())
    });
    let mut groups: Vec<_> = groups.collect();
    groups.sort_by_key(|field| (field.missing > 0, field.is_id(), field.distinct));
    groups.truncate(MAX_GROUP_COLUMNS);
    if !groups.is_empty() {
        lines.push(format!(
            "by = [{}]",
            groups.iter().map(|field| quoted(&field.name)).collect::<Vec<_>>().join(", ")
        ));
    }
    lines.push("\n[aggregate.totals.select]\nevent_count = \"count(*)\"".into());
    let measures = fields.iter().filter_map(|field| match field.ty {
        DataType::Decimal(_) => Some((format!("total_{}", field.name), "sum", field)),
        DataType::Float => Some((format!("avg_{}", field.name), "avg", field)),
        _ => None,
    });
    let measures =
        measures.filter(|(name, ..)| fields.iter().all(|field| field.name != *name)).take(MAX_MEASURES);
    lines.extend(
        measures.map(|(name, function, field)| {
            format!("{} = {}", key(&name), quoted(&call(function, &field.name)))
        }),
    );
    lines
}

/// A call such as `sum(price)`. The column is quoted only if it is a word of SQL, which is found out by checking a
/// trial pipeline with the plain name.
fn call(function: &str, column: &str) -> String {
    let plain = format!("{function}({column})");
    let trial = format!(
        "name = 'x'\nstream.s.fields.{} = 'int'\naggregate.a = {{ from = 's', select.x = '{plain}' }}",
        key(column)
    );
    let reads_it = |pipeline: Pipeline| {
        pipeline.jobs.iter().all(|job| job.inputs.iter().all(|input| !input.schema.is_empty()))
    };
    if Pipeline::parse(&trial, Path::new(""), &|_| None).is_ok_and(reads_it) {
        plain
    } else {
        format!("{function}(\"{column}\")")
    }
}

pub fn first_command(args: &Args) -> String {
    let file = args.output.as_ref().map_or("FILE".to_owned(), |path| shell_word(&path.to_string_lossy()));
    match args.is_topic() {
        true => format!("tidemark up {file}"),
        false => format!("tidemark run {file} --input events={}", shell_word(&args.sample)),
    }
}

fn shell_word(text: &str) -> String {
    match text.chars().all(|letter| letter.is_alphanumeric() || "-_./".contains(letter)) {
        true => text.to_owned(),
        false => format!("'{}'", text.replace(is_control, "?").replace('\'', r"'\''")),
    }
}

/// The pipeline's name, made from that of the sample.
fn name(sample: &str) -> String {
    let stem = sample.rsplit('/').next().and_then(|file| file.split('.').next()).unwrap_or_default();
    let ascii: String = stem.chars().filter(char::is_ascii).take(MAX_NAME_LENGTH).collect();
    if ascii.starts_with(char::is_alphabetic) { snake_case(&ascii) } else { "sample".to_owned() }
}

fn key(name: &str) -> String {
    if name.is_ascii() { name.to_owned() } else { quoted(name) }
}
