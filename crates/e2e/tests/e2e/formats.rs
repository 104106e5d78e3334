//! Files that pyarrow and Python wrote, through each way in: `run`, look-up tables, `send` and the collector.

use std::fs::{self, File};
use std::io::Read;
use std::os::fd::FromRawFd;
use std::process::{Command, Stdio};
use std::ptr::null_mut;

use serde_json::{Value, json};
use tidemark_e2e::{Process, Sandbox, json_lines, sandbox};

use crate::outside::Python;

const FIELDS: &str = "fields = { n = 'int', note = 'string' }";

/// Has the samples written into `in/`, and gives their endings in the order of their rows.
fn samples(sandbox: &Sandbox) -> Option<Vec<String>> {
    Python::fetch()?.run("samples", sandbox.path("in"));
    let kinds = ["csv", "json", "jsonl", "orc", "parquet"];
    Some(kinds.iter().flat_map(|kind| ["", ".gz"].map(|zipped| format!("{kind}{zipped}"))).collect())
}

#[track_caller]
fn assert_rows(what: &str, mut rows: Vec<Value>, endings: &[String]) {
    rows.sort_by_key(|row| row["n"].as_i64());
    let expected = (0..2 * endings.len()).map(|n| json!({ "n": n, "note": endings[n / 2] }));
    assert_eq!(rows, Vec::from_iter(expected), "{what}");
}

#[test]
fn every_way_in_reads_every_format() {
    let sandbox = sandbox!();
    let Some(endings) = samples(&sandbox) else { return };
    let output =
        |job: &str| json_lines(&fs::read_to_string(sandbox.path(&format!("out/{job}.jsonl"))).unwrap());

    let mut text = format!("stream.rows.{FIELDS}\ntransform.copy.from = 'rows'\n");
    text += "transform.ids = { from = 'rows', select = ['n'] }\n";
    for (k, ending) in endings.iter().enumerate() {
        text += &format!("table.t{k} = {{ path = 'in/rows.{ending}', key = 'n', {FIELDS} }}\n");
        text +=
            &format!("transform.found{k} = {{ from = 'ids', lookup = {{ table = 't{k}', on = 'n' }} }}\n");
    }
    let mut run = sandbox.tidemark("run", &sandbox.pipeline(&text));
    run.args(endings.iter().map(|ending| format!("--input=rows=in/rows.{ending}")));
    Process::run(run.args(["--output", "out"])).assert_success();
    assert_rows("run", output("copy"), &endings);
    let found = (0..endings.len()).flat_map(|k| output(&format!("found{k}")));
    assert_rows("look-ups", found.filter(|row| !row["note"].is_null()).collect(), &endings);

    sandbox.write("text/lines.txt", "one, two\r\n{three}\n");
    let file = sandbox.pipeline(&format!(
        "kafka.partitions = 1\nstream.sent.{FIELDS}\nstream.collected.{FIELDS}\nstream.lines.fields.line = 'string'
         transform.copy.from = 'sent'\ntransform.typed.from = 'collected'
         collect.rows = {{ from = 'files', to = 'collected', path = 'in', settle = '0s' }}
         collect.text = {{ from = 'files', to = 'lines', path = 'text', settle = '0s' }}"
    ));
    for ending in &endings {
        Process::run(sandbox.tidemark("send", &file).args(["sent", &format!("in/rows.{ending}")]))
            .assert_success();
    }
    sandbox.up_until_end(&file);
    assert_rows("send", sandbox.read_json("copy"), &endings);
    assert_rows("the collector", sandbox.read_json("typed"), &endings);
    assert_eq!(sandbox.read_json("lines"), ["one, two", "{three}"].map(|line| json!({ "line": line })));
}

/// What a command shows when its standard error is a terminal.
fn on_terminal(mut command: Command) -> String {
    let (mut near, mut far) = (0, 0);
    // SAFETY: the call fills in two new descriptors, which nothing else owns.
    let (mut screen, terminal) = unsafe {
        assert_eq!(libc::openpty(&mut near, &mut far, null_mut(), null_mut(), null_mut()), 0);
        // Or the children of other tests would inherit them, and hold the terminal open.
        [near, far].iter().for_each(|end| _ = libc::fcntl(*end, libc::F_SETFD, libc::FD_CLOEXEC));
        (File::from_raw_fd(near), File::from_raw_fd(far))
    };
    let mut child = command.env("TERM", "xterm").stdout(Stdio::null()).stderr(terminal).spawn().unwrap();
    drop(command);
    let mut shown = Vec::new();
    // A terminal whose other end has closed gives an error in place of an end.
    let _ = screen.read_to_end(&mut shown);
    assert!(child.wait().unwrap().success());
    String::from_utf8_lossy(&shown).into_owned()
}

#[test]
fn run_and_send_show_progress_on_a_terminal_and_only_there() {
    let sandbox = sandbox!();
    let file = sandbox.pipeline(&format!("stream.rows.{FIELDS}\ntransform.copy.from = 'rows'"));
    sandbox.write("rows.csv", "n,note\n1,a\n");
    for (subcommand, arguments) in [("run", ["--input", "rows.csv"]), ("send", ["rows", "rows.csv"])] {
        let mut command = sandbox.tidemark(subcommand, &file);
        assert!(!Process::run(command.args(arguments)).assert_success().log.contains("/11 B"));
        let shown = on_terminal(command);
        assert!(shown.contains("/11 B"), "{shown:?}");
    }
}
