//! Lines of text, on a topic and in a file.

use tidemark_formats::FileReader;

use crate::stream::{Stream, assert_lines};

const COMBINED: &str = "format = 'text'\npattern = 'combined'\n\
    fields = { ip = 'string', time = 'timestamp', url = 'string?', status = 'int', bytes = 'int', user_agent = 'string?' }";

#[test]
fn the_combined_format_is_read_as_apache_and_nginx_write_it() {
    let mut stream = Stream::new(COMBINED);
    for (rest, url, bytes, agent) in [
        (
            r#""GET /a b.gif?x=1 HTTP/1.1" 200 43 "-" "Bot \"x\" caf\xC3\xA9""#,
            r#""/a b.gif?x=1""#,
            43,
            r#""Bot \"x\" café""#,
        ),
        (r#""GET / HTTP/2.0" 200 - "https://a.example/" "-" "10.0.0.1" 0.003"#, r#""/""#, 0, "null"),
        (r#""GET /" 200 5"#, r#""/""#, 5, "null"),
        (r#""\x16\x03\x01 \xFC" 200 0 "-" "\xFC""#, "null", 0, r#""\\xFC""#),
    ] {
        let row = format!(
            r#"{{"ip":"::1","time":"2015-05-17T08:05:03.000Z","url":{url},"status":200,"bytes":{bytes},"user_agent":{agent}}}"#
        );
        let line = format!("::1 - frank [17/May/2015:10:05:03 +0200] {rest}");
        stream.check(&line, &[&row]);
        stream.check(
            format!("{line}\r\nnoise\n{line}\n"),
            &[&row, &row, "!not of the combined log format: noise"],
        );
    }
    stream.check(r#"::1 - - [17/May/2015:10:05:03 +0200] "GET / HTTP/1.1" 200 5 "-" "cut"#, &["!combined"]);
}

#[test]
fn a_patterns_groups_are_the_keys() {
    let mut stream = Stream::new(
        "format = 'text'\npattern = '^(?<n>\\S+)( (?<word>\\S+))? (?<rest>.*)'\nfields = { n = 'int?', word = 'string?' }",
    );
    stream.check(b"1 - caf\xe9", &[r#"{"n":1,"word":"-"}"#]);
    stream.check("- x", &[r#"{"n":null,"word":null}"#]);
    stream.check(b"1 caf\xe9 x", &["!field `word`"]);
    stream.check("1", &["!does not match `pattern`"]);
}

#[test]
fn a_w3c_logs_fields_line_is_its_header_each_time_it_comes() {
    let fields = "fields = { date = 'string', status = { type = 'int', from = 'sc-status' }, agent = { type = 'string?', from = 'cs(User-Agent)' } }";
    let log = "#Version: 1.0\r\n#Fields: date sc-status cs(User-Agent)\r\n2019-12-04\t200\tA B \r\n2019-12-04\t404\t-\r\n\
               #Software: other\r\n#Fields: cs(User-Agent) date sc-status\r\n\"C \"\"D\" 2019-12-05 500\r\nshort\r\n";
    let mut stream = Stream::new(fields);
    let chunk = FileReader::open(Box::new(log.as_bytes()), "x.log", &stream.spec)
        .unwrap()
        .next_chunk()
        .unwrap()
        .unwrap();
    let found = chunk
        .records()
        .flat_map(|record| record.json.map_or_else(|why| vec![format!("!{why}")], |json| stream.read(json)));
    let rows = [
        r#"{"date":"2019-12-04","status":200,"agent":"A B"}"#,
        r#"{"date":"2019-12-04","status":404,"agent":null}"#,
        r#"{"date":"2019-12-05","status":500,"agent":"C \"\"D"}"#,
        "!has 1 values, but the log has 3 fields",
    ];
    assert_lines(&Vec::from_iter(found), &rows);
    let mut topic =
        Stream::new(&format!("format = 'text'\ncolumns = ['date', 'sc-status', 'cs(User-Agent)']\n{fields}"));
    topic.check("#Version: 1.0\n2019-12-04\t200\tA B", &rows[..1]);
}
