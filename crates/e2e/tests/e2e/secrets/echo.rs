//! Servers that refuse each request, and repeat all that it held.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

pub struct Echo {
    /// `127.0.0.1:PORT`.
    pub address: String,
    heard: Arc<Mutex<String>>,
}

impl Echo {
    /// Stands for a webhook, S3, or a proxy. The path of a request may name the status, as in `/status422/`.
    pub fn http() -> Self {
        Self::start(answer_http)
    }

    /// Asks for the password in clear text.
    pub fn postgres() -> Self {
        Self::start(answer_postgres)
    }

    fn start(answer: fn(&TcpStream) -> Option<String>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let echo = Self { address: listener.local_addr().unwrap().to_string(), heard: Arc::default() };
        let heard = Arc::clone(&echo.heard);
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let heard = Arc::clone(&heard);
                std::thread::spawn(move || answer(&socket).map(|text| heard.lock().unwrap().push_str(&text)));
            }
        });
        echo
    }

    /// All that it has repeated.
    pub fn heard(&self) -> String {
        self.heard.lock().unwrap().clone()
    }
}

/// The credentials come first, so that they are in the part of the answer that a message quotes.
fn answer_http(mut socket: &TcpStream) -> Option<String> {
    let (mut reader, mut head) = (BufReader::new(socket), String::new());
    while reader.read_line(&mut head).ok()? > 2 {}
    let headers = || head.lines().filter_map(|line| line.split_once(": "));
    let length = headers().find(|(name, _)| name.eq_ignore_ascii_case("content-length"));
    let length = length.map_or(0, |(_, length)| length.parse().unwrap());
    std::io::copy(&mut reader.take(length), &mut std::io::sink()).ok()?;

    let mut said = vec!["echo".to_owned()];
    for (_, value) in headers()
        .filter(|(name, _)| ["auth", "key", "token"].iter().any(|it| name.to_lowercase().contains(it)))
    {
        let login = value.strip_prefix("Basic ").and_then(|login| STANDARD.decode(login).ok());
        said.extend(login.map(|login| String::from_utf8_lossy(&login).into_owned()));
        said.push(value.split(',').next()?.to_owned());
        if value.contains(['"', '/']) && !value.starts_with("AWS4") {
            said.push(serde_json::to_string(value).unwrap().replace('/', r"\/"));
        }
    }
    let target = head.split(' ').nth(1)?;
    said.extend(target.rsplit(['/', '?', '=']).take(3).map(str::to_owned));
    said.push(head.clone());
    let status = target.split_once("/status").map_or("503", |(_, rest)| &rest[..3]);
    let body = said.join(" ");
    write!(
        socket,
        "HTTP/1.1 {status} No\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
    .ok()?;
    Some(body)
}

fn answer_postgres(mut socket: &TcpStream) -> Option<String> {
    let read = move |skipped: usize| {
        let (mut socket, mut head) = (socket, vec![0; skipped + 4]);
        socket.read_exact(&mut head).ok()?;
        let mut body = vec![0; u32::from_be_bytes(head[skipped..].try_into().unwrap()) as usize - 4];
        socket.read_exact(&mut body).ok().map(|()| body)
    };
    // A request for TLS comes before the start-up message.
    if read(0)?.len() == 4 {
        socket.write_all(b"N").ok()?;
        read(0)?;
    }
    socket.write_all(b"R\0\0\0\x08\0\0\0\x03").ok()?;
    let said = format!("echo {}", String::from_utf8_lossy(&read(1)?).trim_end_matches('\0'));
    // 57P03 is a server that is still starting, so the client keeps trying.
    let fields = format!("SFATAL\0C57P03\0M{said}\0\0");
    socket
        .write_all(&[b"E", &(fields.len() as u32 + 4).to_be_bytes()[..], fields.as_bytes()].concat())
        .ok()?;
    Some(said)
}
