//! Each edit of a stream's columns against each destination: the rows are what each pipeline file gives, or the
//! edit is refused and the destination stays as it was.

use std::fs;

use serde_json::{Map, Value, json};
use tidemark_e2e::{Process, Record, Sandbox, json_lines, sandbox};

use super::export_all;
use crate::outside::{Postgres, Python};

struct Edit {
    name: &'static str,
    /// Beside `n`, the columns of three pipeline files in turn, each as `NAME:TYPE:KEY_IN_THE_EVENT`.
    columns: [&'static str; 3],
    /// The destinations that refuse the last file.
    refused_by: &'static [&'static str],
}

const ALL: &[&str] = &["parquet", "csv", "jsonl", "delta", "postgres"];
const ONE: &str = "x:string:a";
const TWO: &str = "x:string:a y:string:b";
const EDITS: [Edit; 10] = [
    Edit { name: "add", columns: [ONE, ONE, TWO], refused_by: &[] },
    Edit { name: "readd", columns: [TWO, ONE, TWO], refused_by: &[] },
    Edit { name: "null", columns: [ONE, "x:string?:absent", ONE], refused_by: &[] },
    Edit {
        name: "scale",
        columns: ["x:decimal(2):cents", "x:decimal(2):cents", "x:decimal(4):finer"],
        refused_by: &["parquet", "delta"],
    },
    Edit { name: "drop", columns: [TWO, TWO, "y:string:b"], refused_by: &["csv"] },
    Edit { name: "rename", columns: [ONE, ONE, "z:string:a"], refused_by: &["csv"] },
    Edit { name: "order", columns: [TWO, TWO, "y:string:b x:string:a"], refused_by: &["csv"] },
    Edit {
        name: "case",
        columns: [ONE, ONE, "X:string:a"],
        refused_by: &["parquet", "csv", "jsonl", "delta"],
    },
    Edit { name: "type", columns: ["x:int:count", "x:int:count", ONE], refused_by: ALL },
    Edit { name: "readd_as_other", columns: ["x:int:count", "", ONE], refused_by: ALL },
];

fn event(n: usize) -> Value {
    json!({ "n": n, "a": format!("a{n}"), "b": format!("b{n}"), "count": n + 10, "cents": 1.25, "finer": 1.2345 })
}

fn parts(columns: &str) -> impl Iterator<Item = Vec<&str>> {
    columns.split_whitespace().map(|column| column.split(':').collect())
}

/// A stream with these columns, and its export to the table or folder `KIND_NAME`.
fn sections(kind: &str, name: &str, columns: &str, postgres: Option<&Postgres>) -> String {
    let fields: String = parts(columns)
        .map(|it| format!(", {} = {{ type = '{}', from = '{}' }}", it[0], it[1], it[2]))
        .collect();
    let to = match postgres {
        Some(postgres) => format!("to = 'postgres', url = '{}'", postgres.url()),
        None if kind == "delta" => format!("to = 'delta', path = 'out/delta_{name}'"),
        None => format!("to = 'files', format = '{kind}', path = 'out/{kind}_{name}'"),
    };
    format!(
        "stream.{name} = {{ topic = 'events', fields = {{ n = 'int'{fields} }} }}
         export.{kind}_{name} = {{ from = '{name}', trigger = '50ms', {to} }}\n"
    )
}

fn check_edits(kind: &str, postgres: Option<&Postgres>) {
    let sandbox = sandbox!();
    let Some(python) = Python::fetch() else { return };
    let is_refused = |edit: &Edit, n: usize| n == 2 && edit.refused_by.contains(&kind);
    let text = |edit: &Edit, n: usize| sections(kind, edit.name, edit.columns[n], postgres);
    sandbox.create_topic("events", 1);
    for n in 0..3 {
        sandbox.produce("events", [Record::json(&event(n))]);
        let accepted: String =
            EDITS.iter().filter(|edit| !is_refused(edit, n)).map(|edit| text(edit, n)).collect();
        export_all(&sandbox, &sandbox.pipeline(&accepted)).assert_success();
    }
    for edit in EDITS.iter().filter(|edit| is_refused(edit, 2)) {
        let refused = export_all(&sandbox, &sandbox.pipeline(&text(edit, 2)));
        refused.assert_code(1).assert_logged("`x`").assert_logged("give this export another");
    }

    let in_files = if postgres.is_none() { python.run("tables", sandbox.path("out")) } else { Vec::new() };
    for edit in &EDITS {
        let table = format!("{kind}_{}", edit.name);
        let mut rows = match postgres {
            Some(postgres) => json_lines(&postgres.query(&format!(
                "SELECT jsonb_strip_nulls(to_jsonb(t) - '_tidemark_id') || '{{\"table\": \"{table}\"}}' FROM {table} AS t"
            ))),
            None => in_files.iter().filter(|row| row["table"] == table).cloned().collect(),
        };
        rows.sort_by_key(|row| row["n"].as_i64());
        let expected = (0..3).filter(|n| !is_refused(edit, *n)).map(|n| {
            let values = parts(edit.columns[n])
                .filter_map(|it| Some((it[0].to_owned(), event(n).get(it[2])?.clone())));
            let own = [("n".to_owned(), json!(n)), ("table".to_owned(), json!(table))];
            Value::Object(values.chain(own).collect::<Map<_, _>>())
        });
        assert_eq!(rows, Vec::from_iter(expected));
    }
}

