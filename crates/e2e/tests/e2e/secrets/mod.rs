//! Each secret has a mark in it, each destination fails and repeats what it was sent, and no mark may come out.

mod echo;

use std::path::Path;
use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use serde_json::{Value, json};
use tidemark_e2e::{
    PATIENCE, Process, Record, Sandbox, Service, command, free_port, http_get, json_lines, sandbox, wait_for,
};

use self::echo::Echo;
use crate::outside::{Postgres, confined};

/// No encoding but base64 changes it.
const MARK: &str = "Mk7q";
const EVENTS: &str = "kafka.partitions = 1\nstream.events.fields = { n = 'int', note = 'string?' }\n";

#[track_caller]
fn assert_no_mark(place: &str, text: &str) {
    let is_marked = |word: &str| {
        let whole = word.get(..word.len() / 4 * 4).and_then(|digits| STANDARD_NO_PAD.decode(digits).ok());
        word.contains(MARK) || whole.is_some_and(|bytes| String::from_utf8_lossy(&bytes).contains(MARK))
    };
    let is_separator = |letter: char| !letter.is_ascii_alphanumeric() && !"+/".contains(letter);
    let leaks = Vec::from_iter(text.lines().filter(|line| line.split(is_separator).any(is_marked)).take(10));
    assert!(leaks.is_empty(), "a secret is in {place}:\n{}", leaks.join("\n"));
}

fn get_with(token: &str, url: &str) -> Result<String, String> {
    let client = reqwest::blocking::Client::builder().no_proxy().timeout(PATIENCE).build().unwrap();
    client
        .get(url)
        .bearer_auth(token)
        .send()
        .and_then(|answer| answer.text())
        .map_err(|error| error.to_string())
}

fn stocked(sandbox: Sandbox) -> Sandbox {
    sandbox.create_topic("events", 1);
    sandbox.produce("events", [Record::json(&json!({ "n": 1, "note": "tidemark" }))]);
    sandbox
}

/// `tidemark up` with no proxy of the developer's.
fn up(sandbox: &Sandbox, file: &Path) -> Command {
    let mut up = confined(sandbox.tidemark("up", file));
    for name in ["http_proxy", "https_proxy", "all_proxy"] {
        up.env_remove(name).env_remove(name.to_uppercase());
    }
    up
}

/// Waits until the trouble of each of these jobs quotes the server.
#[track_caller]
fn wait_for_echoes(service: &mut Service, token: &str, jobs: &[&str]) -> String {
    let url = format!("http://{}/progress", service.address);
    wait_for("each job to fail", || {
        service.assert_running();
        let page = get_with(token, &url)?;
        let progress: Value = page.parse().unwrap();
        let has_echo = |name: &&str| {
            let mut jobs = progress["jobs"].as_array().unwrap().iter();
            jobs.any(|job| {
                job["job"] == *name && job["trouble"].as_str().is_some_and(|it| it.contains("echo"))
            })
        };
        if jobs.iter().all(has_echo) { Ok(page) } else { Err(page) }
    })
}

