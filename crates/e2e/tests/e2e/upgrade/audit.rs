//! Holds every topic, table and export that a pipeline file names against the recount of its stream.

use serde_json::{Value, json};
use tidemark_e2e::json_lines;
use toml::Table;

use super::takeover::Takeover;
use crate::chaos::compare::{Findings, Kind, time};
use crate::outside::Python;
use crate::shipped::{Expected, time_column, with};

struct Audit<'a> {
    takeover: &'a Takeover<'a>,
    recount: &'a [Expected],
    closed_until: i64,
    findings: Findings,
}

pub fn everything(
    takeover: &Takeover<'_>,
    console: &str,
    recount: &[Expected],
    closed_until: i64,
) -> Findings {
    let mut audit = Audit { takeover, recount, closed_until, findings: Findings::default() };
    let section =
        |kind: &str| takeover.settings.get(kind).and_then(toml::Value::as_table).into_iter().flatten();
    for (job, settings) in ["transform", "aggregate", "join", "detect"].into_iter().flat_map(section) {
        audit.topic(job, settings["topic"].as_str().unwrap());
    }
    for (table, settings) in section("store") {
        let rows = takeover.sandbox.clickhouse.rows(&format!("SELECT * FROM {table}"));
        audit.compare(&format!("table {table}"), settings["from"].as_str().unwrap(), rows, |row| row);
    }
    for (name, settings) in section("export") {
        audit.export(&format!("export.{name}"), settings.as_table().unwrap(), console);
    }
    for stream in ["dead_letters", "late_events"] {
        for row in takeover.sandbox.read_json(stream) {
            audit.findings.add(Kind::Wrong, stream, row);
        }
    }
    audit.findings
}

impl<'a> Audit<'a> {
    fn topic(&mut self, job: &str, topic: &str) {
        let (place, key) = (format!("topic of {job}"), self.expected(job).key);
        let mut rows = Vec::from_iter(self.takeover.sandbox.kafka.read(topic).iter().map(|it| it.json()));
        if rows.iter().all(|row| row.get("version").is_none()) {
            return self.compare(&place, job, rows, |row| row);
        }
        rows = self.findings.newest(&place, key, &rows);
        rows.retain(|row| row["is_deleted"] == false);
        let is_final = key.contains(&"window_start");
        self.compare(&place, job, rows, |row| with(row, json!({ "is_final": is_final })));
    }

    fn export(&mut self, job: &str, settings: &Table, console: &str) {
        let setting = |name: &str| settings[name].as_str().unwrap();
        let rows = match setting("to") {
            "console" => last_table(console, job),
            "files" => {
                let folder = self.takeover.sandbox.path(setting("path"));
                Python::fetch().expect("the Python readers").run(setting("format"), folder)
            }
            "postgres" => {
                let select = format!("SELECT to_jsonb(r) FROM {} AS r", setting("table"));
                json_lines(&self.takeover.postgres.as_ref().unwrap().query(&select))
            }
            other => panic!("the audit cannot read an export to {other}"),
        };
        self.compare(job, setting("from"), rows, |row| row);
    }

    fn expected(&self, stream: &str) -> &'a Expected {
        let found = self.recount.iter().find(|expected| expected.stream == stream);
        found.unwrap_or_else(|| panic!("`{stream}` has no recount"))
    }

    fn compare(
        &mut self,
        place: &str,
        stream: &str,
        mut found: Vec<Value>,
        complete: impl Fn(Value) -> Value,
    ) {
        let is_closed =
            |row: &Value| time_column(row).is_none_or(|it| time(&row[it]) < Some(self.closed_until));
        let Expected { key, rows, .. } = self.expected(stream);
        let expected = Vec::from_iter(rows.iter().filter(|row| is_closed(row)).cloned().map(complete));
        assert!(!expected.is_empty(), "the input gives `{stream}` nothing to do");
        found.retain(is_closed);
        self.findings.compare(place, key, &expected, &found);
    }
}

/// The rows of the last table that a console export printed.
fn last_table(console: &str, job: &str) -> Vec<Value> {
    let (_, table) = console.rsplit_once(job).unwrap_or_default();
    let mut lines = table.lines().take_while(|line| !line.starts_with('└')).filter_map(|line| {
        Some(Vec::from_iter(line.strip_prefix('│')?.strip_suffix('│')?.split('┆').map(str::trim)))
    });
    let columns = lines.next().unwrap_or_default();
    let cell = |text: &str| text.parse::<i64>().map_or_else(|_| json!(text), Value::from);
    lines.map(|cells| Value::from_iter(columns.iter().copied().zip(cells.into_iter().map(cell)))).collect()
}
