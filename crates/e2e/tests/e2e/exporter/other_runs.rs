//! A folder or a Delta table that has the offsets already, as after a move to another Kafka cluster.

use serde_json::json;
use tidemark_e2e::{Finished, Record, Sandbox, sandbox};

use super::export_all;
use crate::outside::Python;

const KINDS: [&str; 4] = ["parquet", "csv", "jsonl", "delta"];

/// Leaves nothing of the pipeline in Kafka, and starts its topic anew with three events.
fn start_anew(sandbox: &Sandbox, note: &str) {
    sandbox
        .kafka
        .topics()
        .iter()
        .filter(|it| it.starts_with(&sandbox.name))
        .for_each(|it| sandbox.kafka.delete_topic(it));
    sandbox.create_topic("events", 1);
    sandbox.produce("events", (0..3).map(|n| Record::json(&json!({ "n": n, "note": note, "more": true }))));
}

/// `cluster` names the consumer groups, so that no committed offset is left either.
fn export(sandbox: &Sandbox, kinds: &[&str], cluster: &str, more_fields: &str) -> Finished {
    let mut text = format!("stream.events.fields = {{ n = 'int', note = 'string'{more_fields} }}\n");
    for kind in kinds {
        let to =
            if *kind == "delta" { "to = 'delta'".into() } else { format!("to = 'files', format = '{kind}'") };
        let group = format!("{}.{cluster}.{kind}", sandbox.name);
        text += &format!(
            "export.{kind} = {{ from = 'events', {to}, path = 'out/{kind}_t', group = '{group}' }}\n"
        );
    }
    export_all(sandbox, &sandbox.pipeline(&text))
}

#[test]
fn other_rows_at_the_same_offsets_neither_replace_a_file_nor_are_skipped() {
    let sandbox = sandbox!();
    let Some(python) = Python::fetch() else { return };
    let notes =
        || Vec::from_iter(python.run("tables", sandbox.path("out")).iter().map(|row| row["note"].clone()));
    start_anew(&sandbox, "old");
    export(&sandbox, &KINDS, "first", "").assert_success();

    // The same rows are known again, as after a crash, also if the stream has gained a column since.
    start_anew(&sandbox, "old");
    export(&sandbox, &KINDS, "second", ", more = 'bool'").assert_success();
    assert_eq!(notes(), ["old"; 12]);

    start_anew(&sandbox, "new");
    for kind in KINDS {
        export(&sandbox, &[kind], "third", "").assert_code(1).assert_logged("holds other rows");
    }
    assert_eq!(notes(), ["old"; 12]);
}