fn no_secret_leaves(log_format: &str) {
    let sandbox = stocked(sandbox!());
    let (http, proxy, postgres) = (Echo::http(), Echo::http(), Echo::postgres());
    let (at, collector) = (&http.address, free_port());
    let settings = format!(
        r#"
        clickhouse.url = 'http://{at}'
        store.events.from = 'events'
        store.dead_letters.from = 'dead_letters'
        collect.posts = {{ from = 'http', to = 'events', listen = {collector}, token = 'collector-{MARK}' }}
        [kafka.properties]
        debug = 'conf,security'
        'sasl.password' = 'sasl-{MARK}'
        'ssl.key.password' = 'key-{MARK}'
        [export]
        path = {{ from = 'events', to = 'webhook', url = 'http://{at}/hooks/path-{MARK}?sig=query%2F{MARK}' }}
        login = {{ from = 'events', to = 'webhook', url = 'http://me:login%40{MARK}@{at}/' }}
        refused = {{ from = 'events', to = 'webhook', url = 'http://{at}/status422/', headers = {{ Authorization = 'Bearer bearer-{MARK}', X-Key = 'header"/{MARK}' }} }}
        proxied = {{ from = 'events', to = 'webhook', url = 'http://localhost:{collector}/proxied-{MARK}' }}
        postgres = {{ from = 'events', to = 'postgres', url = 'postgres://me:pg@{MARK}@{0}/db' }}
        pairs = {{ from = 'events', to = 'postgres', url = 'host=127.0.0.1 port={1} user=me password=pairs-{MARK}' }}
        keys = {{ from = 'events', to = 'files', format = 'csv', trigger = '100ms', path = 's3://lake/a', s3 = {{ endpoint = 'http://me:endpoint-{MARK}@{at}', access_key_id = 'id-{MARK}', secret_access_key = 'aws-{MARK}' }} }}
        variables = {{ from = 'events', to = 'files', format = 'csv', trigger = '100ms', path = 's3://lake/b' }}
        "#,
        postgres.address,
        postgres.address.rsplit(':').next().unwrap(),
    );
    let (token, dashboard) = (format!("api-{MARK}"), format!("127.0.0.1:{}", free_port()));
    let mut up = up(&sandbox, &sandbox.pipeline_with(EVENTS, &settings));
    up.args(["--log-format", log_format, "--dashboard", &dashboard, "--token", &token]);
    up.args(["--redis", &format!("redis://:redis-{MARK}@{at}")]).envs([
        ("TIDEMARK_LOG", "trace".to_owned()),
        ("TIDEMARK_CLICKHOUSE_PASSWORD", format!("clickhouse\"{MARK}")),
        ("AWS_ENDPOINT_URL", format!("http://{at}")),
        ("AWS_ACCESS_KEY_ID", format!("AKIA{MARK}")),
        ("AWS_SECRET_ACCESS_KEY", format!("variable-{MARK}")),
        ("AWS_SESSION_TOKEN", format!("session/{MARK}")),
        ("HTTP_PROXY", format!("http://me:proxy-{MARK}@{}", proxy.address)),
    ]);
    let mut service = Service::spawn(&mut up);

    let exports = ["path", "login", "proxied", "postgres", "pairs", "keys", "variables"]
        .map(|it| format!("export.{it}"));
    let jobs = Vec::from_iter(exports.iter().map(String::as_str).chain(["store.events"]));
    assert_no_mark("/progress", &wait_for_echoes(&mut service, &token, &jobs));
    for route in ["/readyz", "/progress", "/api/v1/dead-letters"] {
        let page = get_with(&token, &format!("http://{dashboard}{route}")).unwrap();
        assert!(page.contains("echo"), "{route}: {page}");
        assert_no_mark(route, &page);
    }
    for route in ["/metrics", "/api/v1/pipeline"] {
        assert_no_mark(route, &get_with(&token, &format!("http://{dashboard}{route}")).unwrap());
    }
    for address in [&dashboard, &service.address] {
        for (route, status) in [("/readyz", 503), ("/progress", 200)] {
            let url = format!("http://{address}{route}");
            let (answered, page) = http_get(&url).unwrap();
            assert!(answered == status && page.contains("not ready") && !page.contains(at), "{url}: {page}");
            assert!(!get_with("wrong", &url).unwrap().contains("echo"), "{url}");
        }
    }
    let letter = wait_for("the dead letter", || sandbox.read_json("dead_letters").pop().ok_or(String::new()));
    assert!(letter["reason"].as_str().unwrap().contains("422 Unprocessable Entity: echo"), "{letter}");
    assert_no_mark("a dead letter", &letter.to_string());
    let client = reqwest::blocking::Client::builder().no_proxy().timeout(PATIENCE).build().unwrap();
    let post = client.post(format!("http://127.0.0.1:{collector}/")).bearer_auth(format!("collector-{MARK}"));
    assert_eq!(post.body("{\"n\":2}").send().unwrap().status(), 200);

    let end = service.terminate();
    assert!(end.log.contains("echo") && end.log.contains("TRACE") && end.log.contains("librdkafka"));
    assert_no_mark("the log", &(end.stdout + &end.log));
    if log_format == "json" {
        assert!(json_lines(&end.log).iter().all(|line| line["level"].is_string()));
    }
    // Each of them did come back.
    let heard = http.heard() + &proxy.heard() + &postgres.heard();
    for secret in
        "path- query%2F login@ bearer- header\"/ proxied- proxy- pg@ pairs- id- AKIA session/ clickhouse\""
            .split(' ')
    {
        assert!(heard.contains(&format!("{secret}{MARK}")), "no {secret} in {heard}");
    }
}

#[test]
fn no_secret_is_in_a_text_log_a_route_or_a_dead_letter() {
    no_secret_leaves("text");
}

#[test]
fn no_secret_is_in_a_json_log() {
    no_secret_leaves("json");
}

#[test]
fn no_secret_is_in_the_error_that_ends_a_service() {
    let sandbox = stocked(sandbox!());
    let echo = Echo::http();
    let at = &echo.address;
    let export = |settings: String| format!("export.out = {{ from = 'events', {settings} }}");
    for (settings, words) in [
        (
            export(format!("to = 'webhook', url = 'http://{at}/status401/', headers.X-Key = 'a-{MARK}'")),
            "401",
        ),
        (
            export(format!(
                "to = 'files', format = 'csv', trigger = '100ms', path = 's3://lake/status403/', s3 = {{ endpoint = 'http://me:b-{MARK}@{at}', \
                 access_key_id = 'c-{MARK}', secret_access_key = 'd-{MARK}' }}"
            )),
            "403",
        ),
        (
            "kafka.properties = { 'sasl.mechanism' = '${A_PASSWORD}', 'security.protocol' = 'sasl_plaintext' }".to_owned(),
            "mechanism",
        ),
    ] {
        let mut up = up(&sandbox, &sandbox.pipeline_with(EVENTS, &settings));
        let end = Process::run(up.env("A_PASSWORD", format!("e-{MARK}"))).assert_code(1).assert_logged(words);
        assert_no_mark("the last error", &end.log);
    }
}

