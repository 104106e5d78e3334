//! Each service, started with the command and environment that `docker-compose.yml` gives it, under a
//! real Prometheus that has the stack's own configuration. Only addresses and paths are changed.
//! `make test-containers` runs the stack in Docker.

use std::collections::BTreeMap;
use std::process::Command;

use serde_json::{Value, json};
use tidemark_e2e::{
    PrivateClickHouse, Process, Record, Sandbox, command, free_port, has_program, http_get, now_ms,
    repository, sandbox, wait_for, wait_for_eq,
};

/// Where a container listens.
const LISTEN: &str = "0.0.0.0:9464";

/// A file of the repository as JSON, each `${NAME:-default}` at its default.
fn read_yaml(file: &str) -> Value {
    let fetch = repository("deploy/local/fetch.py");
    let tools = Process::run(Command::new(fetch).arg("tools").arg(repository(".ci/requirements.txt")));
    let script = r"import json, re, sys, yaml
print(re.sub(r'\$\{\w+:-(.*?)\}', r'\1', json.dumps(yaml.safe_load(open(sys.argv[1])))))";
    let mut python = Command::new(format!("{}/python", tools.assert_success().stdout.trim()));
    let json = Process::run(python.args(["-c", script]).arg(repository(file)));
    serde_json::from_str(&json.assert_success().stdout).unwrap()
}

