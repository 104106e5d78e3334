//! The answer of a full HTTP listener.

use std::io::Read;

use socket2::SockRef;
use tokio::net::TcpStream;

/// Answers a connection that has no slot, without waiting for its client.
pub(super) fn refuse(stream: &TcpStream) {
    const BODY: &str = r#"{"error":"all of the server's connections are busy; try again"}"#;
    let answer = format!(
        "HTTP/1.1 503 Service Unavailable\r\nretry-after: 1\r\nconnection: close\r\n\
         content-type: application/json\r\ncontent-length: {}\r\n\r\n{BODY}",
        BODY.len()
    );
    let socket = SockRef::from(stream);
    // Takes what has arrived, for the reason that `drain` does.
    let _ = std::io::copy(&mut Read::take(&*socket, 1 << 20), &mut std::io::sink());
    let _ = socket.send(answer.as_bytes());
}