#[test]
fn in_parquet() {
    check_edits("parquet", None);
}

#[test]
fn in_csv() {
    check_edits("csv", None);
}

#[test]
fn in_json_lines() {
    check_edits("jsonl", None);
}

#[test]
fn in_delta_lake() {
    check_edits("delta", None);
}

#[test]
fn in_postgres() {
    let Some(postgres) = Postgres::start() else { return };
    check_edits("postgres", Some(&postgres));
}

#[test]
fn a_folder_keeps_its_format_and_its_partitions() {
    let sandbox = sandbox!();
    let Some(python) = Python::fetch() else { return };
    let run = |kind: &str, changes: &str| {
        let changes = format!("[export.{kind}_t]\n{changes}");
        let text = sections(kind, "t", ONE, None).replace(", format = 'parquet'", "");
        export_all(&sandbox, &sandbox.pipeline_with(&text, &changes))
    };
    sandbox.create_topic("events", 1);
    sandbox.produce("events", [Record::json(&event(0))]);
    run("parquet", "partition_by = 'date'").assert_success();
    run("delta", "").assert_success();
    sandbox.produce("events", [Record::json(&event(1))]);
    for (kind, changes, cause) in [
        ("parquet", "", "has another `partition_by`"),
        ("parquet", "partition_by = 'hour'", "has another `partition_by`"),
        ("parquet", "partition_by = 'date'\nformat = 'csv'", "has another `format`"),
        ("parquet", "partition_by = 'date'\nto = 'delta'", "its vacuum would delete them"),
        ("delta", "partition_by = 'date'", "is partitioned by []"),
        ("delta", "to = 'files'", "they are a Delta table"),
    ] {
        run(kind, changes).assert_code(1).assert_logged(cause);
    }
    assert_eq!(
        Vec::from_iter(python.run("tables", sandbox.path("out")).iter().map(|row| row["n"].clone())),
        [0, 0]
    );

    // With the old files moved away, the row that waited is written.
    fs::rename(sandbox.path("out/parquet_t"), sandbox.path("old")).unwrap();
    run("parquet", "").assert_success();
    assert_eq!(python.run("parquet", sandbox.path("out/parquet_t")), [json!({ "n": 1, "x": "a1" })]);
}

#[test]
fn check_knows_each_destination_s_rules_for_names() {
    let sandbox = Sandbox::on("127.0.0.1:1", "http://127.0.0.1:1");
    let (postgres, delta) = ("to = 'postgres', url = 'postgres://127.0.0.1:1/'", "to = 'delta', path = 't'");
    let too_long = format!("'{}' = 'int'", "é".repeat(32));
    for (to, fields, code, message) in [
        (delta, "userid = 'int', userId = 'int'", 2, "Delta Lake ignores case"),
        (delta, "'été' = 'int', 'ÉTÉ' = 'int'", 2, "Delta Lake ignores case"),
        (delta, "'a=b' = 'int'", 2, "Delta Lake allows no"),
        ("to = 'delta', path = 't', partition_by = 'hour'", "Hour = 'int'", 2, "`partition_by` adds"),
        ("to = 'files', path = 't'", "userid = 'int', userId = 'int'", 0, "a reader that ignores case"),
        (postgres, "xmin = 'float'", 2, "system column"),
        (postgres, "_tidemark_id = 'int'", 2, "identity"),
        (postgres, &too_long, 2, "would cut"),
    ] {
        let file =
            sandbox.pipeline(&format!("stream.s.fields = {{ {fields} }}\nexport.e = {{ from = 's', {to} }}"));
        let checked = Process::run(&mut sandbox.tidemark("check", &file)).assert_code(code);
        let said = format!("{} {}", checked.stdout, checked.log).replace('│', " ");
        assert!(Vec::from_iter(said.split_whitespace()).join(" ").contains(message), "{said}");
    }
}
