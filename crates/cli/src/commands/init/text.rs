//! The text of the new file.

use std::path::Path;

use tidemark_core::text::is_control;
use tidemark_core::{DataType, Envelope, Span};
use tidemark_formats::FileKind;
use tidemark_pipeline::Pipeline;

use super::args::Args;
use super::event_time::EventTimeGuess;
use super::guess::Guess;
use super::sample::Sample;
use super::toml_string::quoted;
use super::words::snake_case;

const MAX_GROUP_COLUMNS: usize = 2;
/// A column with more values than this makes too long a first table.
const MAX_GROUP_VALUES: usize = 30;
const MAX_MEASURES: usize = 3;
const MAX_NAME_LENGTH: usize = 40;
/// Columns that an aggregate has already.
const RESERVED: [&str; 6] =
    ["window_start", "window_end", "is_final", "is_deleted", "version", "event_count"];

pub fn pipeline(
    args: &Args,
    sample: &Sample,
    fields: &[Guess],
    chosen: Option<&EventTimeGuess<'_>>,
) -> String {
    let (time, records) = (chosen.map(|time| time.field), sample.source.events.len());
    let name = name(&args.sample);
    let mut lines = vec![
        format!("# Made from {records} records. The types are guesses, so check them. To try it:"),
        format!("#   {}", first_command(args)),
        format!("name = \"{name}\"\n\n[kafka]\nbrokers = {}\n", quoted(&args.brokers)),
        registry(sample) + "[stream.events]",
        format!(
            "topic = {}",
            if args.is_topic() { quoted(&args.sample) } else { quoted(&format!("{name}-events")) }
        ),
    ];
    lines.extend(args.encoding.iter().map(|label| format!("encoding = {}", quoted(label))));
    lines.extend(args.schema_settings(true));
    lines.extend(record_settings(sample));
    lines.push(match time {
        Some(time) => format!(
            "time = {}{}\nwatermark = \"1m\"  # how far out of order an event may come and still count\n\
             timezone = \"UTC\"  # of the times that name none",
            quoted(&time.name),
            chosen.and_then(|time| time.doubt.as_ref()).map_or(String::new(), |doubt| format!("  # {doubt}"))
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
    lines.extend(aggregate(&name, sample, fields, time));
    lines.push(
        "\n# `tidemark up` keeps this table in ClickHouse.\n[store.totals]\nfrom = \"totals\"\n".into(),
    );
    lines.join("\n")
}

fn registry(sample: &Sample) -> String {
    let Some((url, has_login)) = &sample.source.registry else { return String::new() };
    let login = "# Its login comes from TIDEMARK_REGISTRY_USER and TIDEMARK_REGISTRY_PASSWORD.\n";
    format!("[registry]\nurl = {}\n{}\n", quoted(url), if *has_login { login } else { "" })
}

fn record_settings(sample: &Sample) -> Vec<String> {
    let source = &sample.source;
    let settings = [
        (source.is_combined, "format = \"text\"\npattern = \"combined\""),
        (source.kind == FileKind::W3c, "format = \"text\"  # the log's #Fields: line names the values"),
        (sample.envelope == Some(Envelope::Connect), "envelope = \"connect\""),
        (sample.envelope == Some(Envelope::Debezium), "envelope = \"debezium\""),
        (source.has_tombstones && sample.envelope.is_none(), "tombstones = \"filter\""),
    ];
    let each = sample.each.iter().map(|each| format!("each = {}  # a row for each element", quoted(each)));
    settings
        .into_iter()
        .filter(|(applies, _)| *applies)
        .map(|(_, line)| line.to_owned())
        .chain(each)
        .collect()
}

fn field_line(field: &Guess, is_time: bool) -> String {
    let ty = format!("\"{}{}\"", field.ty, if field.missing > 0 && !is_time { "?" } else { "" });
    let mut settings = Vec::from_iter(
        (field.source != field.name).then(|| format!("from = {}", quoted(&spelled(&field.source)))),
    );
    settings.extend(field.expr.iter().map(|expr| format!("expr = {}", quoted(expr))));
    settings.extend(field.format.map(|format| format!("format = \"{format}\"")));
    let value = if settings.is_empty() { ty } else { format!("{{ type = {ty}, {} }}", settings.join(", ")) };
    format!(
        "{} = {value}{}",
        key(&field.name),
        field.doubt.map_or(String::new(), |doubt| format!("  # {doubt}"))
    )
}

/// A key that looks like a broken path goes in quotes.
fn spelled(source: &str) -> String {
    let is_usable = tidemark_core::Path::parse(source).is_ok() || tidemark_core::Path::is_column_name(source);
    let quote = if source.contains('\'') { '"' } else { '\'' };
    if is_usable { source.to_owned() } else { format!("[{quote}{source}{quote}]") }
}

fn aggregate(pipeline: &str, sample: &Sample, fields: &[Guess], time: Option<&Guess>) -> Vec<String> {
    let mut lines = vec![format!("\n[aggregate.totals]\nfrom = \"events\"\ntopic = \"{pipeline}-totals\"")];
    if sample.envelope == Some(Envelope::Debezium) {
        lines.push(
            "where = \"_op IN ('c', 'r')\"  # each row once: when it is inserted, or read in a snapshot"
                .into(),
        );
    }
    lines.extend(time.map(|time| {
        let sizes = [(Span::hours(6), "1m"), (Span::days(14), "1h")];
        let size = sizes.iter().find(|(longest, _)| time.span <= *longest).map_or("1d", |(_, size)| size);
        format!("window = {{ size = \"{size}\" }}")
    }));
    let groups = fields.iter().filter(|field| {
        let few = (2..=MAX_GROUP_VALUES.min(sample.rows / 2)).contains(&field.distinct);
        few && field.is_label && field.ty == DataType::String && !RESERVED.contains(&field.name.as_str())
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
    // A value of the event itself is in each row that `each` makes of it, and so cannot be added up.
    let own =
        fields.iter().filter(|field| field.source.starts_with(sample.each.as_deref().unwrap_or_default()));
    let measures = own.filter_map(|field| match field.ty {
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
