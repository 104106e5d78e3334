//! What every port does about clients that are silent, slow, refused or at the wrong port.

mod crowds;
mod posts;
mod queries;
mod sockets;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;

use tidemark_e2e::{PATIENCE, Sandbox, wait_for};

const DROPPED: &str = "tidemark_listener_dropped_connections_total";
const REQUESTS: &str = "tidemark_listener_requests_total";

fn pipeline(sandbox: &Sandbox, sections: &str) -> PathBuf {
    sandbox.pipeline(&format!("kafka.partitions = 1\n[stream.events]\nfields = {{ n = 'int' }}\n{sections}"))
}

/// The `n` of each record in the topic, sorted. Anything else in the topic fails the test.
fn numbers(sandbox: &Sandbox) -> Vec<i64> {
    let mut numbers: Vec<_> =
        sandbox.read_json("events").iter().map(|event| event["n"].as_i64().unwrap()).collect();
    numbers.sort_unstable();
    numbers
}

/// A client of a port on loopback that sends exactly the bytes it is given.
struct Client(BufReader<TcpStream>);

impl Client {
    /// Waits until the port listens.
    fn connect(port: u16) -> Self {
        let stream = wait_for("the port", || {
            TcpStream::connect(("127.0.0.1", port)).map_err(|error| error.to_string())
        });
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    #[track_caller]
    fn sending(port: u16, bytes: impl AsRef<[u8]>) -> Self {
        let mut client = Self::connect(port);
        client.send(bytes);
        client
    }

    #[track_caller]
    fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).expect("the server takes all that is sent");
    }

    /// The status and body of the next answer.
    #[track_caller]
    fn answer(&mut self) -> (u16, String) {
        let lines = (&mut self.0).lines().map(|line| line.expect("an answer"));
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        let status = head.first().expect("an answer before the close").split(' ').nth(1).unwrap();
        let length = head.iter().find_map(|line| line.strip_prefix("content-length: "));
        let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
        self.0.read_exact(&mut body).unwrap();
        (status.parse().unwrap(), String::from_utf8(body).unwrap())
    }

    #[track_caller]
    fn assert_closed(&mut self) {
        let read = self.0.read(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(read, Ok(0) | Err(std::io::ErrorKind::ConnectionReset)), "{read:?}");
    }
}

fn get(route: &str) -> String {
    format!("GET {route} HTTP/1.1\r\nhost: test\r\n\r\n")
}

/// The header of a post, with more header lines that each end in `\r\n`.
fn post_header(length: usize, more: &str) -> String {
    format!("POST / HTTP/1.1\r\nhost: test\r\ncontent-length: {length}\r\n{more}\r\n")
}

#[track_caller]
fn post(port: u16, body: &str) -> (u16, String) {
    Client::sending(port, post_header(body.len(), "") + body).answer()
}

fn event(n: i64) -> String {
    format!("{{\"n\":{n}}}\n")
}
