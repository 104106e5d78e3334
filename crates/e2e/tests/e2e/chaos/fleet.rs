//! The copies of each service, and a supervisor that restarts those that stop by themselves.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use tidemark_e2e::{Finished, PATIENCE, Process, Release, Sandbox};

use super::caches::{self, DISK_IS_FULL, LEAST_MEMORY};

pub const SERVICES: [&str; 5] = ["transformer", "aggregator", "joiner", "detector", "clickhouse-sink"];

struct Copy {
    service: &'static str,
    instance: String,
    process: Process,
    frozen: bool,
    /// It was sent SIGTERM, and is not to come back.
    leaving: bool,
    is_release: bool,
    has_little_memory: bool,
}

pub struct Fleet<'a> {
    sandbox: &'a Sandbox,
    /// For the copies that start from now on.
    pub file: PathBuf,
    /// With the file that it came with.
    release: Option<(&'a Release, PathBuf)>,
    /// The instances that start as the release.
    not_upgraded: BTreeSet<String>,
    /// Gets one log for each instance.
    logs: PathBuf,
    copies: Vec<Copy>,
    /// The services that have one copy, unless a fault adds another. Their read steps hand rows over in memory.
    pub alone: Vec<&'static str>,
    named: usize,
    /// How often a copy gave up with exit code 1, as a fenced one may.
    pub exits: usize,
    /// What no fault excuses, such as a panic.
    pub failures: Vec<String>,
}