#[test]
fn check_shows_no_secret_on_or_near_the_line_of_a_mistake() {
    let folder = tempfile::tempdir().unwrap();
    let url = format!("https://hooks.example/services/{MARK}");
    for text in [
        format!("# {url}\nwrong = 1"),
        format!("notify = '{url}'"),
        format!("[stream.s]\nnotify = '{url}'"),
        format!("[export.e]\nto = '{url}'"),
        format!("[export.e]\nto = 'files'\npath = '{url}'"),
        format!("[export.e]\nto = 'postgres://me:a/{MARK}@db'"),
        format!(
            "[export.e]\nto = 'webhook'\nurl = 'http://x'\nheaders = {{ 'Authorization: Bearer a-{MARK}' = '' }}"
        ),
        format!("[clickhouse]\n# password: {MARK}\nwrong = 1"),
        format!("[clickhouse]\npassword = 'a-{MARK}' # a-{MARK} since May\nwrong = 1"),
        "[export.e]\nto = '${HOOK_URL}'".to_owned(),
        "[export.e]\nto = '${HOOK_TOKEN}'".to_owned(),
    ] {
        let file = folder.path().join("p.toml");
        std::fs::write(&file, format!("name = 'p'\n{text}")).unwrap();
        let mut check = command("tidemark");
        check.arg("check").arg(file).env("HOOK_URL", &url).env("HOOK_TOKEN", format!("a-{MARK}"));
        assert_no_mark("the report", &Process::run(&mut check).assert_code(2).assert_logged("p.toml:").log);
    }
}

#[test]
fn a_password_that_is_an_ordinary_word_is_hidden_only_where_it_is_repeated() {
    let sandbox = stocked(sandbox!());
    let echo = Echo::http();
    sandbox.produce("events", [Record::new(r#"{"n":"tidemark"}"#)]);
    let settings = format!(
        "clickhouse.url = 'http://{}'\nstore.tidemark.from = 'events'\ntransform.copy.from = 'events'",
        echo.address
    );
    let mut up = up(&sandbox, &sandbox.pipeline_with(EVENTS, &settings));
    let mut service =
        Service::spawn(up.env("TIDEMARK_CLICKHOUSE_PASSWORD", "tidemark").args(["--log-format", "json"]));

    let progress = wait_for_echoes(&mut service, "", &["store.tidemark"]);
    assert!(echo.heard().contains("echo tidemark") && progress.contains("echo <hidden>"), "{progress}");
    let letter = wait_for("the dead letter", || sandbox.read_json("dead_letters").pop().ok_or(String::new()));
    assert_eq!(letter["payload"], r#"{"n":"tidemark"}"#);
    assert!(letter["reason"].as_str().unwrap().contains("tidemark"), "{letter}");
    let row = wait_for("the row", || sandbox.read_json("copy").pop().ok_or(String::new()));
    assert_eq!(row["note"], "tidemark");
    assert!(service.get("/metrics").1.contains(r#"tidemark_rows_in_total{job="store.tidemark"}"#));
    service.wait_for_log("echo <hidden>");
    assert!(service.log().contains("store.tidemark") && !service.log().contains("echo tidemark"));
}

#[test]
fn a_postgres_password_may_have_at_signs() {
    let sandbox = stocked(sandbox!());
    let Some(postgres) = Postgres::start() else { return };
    let password = format!("p@{MARK}/x@y");
    postgres.query(&format!("CREATE ROLE ann LOGIN SUPERUSER PASSWORD '{password}'"));
    let run = |password: &str| {
        let url = format!("postgres://ann:{password}@127.0.0.1:{}/postgres", postgres.port);
        let file = sandbox.pipeline_with(
            EVENTS,
            &format!("export.out = {{ from = 'events', to = 'postgres', url = '{url}' }}"),
        );
        let mut service = Process::spawn(up(&sandbox, &file).arg("--until-end").env("TIDEMARK_LOG", "trace"));
        wait_for("its end", || {
            assert_no_mark("the log", &service.log());
            service.status().ok_or(String::new())
        });
        let end = service.finish();
        assert_no_mark("the log", &end.log);
        end
    };
    run(&format!("wrong@{MARK}"))
        .assert_code(1)
        .assert_logged("password authentication failed for user \"ann\"");
    run(&password).assert_success();
    assert_eq!(postgres.query("SELECT n, note FROM out"), "1|tidemark");
}
