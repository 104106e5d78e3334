//! Other people's readers, writers and servers, at the far end of a collector or an export. All are on loopback.

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use reqwest::Method;
use serde_json::Value;
use tempfile::TempDir;
use tidemark_e2e::{
    PATIENCE, Process, free_port, has_program, http_get, json_lines, repository, skip, wait_for,
};

const HERE: &str = "crates/e2e/tests/e2e/outside";

/// No AWS setting of the developer's, no proxy and no search for credentials may send a request anywhere else.
pub fn confined(mut command: Command) -> Command {
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("AWS_")) {
        command.env_remove(name);
    }
    // The first is for boto3, the second for object_store.
    command.env("AWS_EC2_METADATA_DISABLED", "true");
    command.env("AWS_METADATA_ENDPOINT", format!("http://127.0.0.1:{}", free_port()));
    command.env("NO_PROXY", "127.0.0.1").env("no_proxy", "127.0.0.1");
    command
}

/// The `bin` folder of a Python that has these packages. `None` if the test has to be skipped.
pub fn python_environment(name: &str, requirements: &Path) -> Option<PathBuf> {
    let mut fetch = Command::new("python3");
    let done =
        fetch.arg(repository("deploy/local/fetch.py")).arg(name).arg(requirements).output().expect("python3");
    if !done.status.success() {
        skip(&String::from_utf8_lossy(&done.stderr));
        return None;
    }
    Some(String::from_utf8_lossy(&done.stdout).trim().into())
}

/// pyarrow, deltalake and moto.
pub struct Python {
    bin: PathBuf,
}

impl Python {
    pub fn fetch() -> Option<Self> {
        Some(Self { bin: python_environment("readers", &repository(HERE).join("requirements.txt"))? })
    }

    /// An action of `readers.py`, and the rows that it prints.
    #[track_caller]
    pub fn run(&self, action: &str, place: impl AsRef<Path>) -> Vec<Value> {
        let mut python = confined(Command::new(self.bin.join("python")));
        python.arg(repository(HERE).join("readers.py")).arg(action).arg(place.as_ref());
        json_lines(&Process::run(&mut python).assert_success().stdout)
    }

    /// An S3 server with the bucket `lake`, and its address.
    pub fn s3(&self) -> (Process, String) {
        let port = free_port().to_string();
        let mut moto = confined(Command::new(self.bin.join("moto_server")));
        let (server, url) =
            (Process::spawn(moto.args(["-H", "127.0.0.1", "-p", &port])), format!("http://127.0.0.1:{port}"));
        wait_for("the S3 server", || http_get(&url));
        assert_eq!(s3_request(Method::PUT, &format!("{url}/lake"), Vec::new()).0, 200);
        (server, url)
    }
}

/// The status and the answer. moto checks no signature, but takes a request with none for a stranger's.
pub fn s3_request(method: Method, url: &str, body: Vec<u8>) -> (u16, String) {
    let client = reqwest::blocking::Client::builder().no_proxy().timeout(PATIENCE).build().unwrap();
    let signature = "AWS4-HMAC-SHA256 Credential=test/20250420/us-east-1/s3/aws4_request, SignedHeaders=host, Signature=0";
    let answer = client.request(method, url).header("authorization", signature).body(body).send().unwrap();
    (answer.status().as_u16(), answer.text().unwrap())
}

/// A job's `s3` setting for the server of [`Python::s3`].
pub fn s3_setting(url: &str) -> String {
    format!("s3 = {{ endpoint = '{url}', access_key_id = 'test', secret_access_key = 'test' }}")
}

/// Has a password, and TLS with a self-signed certificate as Debian sets it up.
pub struct Postgres {
    server: Process,
    folder: TempDir,
    pub port: u16,
}

impl Postgres {
    pub const PASSWORD: &str = "hunter2";

    pub fn start() -> Option<Self> {
        let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let debian = versions
            .map(|version| version.path().join("bin"))
            .filter(|bin| bin.join("initdb").exists())
            .max();
        let bin = debian.or_else(|| has_program("initdb", "postgresql").then(PathBuf::new))?;
        let (folder, port) = (TempDir::with_prefix("tidemark-postgres-").unwrap(), free_port());
        std::fs::write(folder.path().join("password"), Self::PASSWORD).unwrap();
        // The server refuses to run as root.
        let nobody = (folder.path().metadata().unwrap().uid() == 0).then_some(65534);
        std::os::unix::fs::chown(&folder, nobody, nobody).unwrap();
        let command = |program: PathBuf, arguments: &str| {
            let mut command = Command::new(program);
            command.args(arguments.split_whitespace()).current_dir(&folder);
            if let Some(id) = nobody {
                command.uid(id).gid(id);
            }
            command
        };
        let initdb = "-D data -U tidemark -A scram-sha-256 --pwfile password -E UTF8 --no-locale --no-sync";
        let certify = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1 \
                       -keyout data/server.key -out data/server.crt";
        Process::run(&mut command(bin.join("initdb"), initdb)).assert_success();
        Process::run(&mut command("openssl".into(), certify)).assert_success();
        let serve = format!(
            "-D data -h 127.0.0.1 -p {port} -c unix_socket_directories= -c fsync=off -c ssl=on -c wal_level=logical"
        );
        let mut server = Process::spawn(&mut command(bin.join("postgres"), &serve));
        server.wait_for_log("ready to accept connections");
        Some(Self { server, folder, port })
    }

    pub fn url_at(port: u16) -> String {
        format!("postgres://tidemark:{}@127.0.0.1:{port}/postgres", Self::PASSWORD)
    }

    pub fn url(&self) -> String {
        Self::url_at(self.port)
    }

    pub fn certificate(&self) -> PathBuf {
        self.folder.path().join("data/server.crt")
    }

    /// What psql prints.
    #[track_caller]
    pub fn query(&self, sql: &str) -> String {
        let mut psql = Command::new("psql");
        psql.args([&self.url(), "-XqAt", "-c", sql]).env("PGTZ", "UTC").env("PGCLIENTENCODING", "UTF8");
        Process::run(&mut psql).assert_success().stdout.trim().to_owned()
    }

    /// A table of events, spelled as Python would.
    pub fn events(&self, table: &str) -> Vec<Value> {
        json_lines(&self.query(&format!(
            "SELECT to_jsonb(r) FROM (SELECT n, to_char(at, 'YYYY-MM-DD HH24:MI:SS.US+00:00') AS at, price::text, note,
             ratio, paid, tags::text, at::date AS date FROM {table}) AS r"
        )))
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // A killed server would leave its shared memory behind.
        self.server.signal(libc::SIGINT);
        self.server.finish();
    }
}

/// With clustering off, and its address.
pub fn alertmanager(folder: &Path) -> Option<(Process, String)> {
    has_program("prometheus-alertmanager", "prometheus-alertmanager").then_some(())?;
    std::fs::write(folder.join("am.yml"), "route: { receiver: nobody }\nreceivers: [{ name: nobody }]")
        .unwrap();
    let address = format!("127.0.0.1:{}", free_port());
    let mut command = Command::new("prometheus-alertmanager");
    command.args(["--config.file=am.yml", "--storage.path=am", "--cluster.listen-address="]);
    let server = Process::spawn(command.arg(format!("--web.listen-address={address}")).current_dir(folder));
    wait_for("Alertmanager", || http_get(&format!("http://{address}/-/ready")));
    Some((server, format!("http://{address}")))
}
