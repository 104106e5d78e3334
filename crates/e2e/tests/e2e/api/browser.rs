//! Headless Chromium, driven over WebDriver.

use std::path::PathBuf;
use std::process::Command;

use reqwest::blocking::Client;
use serde_json::{Value, json};
use tempfile::TempDir;
use tidemark_e2e::{PATIENCE, Process, free_port, has_program, http_get, wait_for, wait_for_eq};

pub const TAB: &str = "\u{e004}";
pub const ENTER: &str = "\u{e007}";
pub const HOME: &str = "\u{e011}";

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
    --disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server --window-size=1400,1600";

pub struct Browser {
    http: Client,
    session: String,
    _driver: Process,
    folder: TempDir,
}

impl Browser {
    /// `None` if the test has to be skipped.
    pub fn start() -> Option<Self> {
        has_program("chromedriver", "chromium-driver").then_some(())?;
        let (port, folder) = (free_port(), TempDir::new().unwrap());
        let driver = Process::spawn(Command::new("chromedriver").arg(format!("--port={port}")));
        wait_for("chromedriver", || http_get(&format!("http://127.0.0.1:{port}/status")));

        let mut flags: Vec<_> = FLAGS.split_whitespace().map(str::to_owned).collect();
        flags.push(format!("--user-data-dir={}", folder.path().join("profile").display()));
        // SAFETY: `geteuid` only returns a number.
        if unsafe { libc::geteuid() } == 0 {
            flags.push("--no-sandbox".to_owned());
        }
        let options = json!({ "args": flags, "prefs": { "download.default_directory": folder.path() } });
        let wanted = json!({
            "goog:chromeOptions": options, "goog:loggingPrefs": { "browser": "SEVERE" },
            // So a script that got to call `alert` fails the next command.
            "unhandledPromptBehavior": "dismiss and notify",
        });
        let http = Client::builder().no_proxy().timeout(PATIENCE).build().unwrap();
        let mut browser =
            Self { http, session: format!("http://127.0.0.1:{port}/session"), _driver: driver, folder };
        let session = browser.call("", json!({ "capabilities": { "alwaysMatch": wanted } }));
        browser.session += &format!("/{}", session["sessionId"].as_str().unwrap());
        Some(browser)
    }

    fn try_call(&self, route: &str, body: Value) -> Result<Value, String> {
        let answer = self.http.post(format!("{}{route}", self.session)).json(&body).send().unwrap();
        let succeeded = answer.status().is_success();
        let value = answer.json::<Value>().unwrap()["value"].take();
        assert_ne!(value["error"], "unexpected alert open", "{value}");
        if succeeded { Ok(value) } else { Err(value["message"].to_string()) }
    }

    #[track_caller]
    fn call(&self, route: &str, body: Value) -> Value {
        self.try_call(route, body).unwrap_or_else(|error| panic!("{route}: {error}"))
    }

    pub fn open(&self, url: &str) {
        self.call("/url", json!({ "url": url }));
    }

    pub fn back(&self) {
        self.call("/back", json!({}));
    }

    pub fn reload(&self) {
        self.call("/refresh", json!({}));
    }

    pub fn eval(&self, expression: &str) -> Value {
        self.call("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// The text of each element that matches.
    pub fn texts(&self, selector: &str) -> Vec<String> {
        let texts =
            self.eval(&format!("[...document.querySelectorAll({selector:?})].map(it => it.textContent)"));
        serde_json::from_value(texts).unwrap()
    }

    #[track_caller]
    pub fn wait_for_texts(&self, selector: &str, expected: &[impl AsRef<str>]) {
        let expected: Vec<_> = expected.iter().map(AsRef::as_ref).collect();
        wait_for_eq(selector, expected, || self.texts(selector));
    }

    #[track_caller]
    pub fn wait_for_words(&self, selector: &str, words: &str) {
        wait_for(&format!("{words:?} in {selector}"), || {
            let texts = self.texts(selector);
            texts.iter().any(|text| text.contains(words)).then_some(()).ok_or(format!("{texts:?}"))
        });
    }

    /// Clicks with the pointer, on the first element that matches and has this text.
    #[track_caller]
    pub fn click(&self, selector: &str, text: &str) {
        let find = format!(
            "[...document.querySelectorAll({selector:?})].find(it => it.textContent.includes({text:?}))"
        );
        wait_for(&format!("{text:?} in {selector}"), || {
            let element = self.eval(&find);
            let id =
                element.as_object().and_then(|it| it.values().next()?.as_str()).ok_or("it is not there")?;
            self.try_call(&format!("/element/{id}/click"), json!({}))
        });
    }

    pub fn press(&self, keys: &str) {
        let press = |key| ["keyDown", "keyUp"].map(|action| json!({ "type": action, "value": key }));
        let actions: Vec<_> = keys.chars().flat_map(press).collect();
        self.call("/actions", json!({ "actions": [{ "type": "key", "id": "keys", "actions": actions }] }));
    }

    pub fn set_width(&self, width: u32) {
        let params = json!({ "width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false });
        self.call(
            "/goog/cdp/execute",
            json!({ "cmd": "Emulation.setDeviceMetricsOverride", "params": params }),
        );
    }

    pub fn downloads(&self) -> PathBuf {
        self.folder.path().to_owned()
    }

    /// Exceptions, breaches of the policy and failed requests, but for those that a server was not ready for.
    pub fn errors(&self) -> Vec<Value> {
        let all: Vec<Value> =
            serde_json::from_value(self.call("/se/log", json!({ "type": "browser" }))).unwrap();
        all.into_iter().filter(|entry| !entry["message"].to_string().contains("status of 503")).collect()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = self.http.delete(&self.session).send();
    }
}
