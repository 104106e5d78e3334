//! Users' text stays text in a terminal, in Slack and Alertmanager, and in a spreadsheet.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::mpsc;

use serde_json::{Value, json};
use tidemark_e2e::{Process, Record, json_lines, sandbox};

const KEY: &str = "a\r\x1b[2J\u{9b}\u{202e}\u{2028}b";
const ESCAPED: &str = r"a\r\u{1b}[2J\u{9b}\u{202e}\u{2028}b";

#[track_caller]
fn assert_harmless(place: &str, text: &str) {
    assert!(!text.contains(['\r', '\x1b', '\u{9b}', '\u{202e}', '\u{2028}']), "{place}: {text:?}");
}

#[track_caller]
fn assert_escaped(place: &str, text: &str) {
    assert_harmless(place, text);
    assert!(text.contains(ESCAPED), "{place}: {text:?}");
}

#[test]
fn a_terminal_gets_no_control_character() {
    let sandbox = sandbox!();
    let file = sandbox.pipeline(
        r#"stream.events.fields = { key = 'string', n = 'int', "odd\u202e" = 'int?' }
           transform.copy.from = 'events'
           export.screen = { from = 'events', to = 'console' }"#,
    );
    let events = [json!({ "key": KEY, "n": 1 }), json!({ "key": "k", "n": "\u{9b}\u{202e}" })];
    sandbox.create_topic("events", 1);
    sandbox.produce("events", events.iter().map(Record::json));
    sandbox.write("events.jsonl", format!("{}\n{}\n", events[0], events[1]));
    let run = |command: &str, options: &[&str]| Process::run(sandbox.tidemark(command, &file).args(options));

    for (command, options) in [
        ("up", &["--until-end"][..]),
        ("run", &["--input", "events.jsonl"]),
        ("tail", &["events", "--from-start", "--until-end"]),
    ] {
        let end = run(command, options).assert_success();
        assert_escaped(command, &(end.stdout + &end.log));
    }
    assert_harmless("check", &run("check", &[]).assert_success().stdout);
    assert_escaped("an error", &run("tail", &[KEY]).assert_code(2).log);
    let printed = run("tail", &["events", "--from-start", "--until-end", "--json"]).assert_success().stdout;
    assert_harmless("tail --json", &printed);
    assert_eq!(json_lines(&printed), events);

    assert_eq!(sandbox.read_json("copy")[0]["key"], KEY);
    let letter = &sandbox.read_json("dead_letters")[0];
    assert!(letter["reason"].as_str().unwrap().contains(r"\u{9b}\u{202e}"), "{letter}");
    assert_eq!(letter["payload"], events[1].to_string());
}

/// Takes every post, and gives its address and the bodies.
fn receiver() -> (String, mpsc::Receiver<Value>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (url, (sender, bodies)) = (format!("http://{}", listener.local_addr().unwrap()), mpsc::channel());
    std::thread::spawn(move || {
        for mut socket in listener.incoming().flatten() {
            let (mut reader, mut head) = (BufReader::new(&socket), String::new());
            while reader.read_line(&mut head).unwrap() > 2 {}
            let head = head.to_lowercase();
            let length = head.split_once("content-length: ").unwrap().1.lines().next().unwrap();
            sender.send(serde_json::from_reader(reader.take(length.parse().unwrap())).unwrap()).unwrap();
            socket.write_all(b"HTTP/1.1 204 OK\r\nConnection: close\r\n\r\n").unwrap();
        }
    });
    (url, bodies)
}

#[test]
fn a_long_or_odd_key_leaves_a_message_its_figures() {
    let sandbox = sandbox!();
    let [(alerts_url, alerts), (rows_url, rows), (manager_url, manager)] = [(); 3].map(|()| receiver());
    let file = sandbox.pipeline(&format!(
        "kafka.partitions = 1
         stream.readings = {{ time = 'at', watermark = '0s', fields = {{ at = 'timestamp', site = 'string', load = 'int' }} }}
         detect.alerts.watch = [{{ from = 'readings', by = 'site', metric = 'load', method = 'threshold', above = 100 }}]
         export.alerts = {{ from = 'alerts', to = 'webhook', format = 'slack', url = '{alerts_url}' }}
         export.rows = {{ from = 'readings', to = 'webhook', format = 'slack', url = '{rows_url}' }}
         export.manager = {{ from = 'alerts', to = 'webhook', format = 'alertmanager', url = '{manager_url}' }}"
    ));
    let site = format!("{KEY}{}", "<".repeat(500));
    let reading =
        |second: i64| Record::json(&json!({ "at": 1_745_000_000 + second, "site": site, "load": 777 }));
    sandbox.create_topic("readings", 1);
    sandbox.produce("readings", (0..2).map(reading));
    sandbox.up_until_end(&file);

    let first_line = |body: Value| body["text"].as_str().unwrap().split('\n').next().unwrap().to_owned();
    let alert = first_line(alerts.try_recv().unwrap());
    let row = first_line(rows.try_recv().unwrap());
    let managed = &manager.try_recv().unwrap()[0];
    let summary = managed["annotations"]["summary"].as_str().unwrap();
    for (text, figures) in
        [(&*alert, "is 777, above the limit of 100. ("), (&row, "load: 777"), (summary, "is 777, above")]
    {
        assert_escaped("a message", text);
        assert!(text.contains(figures) && text.contains('…'), "{text}");
    }
    assert!(!alert.contains('<') && !row.contains('<'));
    assert_eq!(managed["labels"]["site"], site.replace(KEY, ESCAPED));
}

#[test]
fn a_csv_export_has_no_formula_and_goes_on_from_a_file_that_has() {
    let sandbox = sandbox!();
    let notes = [" =2+2", "\n@a", "=1", "-5"];
    let export = |group: &str, setting: &str| {
        let topics = sandbox.kafka.topics();
        topics
            .iter()
            .filter(|it| it.starts_with(&sandbox.name))
            .for_each(|it| sandbox.kafka.delete_topic(it));
        sandbox.create_topic("events", 1);
        sandbox.produce("events", notes.map(|note| Record::json(&json!({ " =note": note, "n": -1 }))));
        sandbox.up_until_end(&sandbox.pipeline(&format!(
            "stream.events.fields = {{ ' =note' = 'string', n = 'int' }}
             export.out = {{ from = 'events', to = 'files', format = 'csv', path = 'out', group = '{}'{setting} }}",
            sandbox.topic(group)
        )));
        let files = std::fs::read_dir(sandbox.path("out")).unwrap().map(|file| file.unwrap().path());
        let [file] = &Vec::from_iter(files.filter(|file| file.extension().is_some_and(|it| it == "csv")))[..]
        else {
            panic!("one file")
        };
        (file.clone(), std::fs::read_to_string(file).unwrap())
    };
    let (file, raw) = export("raw", ", escape_formulas = false");
    assert_eq!(raw, "\" =note\",\"n\"\n\" =2+2\",-1\n\"\n@a\",-1\n\"=1\",-1\n\"-5\",-1\n");

    // As release 0.1.0 wrote it, which saw no formula behind white space. The same batch then comes again.
    std::fs::write(&file, raw.replace("\"=1", "\"'=1")).unwrap();
    let escaped = "\"' =note\",\"n\"\n\"' =2+2\",-1\n\"'\n@a\",-1\n\"'=1\",-1\n\"-5\",-1\n";
    assert_eq!(export("again", ""), (file, escaped.to_owned()));
}
