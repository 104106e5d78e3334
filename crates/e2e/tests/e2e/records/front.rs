//! Stands in front of the real registry. It counts requests, asks for a login, and answers for GUIDs, which that
//! registry lacks: a GUID is taken for the schema's number.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use reqwest::blocking::Client;

/// `reader:s3cret-word`.
const LOGIN: &str = "authorization: Basic cmVhZGVyOnMzY3JldC13b3Jk";

pub struct Front {
    pub address: String,
    requests: Arc<AtomicUsize>,
}

impl Front {
    pub fn start() -> Self {
        let (listener, requests) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(AtomicUsize::new(0)));
        let (address, registry) = (listener.local_addr().unwrap().to_string(), tidemark_e2e::registry());
        let counter = Arc::clone(&requests);
        std::thread::spawn(move || {
            let client = Client::builder().no_proxy().build().unwrap();
            for connection in listener.incoming().flatten() {
                counter.fetch_add(1, Ordering::Relaxed);
                // A client that has gone needs no answer.
                let _ = answer(connection, &client, registry);
            }
        });
        Self { address, requests }
    }

    /// The `[registry]` of a pipeline that reaches this at `address`.
    pub fn section(address: &str) -> String {
        format!("registry = {{ url = 'http://{address}', user = 'reader', password = 's3cret-word' }}")
    }

    pub fn requests(&self) -> usize {
        self.requests.load(Ordering::Relaxed)
    }
}

fn answer(mut connection: TcpStream, client: &Client, registry: &str) -> Option<()> {
    let mut request = BufReader::new(&connection);
    let head =
        Vec::from_iter(request.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()));
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let (mut body, words) = (vec![0; length.unwrap_or(0)], Vec::from_iter(head.first()?.split(' ')));
    request.read_exact(&mut body).ok()?;
    let guid = words[1]
        .strip_prefix("/schemas/guids/")
        .and_then(|guid| u128::from_str_radix(&guid.replace('-', ""), 16).ok());
    let path = guid.map_or(words[1].to_owned(), |number| format!("/schemas/ids/{number}"));
    let (status, text) = if head.iter().any(|line| line == LOGIN) {
        let request = client.request(words[0].parse().ok()?, format!("{registry}{path}")).body(body);
        let answer = request.header("content-type", "application/json").send().ok()?;
        (answer.status().as_u16(), answer.text().ok()?)
    } else {
        (401, String::new())
    };
    write!(
        connection,
        "HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{text}",
        text.len()
    )
    .ok()
}
