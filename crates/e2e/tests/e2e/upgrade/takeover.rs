//! One pipeline file, run by an earlier release and then by this build.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use tidemark_e2e::{Process, Release, Sandbox, Service, json_lines, repository, wait_for, wait_until};
use toml::Table;

use crate::outside::{Postgres, confined};

pub const PARTITIONS: i32 = 3;

pub struct Takeover<'a> {
    pub sandbox: &'a Sandbox,
    pub release: &'a Release,
    pub file: PathBuf,
    /// What `file` says.
    pub settings: Table,
    /// Where `POSTGRES_URL` leads.
    pub postgres: Option<Postgres>,
    running: Option<Service>,
    /// The release's `tidemark status` after the kill, by job.
    at_the_kill: BTreeMap<String, Value>,
}

impl<'a> Takeover<'a> {
    /// Writes the release's own file with the sandbox's names, and creates its input topics.
    pub fn new(sandbox: &'a Sandbox, release: &'a Release, name: &str) -> Self {
        Self::with_changes(sandbox, release, name, "")
    }

    pub fn with_changes(sandbox: &'a Sandbox, release: &'a Release, name: &str, changes: &str) -> Self {
        for table in fs::read_dir(&release.pipelines).unwrap().map(|entry| entry.unwrap()) {
            if table.path().extension().is_some_and(|ending| ending == "csv") {
                sandbox.write(table.file_name().to_str().unwrap(), fs::read(table.path()).unwrap());
            }
        }
        let text = fs::read_to_string(release.pipelines.join(name)).unwrap();
        let file = sandbox.pipeline_with(&text, &(never_idle(&text) + changes));
        let settings: Table = fs::read_to_string(&file).unwrap().parse().unwrap();
        for stream in settings["stream"].as_table().unwrap().values() {
            sandbox.kafka.create_topic(stream["topic"].as_str().unwrap(), PARTITIONS, &[]);
        }
        Self { sandbox, release, file, settings, postgres: None, running: None, at_the_kill: BTreeMap::new() }
    }

    /// This build's own file of that name, with the sandbox's names.
    pub fn newest_file(&self, name: &str) -> PathBuf {
        let text = fs::read_to_string(repository("pipelines").join(name)).unwrap();
        self.sandbox.pipeline_with(&text, &never_idle(&text))
    }

    pub fn start_release(&mut self) {
        self.running = Some(Service::spawn(&mut self.release.in_place_of(&self.tidemark("up"))));
    }

    /// Waits until every job of the release has committed rows and has none left, each store and export too.
    pub fn wait_for_every_job(&mut self) {
        wait_for("every job of the release to work off its input", || {
            let waiting = self.rows_read().into_iter().find(|(_, rows)| *rows == 0);
            waiting.map_or(Ok(()), |(job, _)| Err(format!("{job} has no rows")))?;
            let is_behind = |job: &Value| job["lag"] != 0 || job["merge_lag"] != 0;
            self.status_by_release().into_values().find(is_behind).map_or(Ok(()), |job| Err(job.to_string()))
        });
    }

    /// Sends more input, and kills the release with SIGKILL as soon as it has committed some of that.
    /// Each job of `holding_state` must then have open windows, keys, waiting rows or models in Kafka.
    pub fn kill_while_reading(&mut self, holding_state: &[&str], send: impl FnOnce(&Self)) {
        let before = self.rows_read();
        send(self);
        wait_until("the release to read on", || self.rows_read() != before);
        self.running.take().unwrap().kill();

        self.at_the_kill = self.status_by_release();
        for job in holding_state {
            let status = &self.at_the_kill[*job];
            assert!(status["state_rows"].as_u64() > Some(0), "the release left no state: {status}");
        }
    }

    pub fn run_release_to_the_end(&self) {
        Process::run(self.release.in_place_of(&self.tidemark("up")).arg("--until-end")).assert_success();
    }

    /// Has this build work off all the input, and gives what it printed.
    pub fn finish(&self) -> String {
        let console = Process::run(self.tidemark("up").arg("--until-end")).assert_success().stdout;
        for (job, status) in status(&mut self.tidemark("status")) {
            let [then, now] = [&self.at_the_kill[&job], &status].map(|it| it["rows_in"].as_u64().unwrap());
            assert!(0 < then && then < now, "{job} was not half-way: {then} rows at the kill, of {now}");
        }
        console
    }

    fn tidemark(&self, subcommand: &str) -> Command {
        let mut command = confined(self.sandbox.tidemark(subcommand, &self.file));
        command.envs(self.postgres.as_ref().map(|server| ("POSTGRES_URL", server.url())));
        command
    }

    fn status_by_release(&self) -> BTreeMap<String, Value> {
        status(&mut self.release.in_place_of(&self.tidemark("status")))
    }

    /// How many rows each job of the running release has committed.
    fn rows_read(&mut self) -> BTreeMap<String, u64> {
        let running = self.running.as_mut().unwrap();
        running.wait_ready();
        let progress: Value = running.get("/progress").1.parse().unwrap();
        let jobs = progress["jobs"].as_array().unwrap();
        jobs.iter().map(|job| (name(job), job["rows_in"].as_u64().unwrap())).collect()
    }
}

/// The events are old and come in bursts, so a pause in the test must not make them late.
fn never_idle(text: &str) -> String {
    let shipped: Table = text.parse().unwrap();
    let line = |stream| format!("stream.{stream}.idle = '1h'\n");
    shipped["stream"].as_table().unwrap().keys().map(line).collect()
}

fn name(job: &Value) -> String {
    job["job"].as_str().unwrap().to_owned()
}

fn status(command: &mut Command) -> BTreeMap<String, Value> {
    let jobs = json_lines(&Process::run(command.arg("--json")).assert_success().stdout);
    jobs.into_iter().map(|job| (name(&job), job)).collect()
}