/// What stands on this machine for each address and path inside the stack.
struct Stand(Vec<(&'static str, String)>);

impl Stand {
    fn translate(&self, value: &Value, listen: &str) -> String {
        let text = value.as_str().unwrap().replace(LISTEN, listen);
        self.0.iter().fold(text, |text, (inside, here)| text.replace(inside, here))
    }

    fn command(&self, service: &Value, listen: &str) -> Command {
        let mut words =
            service["command"].as_array().unwrap().iter().map(|word| self.translate(word, listen));
        let mut command = command(&words.next().unwrap());
        let environment = service["environment"].as_object().unwrap();
        command
            .args(words)
            .envs(environment.iter().map(|(name, value)| (name, self.translate(value, listen))));
        command
    }
}

struct Prometheus {
    _process: Process,
    address: String,
}

impl Prometheus {
    /// With each service's address here in place of what Docker's DNS would say.
    fn start(sandbox: &Sandbox, targets: &BTreeMap<&str, String>) -> Self {
        let mut configuration = read_yaml("deploy/prometheus/prometheus.yml");
        let scrape = configuration["scrape_configs"][0].as_object_mut().unwrap();
        let discovery = scrape.remove("dns_sd_configs").unwrap();
        assert_eq!(format!("0.0.0.0:{}", discovery[0]["port"]), LISTEN);
        let found = discovery[0]["names"].as_array().unwrap().iter().map(|name| {
            json!({ "targets": [targets[name.as_str().unwrap()]], "labels": { "__meta_dns_name": name } })
        });
        scrape.insert("static_configs".to_owned(), found.collect());
        sandbox.write("prometheus.yml", configuration.to_string());
        for file in configuration["rule_files"].as_array().unwrap().iter().filter_map(Value::as_str) {
            sandbox.write(file, std::fs::read(repository("deploy/prometheus").join(file)).unwrap());
        }

        let address = format!("127.0.0.1:{}", free_port());
        let mut command = Command::new("prometheus");
        command.args([
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=samples",
            "--web.listen-address",
            &address,
        ]);
        Self { _process: Process::spawn(command.current_dir(sandbox.path(""))), address }
    }

    /// The values of `label` in the result of `query`, sorted.
    fn labels(&self, query: &str, label: &str) -> Vec<String> {
        let url = reqwest::Url::parse_with_params(
            &format!("http://{}/api/v1/query", self.address),
            [("query", query)],
        );
        let body = http_get(url.unwrap().as_str()).map(|(_, body)| body).unwrap_or_default();
        let answer: Value = serde_json::from_str(&body).unwrap_or_default();
        let series = answer["data"]["result"].as_array().into_iter().flatten();
        let mut values: Vec<_> =
            series.filter_map(|each| Some(each["metric"][label].as_str()?.to_owned())).collect();
        values.sort();
        values
    }
}

#[test]
fn the_stacks_services_work_and_prometheus_scrapes_them() {
    let sandbox = sandbox!();
    if !has_program("prometheus", "prometheus") || !has_program("redis-server", "redis-server") {
        return;
    }
    let services: BTreeMap<String, Value> =
        serde_json::from_value(read_yaml("docker-compose.yml")["services"].take()).unwrap();
    let login = |name: &str| services["clickhouse"]["environment"][name].as_str().unwrap();
    let login = format!("{}={}", login("CLICKHOUSE_USER"), login("CLICKHOUSE_PASSWORD"));
    let clickhouse = PrivateClickHouse::start(&["--login", &login]);
    let redis_port = free_port().to_string();
    let mut redis = Command::new("redis-server");
    let _redis = Process::spawn(redis.args(["--bind", "127.0.0.1", "--port", &redis_port, "--save", ""]));
    // Nothing listens where the file points, so only the environment can lead to the servers.
    let nowhere =
        format!("kafka.brokers = '127.0.0.1:{0}'\nclickhouse.url = 'http://127.0.0.1:{0}'", free_port());
    let stand = Stand(vec![
        (
            "/etc/tidemark/pipelines/ads.toml",
            sandbox.shipped_pipeline_with("ads.toml", &nowhere).display().to_string(),
        ),
        ("kafka:19092", sandbox.kafka.brokers.clone()),
        ("http://clickhouse:8123", clickhouse.url().to_owned()),
        ("redis://redis:6379", format!("redis://127.0.0.1:{redis_port}")),
    ]);

    Process::run(&mut stand.command(&services["topics"], "127.0.0.1:0")).assert_success();
    assert_eq!(sandbox.kafka.partitions(&sandbox.topic("ad-events")), Some(3));
    // The generator goes on from the newest event, so this one spares the test the history.
    let event = json!({
        "event_id": "before", "timestamp": now_ms() - 10_000, "event_type": "impression",
        "campaign_id": "C002", "country": "KR", "ad_format": "banner",
    });
    sandbox.produce("ad-events", [Record::json(&event)]);

    let (mut targets, mut running) = (BTreeMap::new(), Vec::new());
    for (name, service) in &services {
        let probe = service["healthcheck"]["test"].as_array().and_then(|test| test.last()?.as_str());
        if let Some(route) = probe.and_then(|url| url.strip_prefix("http://127.0.0.1:9464")) {
            let address = format!("127.0.0.1:{}", free_port());
            running.push((
                Process::spawn(&mut stand.command(service, &address)),
                format!("http://{address}{route}"),
            ));
            targets.insert(name.as_str(), address);
        }
    }
    for name in
        "generator collector transformer aggregator joiner detector clickhouse-sink exporter api".split(' ')
    {
        assert!(targets.contains_key(name), "{name} is not in the stack");
    }
    let prometheus = Prometheus::start(&sandbox, &targets);
    for (process, health_check) in &mut running {
        wait_for_eq(health_check, Ok::<_, String>(200), || {
            process.assert_running();
            http_get(health_check).map(|(status, _)| status)
        });
    }

    let instances: Vec<_> = targets.iter().map(|(name, address)| format!("{name}/{address}")).collect();
    wait_for_eq("every target to be up", instances, || {
        prometheus.labels("up{job='tidemark'} == 1", "instance")
    });
    wait_for("rows in each job that needs no closed window", || {
        let busy = prometheus.labels("tidemark_rows_in_total > 0", "job");
        let jobs = [
            "clean_events",
            "windowed_results",
            "campaign_results",
            "attributed_clicks",
            "store.ad_events_raw",
        ];
        jobs.iter().all(|job| busy.iter().any(|each| each == job)).then_some(()).ok_or(format!("{busy:?}"))
    });
    clickhouse.client(&sandbox.name).wait_for("SELECT sum(event_count) > 1 FROM ad_events_aggregated", "1");

    // A rule on a metric that no service reports would never fire.
    let rules = std::fs::read_to_string(sandbox.path("alerts.yml")).unwrap();
    let words = rules.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    for metric in words.filter(|word| word.starts_with("tidemark_")) {
        let (label, value) = if metric.starts_with("tidemark_listener_") {
            ("listener", "api")
        } else {
            ("job", "windowed_results")
        };
        tidemark_e2e::wait_until(metric, || prometheus.labels(metric, label).contains(&value.to_owned()));
    }

    for (mut process, _) in running {
        let log = process.terminate().assert_success().log;
        let stray = log.lines().find(|line| serde_json::from_str::<Value>(line).is_err());
        assert_eq!(stray, None, "a line of the log is not JSON");
    }
}
