//! Files that others wrote: the meaning and the range of their times, their checksums, and that they outlive a run.

use std::fs;
use std::path::Path;

use tidemark_e2e::{Process, Sandbox, json_lines, repository, sandbox};

use crate::outside::Python;

const FIRST: &str = "1900-01-01T00:00:00.000Z";
const LAST: &str = "2299-12-31T23:59:59.999999Z";

/// For `tidemark run`, which needs no server.
fn offline() -> Sandbox {
    Sandbox::on("127.0.0.1:1", "http://127.0.0.1:1")
}

/// The values of a file's column that a field of this type takes in Seoul. The others must be dead letters.
fn read(sandbox: &Sandbox, path: &Path, column: &str, ty: &str) -> Vec<String> {
    let text = format!(
        "stream.rows = {{ timezone = 'Asia/Seoul', fields.{column} = '{ty}' }}\ntransform.copy.from = 'rows'"
    );
    let mut run = sandbox.tidemark("run", &sandbox.pipeline(&text));
    Process::run(run.arg("--input").arg(path).args(["--output", "out"])).assert_success();
    let rows = json_lines(&fs::read_to_string(sandbox.path("out/copy.jsonl")).unwrap());
    rows.iter()
        .map(|row| row[column].as_str().map_or_else(|| row[column].to_string(), str::to_owned))
        .collect()
}

#[test]
fn spark_s_times_are_instants_whatever_the_stream_s_zone() {
    let sandbox = offline();
    let times = [FIRST, "2025-04-20T09:00:00.000001Z", LAST, "9999-12-31T12:00:00Z"];
    for name in ["utc.parquet", "utc.orc", "berlin.orc"] {
        let path = repository("crates/e2e/tests/e2e/outside/spark").join(name);
        assert_eq!(read(&sandbox, &path, "at", "timestamp"), times[..3], "{name}");
        assert_eq!(
            read(&sandbox, &path, "nested", "json")[..3],
            times.map(|time| format!("[\"{time}\"]"))[..3],
            "{name}"
        );
        assert!(read(&sandbox, &path, "at", "string")[3].starts_with("9999-12-31T"), "{name}");
    }
}

#[test]
fn each_unit_of_time_is_read_to_both_ends_of_the_range_and_refused_beyond() {
    let sandbox = offline();
    let Some(python) = Python::fetch() else { return };
    python.run("times", sandbox.path("in"));
    let read = |name: &str, ty| read(&sandbox, &sandbox.path("in").join(name), "at", ty);
    for (unit, expected) in [
        ("us", [FIRST, LAST]),
        ("ms", [FIRST, "2299-12-31T23:59:59.999Z"]),
        ("s", [FIRST, "2299-12-31T23:59:59.000Z"]),
        ("ns", [FIRST, "2262-04-11T23:47:16.854775Z"]),
        ("local", ["1970-01-01T15:00:00.000Z", "2299-12-31T23:59:59.000Z"]),
        ("date", ["1970-01-01T15:00:00.000Z", "2299-12-31T15:00:00.000Z"]),
    ] {
        for name in [format!("{unit}.parquet"), format!("{unit}.orc")] {
            assert_eq!(read(&name, "timestamp"), expected, "{name}");
        }
    }
    assert_eq!(read("int96.parquet", "timestamp"), [FIRST, LAST]);
    for name in ["us.parquet", "us.orc", "int96.parquet"] {
        assert_eq!(
            read(name, "string")[2..],
            ["0001-01-01T00:00:00.000Z", "9999-12-31T23:59:59.999999Z"],
            "{name}"
        );
    }
    assert_eq!(
        read("widest.parquet", "string"),
        [i64::MIN, i64::MAX].map(|ms| format!("{ms}000 microseconds from 1970"))
    );
}

#[test]
fn no_record_of_a_file_that_fails_its_checksum_is_sent_and_the_file_is_kept() {
    let sandbox = sandbox!();
    let Some(python) = Python::fetch() else { return };
    python.run("checksums", sandbox.path("in"));
    let whole = fs::read(sandbox.path("in/rows.jsonl.gz")).unwrap();
    sandbox.write("in/cut.jsonl.gz", &whole[..whole.len() - 1000]);
    for name in ["in/rows.parquet", "in/rows.jsonl.gz"] {
        let mut bytes = fs::read(sandbox.path(name)).unwrap();
        let at = bytes.windows(8).position(|text| text == b"row 5 of").unwrap();
        bytes[at + 4] = b'6';
        sandbox.write(name, bytes);
    }
    let file = sandbox.pipeline(
        "stream.rows.fields = { n = 'int', note = 'string' }
         collect.c = { from = 'files', to = 'rows', path = 'in', settle = '0s', when_done = 'delete' }",
    );
    Process::run(sandbox.service_command("collector", &file).arg("--until-end")).assert_success();
    for name in ["in/rows.parquet", "in/rows.jsonl.gz"] {
        Process::run(sandbox.tidemark("send", &file).args(["rows", name]))
            .assert_code(1)
            .assert_logged("checksum");
    }
    assert_eq!((sandbox.read("rows").len(), sandbox.read("dead_letters").len()), (0, 3));
    assert_eq!(fs::read_dir(sandbox.path("in")).unwrap().count(), 3);

    sandbox.write("in/cut.jsonl.gz", whole);
    Process::run(sandbox.service_command("collector", &file).arg("--until-end")).assert_success();
    assert_eq!(sandbox.read("rows").len(), 20_000);
}

#[test]
fn no_result_of_a_run_replaces_a_file_that_it_reads() {
    let sandbox = offline();
    let file = sandbox.pipeline(
        "stream.rows.fields.n = 'int'
         table.names = { path = 'tables/named.jsonl', key = 'n', fields = { n = 'int', name = 'string' } }
         transform.named = { from = 'rows', lookup = { table = 'names', on = 'n' } }",
    );
    let files =
        [("in/dead_letters.jsonl", "{\"n\":1}\n"), ("tables/named.jsonl", "{\"n\":2,\"name\":\"b\"}\n")];
    files.iter().for_each(|(name, text)| _ = sandbox.write(name, text));
    for folder in ["in", "in/../tables"] {
        let mut run = sandbox.tidemark("run", &file);
        Process::run(run.args(["--input", files[0].0, "--output", folder]))
            .assert_code(2)
            .assert_logged("which this run reads");
    }
    files.iter().for_each(|(name, text)| assert_eq!(fs::read_to_string(sandbox.path(name)).unwrap(), *text));
}
