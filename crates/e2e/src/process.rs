//! Child processes that show their log when a test fails, and never outlive it.

use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};

use tempfile::NamedTempFile;

use crate::wait_for;

const LOG_LINES_SHOWN: usize = 60;

/// A binary of this workspace, such as `tidemark-aggregator`, from the build that this test is part of.
///
/// `TIDEMARK_TEST_BINARIES` names the folder of another build, to see a new test fail on an old release.
pub fn binary(name: &str) -> PathBuf {
    let test = std::env::current_exe().expect("the test's own path");
    let own = test.ancestors().nth(2).expect("target/PROFILE/deps/TEST").to_owned();
    let path = std::env::var_os("TIDEMARK_TEST_BINARIES").map_or(own, PathBuf::from).join(name);
    assert!(path.is_file(), "{} is not built: run `make test`, or `cargo build` first", path.display());
    path
}

/// A call of [`binary`] that no `TIDEMARK_` variable of the developer's shell can redirect.
pub fn command(name: &str) -> Command {
    let mut command = Command::new(binary(name));
    for (key, _) in std::env::vars_os().filter(|(key, _)| key.to_string_lossy().starts_with("TIDEMARK_")) {
        command.env_remove(key);
    }
    command.env("NO_COLOR", "1").stdin(Stdio::null());
    command
}

pub struct Process {
    label: String,
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().expect("a file for the output"));
        let words = std::iter::once(command.get_program()).chain(command.get_args());
        let label = words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");
        command.stdout(stdout.reopen().expect("stdout")).stderr(stderr.reopen().expect("stderr"));
        let child = command.spawn().unwrap_or_else(|error| panic!("cannot start {label}: {error}"));
        Self { label, child, stdout, stderr }
    }

    /// Runs a command to its end.
    #[track_caller]
    pub fn run(command: &mut Command) -> Finished {
        Self::spawn(command).finish()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn stdout(&self) -> String {
        text_of(&self.stdout)
    }

    /// What it has written to standard error so far.
    pub fn log(&self) -> String {
        text_of(&self.stderr)
    }

    /// How it ended, if it has.
    pub fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("the child's status")
    }

    #[track_caller]
    pub fn assert_running(&mut self) {
        if let Some(status) = self.status() {
            panic!("{} has ended ({status})", self.label);
        }
    }

    #[track_caller]
    pub fn wait_for_log(&mut self, text: &str) {
        crate::wait_until(&format!("{text:?} in the log of {}", self.label), || {
            let ended = self.status().is_some();
            let found = self.log().contains(text);
            assert!(found || !ended, "{} ended with no {text:?} in its log", self.label);
            found
        });
    }

    /// Sends a signal such as `libc::SIGSTOP`, unless the process has ended.
    pub fn signal(&mut self, signal: i32) {
        if self.status().is_none() {
            // SAFETY: `kill` touches no memory, and the id of a child not yet waited for is still its own.
            unsafe { libc::kill(self.child.id() as libc::pid_t, signal) };
        }
    }

    /// `kill -9`, returning once the process is gone.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Asks for a clean stop with SIGTERM, and waits for it.
    #[track_caller]
    pub fn terminate(&mut self) -> Finished {
        self.signal(libc::SIGTERM);
        self.finish()
    }

    /// Waits for it to end by itself.
    #[track_caller]
    pub fn finish(&mut self) -> Finished {
        let what = format!("the end of {}", self.label);
        let status = wait_for(&what, || self.status().ok_or_else(|| "it is still running".to_owned()));
        Finished { label: self.label.clone(), code: status.code(), stdout: self.stdout(), log: self.log() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("---- log of {} ----\n{}", self.label, tail(&self.log()));
        }
    }
}

/// What a process left behind.
#[derive(Debug)]
pub struct Finished {
    label: String,
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    /// Standard error.
    pub log: String,
}

impl Finished {
    #[track_caller]
    pub fn assert_code(self, code: i32) -> Self {
        assert_eq!(
            self.code,
            Some(code),
            "exit code of {}, whose log ends:\n{}",
            self.label,
            tail(&self.log)
        );
        self
    }

    #[track_caller]
    pub fn assert_success(self) -> Self {
        self.assert_code(0)
    }

    #[track_caller]
    pub fn assert_logged(self, text: &str) -> Self {
        assert!(self.log.contains(text), "no {text:?} in the log of {}:\n{}", self.label, tail(&self.log));
        self
    }
}

fn text_of(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&std::fs::read(file.path()).unwrap_or_default()).into_owned()
}

fn tail(log: &str) -> String {
    let lines: Vec<&str> = log.lines().collect();
    lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n")
}