impl<'a> Fleet<'a> {
    /// Two copies of each service but those that run `alone`, of `release` or else of this build.
    pub fn start(
        sandbox: &'a Sandbox,
        file: &Path,
        logs: &Path,
        services: &[&'static str],
        alone: Vec<&'static str>,
        release: Option<(&'a Release, PathBuf)>,
    ) -> Self {
        let _ = std::fs::remove_dir_all(logs);
        std::fs::create_dir_all(logs).unwrap();
        let (file, logs) = (file.to_owned(), logs.to_owned());
        let (not_upgraded, copies, failures) = Default::default();
        let doubled = Vec::from_iter(services.iter().copied().filter(|service| !alone.contains(service)));
        let mut fleet =
            Self { sandbox, file, release, not_upgraded, logs, copies, alone, named: 0, exits: 0, failures };
        for service in services.iter().chain(&doubled) {
            let instance = fleet.new_name(service);
            fleet.not_upgraded.insert(instance.clone());
            fleet.launch(service, instance);
        }
        fleet
    }

    /// One more copy, of this build.
    pub fn add(&mut self, service: &'static str) {
        let instance = self.new_name(service);
        self.launch(service, instance);
    }

    pub fn runs_the_release(&self) -> bool {
        self.copies.iter().any(|copy| copy.is_release)
    }

    /// Sends SIGTERM to one copy of the release, which comes back under its name as this build. Says whether
    /// it did, which it does not while another is on its way out.
    pub fn upgrade_one(&mut self, pick: usize) -> bool {
        let mut old = Vec::from_iter(self.copies.iter_mut().filter(|copy| copy.is_release && !copy.frozen));
        if old.is_empty() || old.iter().any(|copy| !self.not_upgraded.contains(&copy.instance)) {
            return false;
        }
        let copy = old.swap_remove(pick % old.len());
        copy.process.signal(libc::SIGTERM);
        self.not_upgraded.remove(&copy.instance)
    }

    /// Whether any copy, living or not, has logged `text`.
    pub fn has_logged(&self, text: &str) -> bool {
        let ended =
            std::fs::read_dir(&self.logs).unwrap().flat_map(|log| std::fs::read_to_string(log?.path()));
        ended.chain(self.copies.iter().map(|copy| copy.process.log())).any(|log| log.contains(text))
    }

    /// The newest few of each living copy, for a failure on a machine whose files cannot be seen.
    pub fn last_warnings(&self) -> Vec<String> {
        let of_copy = |copy: &Copy| {
            let log = copy.process.log();
            let warnings = log.lines().rev().filter(|line| line.contains("WARN")).take(3);
            Vec::from_iter(warnings.map(|line| format!("{}: {line}", copy.instance)))
        };
        self.copies.iter().rev().flat_map(of_copy).collect()
    }

    /// The instances of a service that are meant to stay.
    pub fn instances(&self, service: &str) -> Vec<String> {
        let staying = self.copies.iter().filter(|copy| copy.service == service && !copy.leaving);
        staying.map(|copy| copy.instance.clone()).collect()
    }

    pub fn is_frozen(&self, instance: &str) -> bool {
        self.copies.iter().any(|copy| copy.instance == instance && copy.frozen)
    }

    /// `kill -9`, and a new process under the same name.
    pub fn restart(&mut self, instance: &str) {
        let service = self.kill(instance);
        self.launch(service, instance.to_owned());
    }

    pub fn kill(&mut self, instance: &str) -> &'static str {
        let at = self.copies.iter().position(|copy| copy.instance == instance).unwrap();
        let mut copy = self.copies.remove(at);
        copy.process.kill();
        self.keep_log(&copy);
        copy.service
    }

    pub fn dismiss(&mut self, instance: &str) {
        self.freeze(instance, false);
        for copy in self.copies.iter_mut().filter(|copy| copy.instance == instance) {
            copy.leaving = true;
            copy.process.signal(libc::SIGTERM);
        }
    }

    pub fn freeze(&mut self, instance: &str, frozen: bool) {
        for copy in self.copies.iter_mut().filter(|copy| copy.instance == instance && copy.frozen != frozen) {
            copy.frozen = frozen;
            copy.process.signal(if frozen { libc::SIGSTOP } else { libc::SIGCONT });
        }
    }

    pub fn supervise(&mut self) {
        let ended: Vec<_> = self.copies.extract_if(.., |copy| copy.process.status().is_some()).collect();
        for mut copy in ended {
            let end = copy.process.finish();
            self.keep_log(&copy);
            let last_words = end.log.lines().last().unwrap_or_default();
            let report = format!("{} ended with code {:?}: {last_words}", copy.instance, end.code);
            let is_upgrading = copy.is_release && !self.not_upgraded.contains(&copy.instance);
            match end.code {
                _ if end.log.contains("panicked at") => self.failures.push(report),
                // No fault here shortens a partition.
                _ if last_words.contains("cut short") => self.failures.push(report),
                // SIGTERM can come before a new process is ready for it.
                Some(0) | None if copy.leaving || is_upgrading => {}
                Some(1) => {
                    println!("         {report}");
                    self.exits += 1;
                }
                _ => self.failures.push(report),
            }
            if !copy.leaving {
                self.launch(copy.service, copy.instance);
            }
        }
    }

    pub fn supervise_until(&mut self, what: &str, holds: impl Fn() -> bool) -> Result<(), String> {
        patiently(what, || {
            self.supervise();
            holds()
        })
    }

    /// Waits until each copy of a service has ended by itself, and restarts none.
    pub fn wait_for_the_end_of(&mut self, service: &str) -> Result<Vec<Finished>, String> {
        patiently(&format!("the {service} to stop"), || {
            self.copies.iter_mut().all(|copy| copy.service != service || copy.process.status().is_some())
        })?;
        let mut ended = Vec::from_iter(self.copies.extract_if(.., |copy| copy.service == service));
        ended.iter().for_each(|copy| self.keep_log(copy));
        Ok(ended.iter_mut().filter(|copy| !copy.leaving).map(|copy| copy.process.finish()).collect())
    }

    /// Stops every copy with SIGTERM, and waits for them.
    pub fn stop(&mut self) {
        for instance in SERVICES.map(|service| self.instances(service)).concat() {
            self.dismiss(&instance);
        }
        tidemark_e2e::wait_for_eq("every copy to stop", Vec::<String>::new(), || {
            self.supervise();
            self.copies.iter().map(|copy| copy.instance.clone()).collect::<Vec<_>>()
        });
    }

    pub fn cache(&self, instance: &str) -> PathBuf {
        self.sandbox.path(&format!("cache-{instance}"))
    }

    /// For when no copy of the release is left, which could not take over state that has spilled.
    pub fn restart_with_little_memory(&mut self) {
        self.release = None;
        let roomy =
            self.copies.iter().filter(|copy| !copy.has_little_memory && !copy.leaving && !copy.frozen);
        Vec::from_iter(roomy.map(|copy| copy.instance.clone()))
            .iter()
            .for_each(|instance| self.restart(instance));
    }

    pub fn check_caches_were_used(&mut self) {
        if self.failures.is_empty() && !self.has_logged("restored its state from the cache") {
            self.failures.push("no copy was restored from its cache".to_owned());
        }
    }

    pub fn fill_disk(&mut self, instance: &str) -> Result<(), String> {
        if !caches::can_make_a_small_disk() {
            let _ = writeln!(
                std::io::stderr(),
                "chaos: `unshare` may not mount a file system here, so no disk is filled"
            );
            return Ok(());
        }
        let service = self.kill(instance);
        let mut process = Process::spawn(&mut caches::on_a_small_disk(
            &self.command(service, instance, LEAST_MEMORY),
            &self.cache(instance),
        ));
        let stopped =
            self.supervise_until("a copy with a full disk to stop", || process.log().contains(DISK_IS_FULL));
        let end = stopped.map(|()| process.finish());
        self.append_log(instance, "on a small disk", &process);
        drop(process);
        self.launch(service, instance.to_owned());
        end.and_then(|end| match end.code {
            Some(1) if end.log.contains("Nothing is lost") => Ok(()),
            code => Err(format!("with a full disk, {instance} ended with code {code:?}")),
        })
    }

    pub fn launch(&mut self, service: &'static str, instance: String) {
        let process = Process::spawn(&mut self.command(service, &instance, caches::memory(service)));
        let (is_release, has_little_memory) =
            (self.release.is_some() && self.not_upgraded.contains(&instance), self.release.is_none());
        self.copies.push(Copy {
            service,
            instance,
            process,
            frozen: false,
            leaving: false,
            is_release,
            has_little_memory,
        });
    }

    fn command(&self, service: &str, instance: &str, memory: &str) -> Command {
        let release = self.release.as_ref().filter(|_| self.not_upgraded.contains(instance));
        let file = release.map_or_else(|| self.file_of(instance, memory), |(_, file)| file.clone());
        let mut command = self.sandbox.service_command(service, &file);
        command
            .args(["--instance", instance, "--listen", "127.0.0.1:0"])
            .env("TIDEMARK_STATE_DIRECTORY", self.cache(instance));
        match release {
            Some((release, _)) => release.in_place_of(&command),
            None => command,
        }
    }

    /// Every other copy fetches through librdkafka, so that each service meets the faults both ways.
    fn file_of(&self, instance: &str, memory: &str) -> PathBuf {
        let fetch =
            if instance.ends_with(['0', '2', '4', '6', '8']) { "kafka.fetch = 'librdkafka'" } else { "" };
        let memory =
            if self.release.is_none() { format!("state.memory = '{memory}'") } else { String::new() };
        let text = std::fs::read_to_string(&self.file).unwrap();
        self.sandbox.write(&format!("{instance}.toml"), format!("{fetch}\n{memory}\n{text}"))
    }

    fn new_name(&mut self, service: &str) -> String {
        self.named += 1;
        format!("{service}-{}", self.named)
    }

    fn keep_log(&self, copy: &Copy) {
        let build = if copy.is_release { "the release" } else { "this build" };
        self.append_log(&copy.instance, build, &copy.process);
    }

    fn append_log(&self, instance: &str, what: &str, process: &Process) {
        let path = self.logs.join(format!("{instance}.log"));
        let file = std::fs::File::options().create(true).append(true).open(path);
        let _ = file
            .and_then(|mut file| writeln!(file, "==== process {}, {what}\n{}", process.id(), process.log()));
    }
}

impl Drop for Fleet<'_> {
    fn drop(&mut self) {
        self.copies.iter().for_each(|copy| self.keep_log(copy));
    }
}

/// Like `wait_until`, but it fails only the seed, so that the seeds after it still run.
fn patiently(what: &str, mut holds: impl FnMut() -> bool) -> Result<(), String> {
    let start = Instant::now();
    while !holds() {
        if start.elapsed() > PATIENCE {
            return Err(format!("gave up waiting for {what}"));
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    Ok(())
}
