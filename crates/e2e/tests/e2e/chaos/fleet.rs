//! The copies of each service, and a supervisor that restarts those that stop by themselves.

use std::io::Write;
use std::path::{Path, PathBuf};

use tidemark_e2e::{Process, Sandbox};

pub const SERVICES: [&str; 5] = ["transformer", "aggregator", "joiner", "detector", "clickhouse-sink"];

struct Copy {
    service: &'static str,
    instance: String,
    process: Process,
    frozen: bool,
    /// It was sent SIGTERM, and is not to come back.
    leaving: bool,
}

pub struct Fleet<'a> {
    sandbox: &'a Sandbox,
    file: &'a Path,
    /// Gets one log for each instance.
    logs: PathBuf,
    copies: Vec<Copy>,
    named: usize,
    /// How often a copy gave up with exit code 1, as a fenced one may.
    pub exits: usize,
    /// Ends that no fault excuses, such as a panic.
    pub crashes: Vec<String>,
}

impl<'a> Fleet<'a> {
    /// Two copies of each service.
    pub fn start(sandbox: &'a Sandbox, file: &'a Path, logs: &Path) -> Self {
        let _ = std::fs::remove_dir_all(logs);
        std::fs::create_dir_all(logs).unwrap();
        let (logs, copies, crashes) = (logs.to_owned(), Vec::new(), Vec::new());
        let mut fleet = Self { sandbox, file, logs, copies, named: 0, exits: 0, crashes };
        for service in SERVICES.iter().chain(&SERVICES) {
            fleet.add(service);
        }
        fleet
    }

    pub fn add(&mut self, service: &'static str) -> String {
        self.named += 1;
        let instance = format!("{service}-{}", self.named);
        self.launch(service, instance.clone());
        instance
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
            match end.code {
                _ if end.log.contains("panicked at") => self.crashes.push(report),
                // SIGTERM can come before a new process is ready for it.
                Some(0) | None if copy.leaving => {}
                Some(1) => {
                    println!("         {report}");
                    self.exits += 1;
                }
                _ => self.crashes.push(report),
            }
            if !copy.leaving {
                self.launch(copy.service, copy.instance);
            }
        }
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

    fn launch(&mut self, service: &'static str, instance: String) {
        let mut command = self.sandbox.service_command(service, self.file);
        command.args(["--instance", &instance, "--listen", "127.0.0.1:0"]);
        let process = Process::spawn(&mut command);
        self.copies.push(Copy { service, instance, process, frozen: false, leaving: false });
    }

    fn keep_log(&self, copy: &Copy) {
        let path = self.logs.join(format!("{}.log", copy.instance));
        let file = std::fs::File::options().create(true).append(true).open(path);
        let _ = file.and_then(|mut file| {
            writeln!(file, "==== process {}\n{}", copy.process.id(), copy.process.log())
        });
    }
}

impl Drop for Fleet<'_> {
    fn drop(&mut self) {
        self.copies.iter().for_each(|copy| self.keep_log(copy));
    }
}
