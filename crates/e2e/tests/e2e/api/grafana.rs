//! Each query of the Grafana dashboard, on a real Prometheus that scrapes a working pipeline.

use std::process::Command;

use serde_json::Value;
use tidemark_e2e::{Process, Service, free_port, has_program, http_get, repository, sandbox, wait_for};

use super::{Ads, escape};

#[test]
fn every_grafana_panel_has_data() {
    if !has_program("prometheus", "prometheus") {
        return;
    }
    let mut ads = Ads::new(sandbox!(), "");
    let (dashboard, prometheus) =
        (format!("127.0.0.1:{}", free_port()), format!("127.0.0.1:{}", free_port()));
    let up = Service::spawn(ads.sandbox.tidemark("up", &ads.file).args(["--dashboard", &dashboard]));
    let scrape =
        format!("job_name: tidemark, honor_labels: true, static_configs: [targets: ['{}']]", up.address);
    ads.sandbox.write("prometheus.yml", format!("scrape_configs: [{{ scrape_interval: 1s, {scrape} }}]"));
    let mut command = Command::new("prometheus");
    command.args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=samples",
        "--web.listen-address",
        &prometheus,
    ]);
    let _prometheus = Process::spawn(command.current_dir(ads.sandbox.path("")));

    let read = |name| std::fs::read_to_string(repository("deploy/grafana").join(name)).unwrap();
    let definition: Value = serde_json::from_str(&read("dashboards/operations.json")).unwrap();
    let source = read("provisioning/datasources/prometheus.yml");
    let all_jobs = definition["templating"]["list"][0]["allValue"].as_str().unwrap();
    let panels = definition["panels"].as_array().unwrap();
    assert!(!panels.is_empty());
    for panel in panels {
        assert!(source.contains(&format!("uid: {}\n", panel["datasource"]["uid"].as_str().unwrap())));
        for target in panel["targets"].as_array().unwrap() {
            let query = target["expr"].as_str().unwrap().replace("$job", all_jobs);
            let query = query.replace("$__rate_interval", "1m").replace("$__range", "1h");
            let series = wait_for(&query, || {
                let (_, body) =
                    http_get(&format!("http://{prometheus}/api/v1/query?query={}", escape(&query)))?;
                let answer: Value = serde_json::from_str(&body).map_err(|_| body.clone())?;
                assert_ne!(answer["errorType"], "bad_data", "{query}: {body}");
                let mut series = answer["data"]["result"].as_array().into_iter().flatten();
                series.find(|series| series["value"][1] != "NaN").cloned().ok_or_else(|| {
                    // A rate needs something to have happened between two scrapes.
                    ads.send(&[ads.events[899]]);
                    let _ = http_get(&format!("http://{dashboard}/api/v1/alerts"));
                    body
                })
            });
            for label in target["legendFormat"].as_str().unwrap_or_default().split("{{").skip(1) {
                let label = label.split("}}").next().unwrap();
                assert!(series["metric"][label].is_string(), "{query} has no label `{label}`");
            }
        }
    }
}
