//! `[export.NAME]`.

use std::collections::HashMap;
use std::path::Path;

use tidemark_core::Span;

use super::checker::Checker;
use super::job::{self, Draft};
use super::location;
use crate::file::{Checked, Item, all};
use crate::{
    Export, FileFormat, Files, Input, JobKind, Mode, PartitionBy, Postgres, Secret, Stream, Webhook,
    WebhookFormat,
};

const DEFAULT_TIMEOUT: Span = Span::seconds(10);
const MAX_POSTGRES_NAME: usize = 63;
/// Every table has these, and no column may take their names.
const POSTGRES_SYSTEM_COLUMNS: [&str; 6] = ["tableoid", "xmin", "cmin", "xmax", "cmax", "ctid"];

/// A destination's settings, and what reads them.
type Destination = (&'static [&'static [&'static str]], fn(&Item, &Path) -> Checked<Export>);
const DESTINATIONS: [(&str, Destination); 6] = [
    ("console", (&[], |_, _| Ok(Export::Console))),
    (
        "files",
        (&[location::SETTINGS, &["format", "partition_by", "escape_formulas"]], |item, file| {
            files(item, file).map(Export::Files)
        }),
    ),
    ("delta", (&[location::SETTINGS, &["partition_by"]], |item, file| files(item, file).map(Export::Delta))),
    ("postgres", (&[&["url", "table", "ca_file"]], postgres)),
    ("webhook", (&[&["url", "format", "headers", "timeout", "ca_file"]], webhook)),
    ("custom", (&[], |_, _| Ok(Export::Custom))),
];

pub fn check(checker: &mut Checker<'_>, item: &Item) -> Checked<Draft> {
    let (settings, read) = item.need("to")?.choice(&DESTINATIONS)?;
    item.allow(&[job::SINK_SETTINGS, &["to"], &settings.concat()])?;
    let export = read(item, checker.path)?;
    let draft = Draft::sink(&checker.stream(item.need("from")?)?, item, JobKind::Export(export))?;
    if let JobKind::Export(export) = &draft.kind {
        check_columns(item, export, &draft.inputs[0].stream)?;
        checker.warnings.extend(updates_warning(checker, item, export, &draft.inputs[0]));
        checker.warnings.extend(case_warning(item, export, &draft.inputs[0].stream));
    }
    Ok(draft)
}

/// Whether the destination can hold the stream's columns.
fn check_columns(item: &Item, export: &Export, stream: &Stream) -> Checked<()> {
    let unfit = |name: &str| match export {
        Export::Files(files) | Export::Delta(files)
            if files.partition_by.is_some_and(|by| by.columns().contains(&name.to_lowercase().as_str())) =>
        {
            Some("`partition_by` adds a column of that name")
        }
        Export::Delta(_) if name.contains([' ', ',', ';', '{', '}', '(', ')', '\n', '\t', '=']) => {
            Some("Delta Lake allows no spaces, brackets or signs in a name")
        }
        Export::Postgres(_) if name.len() > MAX_POSTGRES_NAME => Some("PostgreSQL would cut so long a name"),
        Export::Postgres(_) if name == Postgres::ID => Some("that column holds the row's identity"),
        Export::Postgres(_) if POSTGRES_SYSTEM_COLUMNS.contains(&name) => {
            Some("PostgreSQL has a system column of that name")
        }
        Export::Postgres(_) if name.contains('\0') => Some("PostgreSQL allows no NUL in a name"),
        _ => None,
    };
    let from = item.need("from")?;
    if let (Export::Delta(_), Some((first, second))) = (export, same_but_for_case(stream)) {
        let message =
            format!("the columns `{first}` and `{second}` cannot both be exported: Delta Lake ignores case");
        return Err(from.wrong(message).help("rename one in a transform"));
    }
    if let Some((name, why)) = stream.schema.iter().find_map(|field| Some((&field.name, unfit(&field.name)?)))
    {
        return Err(from
            .wrong(format!("the column `{name}` cannot be exported: {why}"))
            .help("rename it in a transform"));
    }
    if matches!(export, Export::Webhook(hook) if hook.format == WebhookFormat::Alertmanager)
        && !stream.has_alerts()
    {
        return Err(
            from.wrong("Alertmanager needs a detector's alerts, with `status`, `incident_id` and `message`")
        );
    }
    Ok(())
}

/// Two columns whose names differ only in case.
fn same_but_for_case(stream: &Stream) -> Option<(&str, &str)> {
    let mut seen = HashMap::new();
    let mut names = stream.schema.iter().map(|field| field.name.as_str());
    names.find_map(|name| Some((seen.insert(name.to_lowercase(), name)?, name)))
}

/// Columns that differ only in case get a warning and no error, since the files are valid and some readers take them.
fn case_warning(item: &Item, export: &Export, stream: &Stream) -> Option<String> {
    let (first, second) = same_but_for_case(stream).filter(|_| matches!(export, Export::Files(_)))?;
    Some(format!(
        "`export.{}` writes both `{first}` and `{second}`, which a reader that ignores case, such as Spark, refuses; rename one in a transform",
        item.key
    ))
}

/// Files are only ever added to, so a sum over them would count a window once for each update.
fn updates_warning(checker: &Checker<'_>, item: &Item, export: &Export, input: &Input) -> Option<String> {
    let JobKind::Aggregate(aggregate) = &checker.maker(&input.stream)?.kind else { return None };
    let appends = matches!(export, Export::Files(_) | Export::Delta(_));
    (appends && aggregate.mode != Mode::Append && item.get("final_only").is_none()).then(|| {
        format!(
            "`export.{}` appends every update of a row of `{}`; say final_only = true for each row once, or false if that is meant",
            item.key, input.stream.name
        )
    })
}

fn files(item: &Item, file: &Path) -> Checked<Files> {
    use FileFormat::{Csv, JsonLines, Parquet};
    let escape_formulas = item.read("escape_formulas", Item::flag)?.unwrap_or(true);
    let formats =
        [("parquet", Parquet), ("jsonl", JsonLines), ("json", JsonLines), ("csv", Csv { escape_formulas })];
    let partitions = [("date", PartitionBy::Date), ("hour", PartitionBy::Hour)];
    Ok(Files {
        location: location::check(item, file)?,
        format: item.read("format", |item| item.choice(&formats))?.unwrap_or(Parquet),
        partition_by: item.read("partition_by", |item| item.choice(&partitions))?,
    })
}

fn postgres(item: &Item, file: &Path) -> Checked<Export> {
    let table = item.read("table", Item::string)?.unwrap_or_else(|| item.key.clone());
    let longest = MAX_POSTGRES_NAME - Postgres::TOMBSTONES.len();
    if table.split('.').any(|name| name.is_empty() || name.len() > longest) || table.matches('.').count() > 1
    {
        let message = format!("the table must be `name` or `schema.name`, each of at most {longest} bytes");
        return Err(item.get("table").unwrap_or(item).wrong(message));
    }
    Ok(Export::Postgres(Postgres {
        url: Secret::new(item.need("url")?.string()?),
        table,
        ca_file: item.read("ca_file", |item| item.path(file))?,
    }))
}

fn webhook(item: &Item, file: &Path) -> Checked<Export> {
    use WebhookFormat::{Alertmanager, Json, Slack};
    let formats = [("json", Json), ("slack", Slack), ("alertmanager", Alertmanager)];
    Ok(Export::Webhook(Webhook {
        url: Secret::new(location::http_url(item.need("url")?)?),
        format: item.read("format", |item| item.choice(&formats))?.unwrap_or(Json),
        headers: all(item.read("headers", Item::entries)?.unwrap_or_default().iter().map(header))?,
        timeout: item.read("timeout", Item::span)?.unwrap_or(DEFAULT_TIMEOUT),
        ca_file: item.read("ca_file", |item| item.path(file))?,
    }))
}

fn header(item: &Item) -> Checked<(String, Secret)> {
    if item.key.is_empty()
        || !item.key.chars().all(|it| it.is_ascii_alphanumeric() || matches!(it, '-' | '_'))
    {
        return Err(item.wrong_key(format!("`{}` cannot be the name of a header", item.key)));
    }
    let value = item.scalar()?;
    if value.trim().contains(char::is_control) {
        return Err(item.expected("on one line"));
    }
    Ok((item.key.clone(), Secret::new(value.trim())))
}
