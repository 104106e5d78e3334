//! The bundle in `deploy/superset`, in a real Superset.

use std::process::Command;

use tidemark_e2e::{Process, free_port, http_get, repository, sandbox};

use super::browser::{Browser, ENTER, TAB};
use super::{Ads, HOSTILE};

#[test]
#[ignore = "needs Superset on PATH; `make superset` installs it"]
fn superset_imports_the_bundle_and_its_charts_equal_a_recount() {
    let watch = "{ from = 'campaign_results', metric = 'impressions', method = 'threshold', above = 40 }";
    let ads = Ads::new(sandbox!(), &format!("detect.anomaly_alerts.watch = [{watch}]"));
    ads.sandbox.up_until_end(&ads.file);
    let address = format!("127.0.0.1:{}", free_port());
    let server = ads.sandbox.clickhouse.url.replace("http://", "clickhousedb://default@");
    let mut superset = Process::spawn(
        Command::new(repository("deploy/superset/start.sh"))
            .env("SUPERSET_HOME", ads.sandbox.path("superset"))
            .env("SUPERSET_PASSWORD", "secret")
            .env("SUPERSET_LISTEN", &address)
            .env("CLICKHOUSE_URI", format!("{server}/{}", ads.sandbox.name)),
    );
    // Its first start takes minutes, which is more than any other wait allows.
    while http_get(&format!("http://{address}/health")).is_err() {
        superset.assert_running();
        std::thread::sleep(std::time::Duration::from_secs(1));
    }

    let browser = Browser::start().expect("a browser");
    browser.open(&format!("http://{address}/login/?next=/superset/dashboard/tidemark-ads/"));
    browser.click("#username", "");
    browser.press(&format!("admin{TAB}secret{ENTER}"));
    browser.wait_for_texts(".header-line", &ads.recount(|_| true).spelled());
    let groups = [
        ("US", ads.recount(|event| event.country == "US")),
        ("rewarded_video", ads.recount(|event| event.format == "rewarded_video")),
        (HOSTILE[1], ads.recount(|event| event.campaign == HOSTILE[1])),
    ];
    for (name, recount) in groups {
        browser.wait_for_words("tbody tr", &format!("{name}{}", recount.spelled().concat()));
    }
    browser.wait_for_words("tbody tr", "C1impressions");
    browser.wait_for_texts(".echarts_timeseries_line canvas", &[""]);
    superset.terminate().assert_success();
}
