"""ClickHouse's HTTP interface in front of its embedded engine, which cannot listen on a port itself.

Usage: serve.py SETTINGS.json, with `port`, `data`, `users` and `certificate`.
"""

from __future__ import annotations

import base64
import hmac
import json
import os
import signal
import socket
import ssl
import sys
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import wire
from engine import Engine
from errors import ServerError, error

DRAIN_SECONDS = 10


class Server(ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 256

    def __init__(self, settings: dict[str, Any]) -> None:
        self.engine = Engine(settings["data"])
        self.users: dict[str, str] = settings["users"]
        self.activity = threading.Condition()
        self.active = 0
        self.stopping = False
        super().__init__(("127.0.0.1", settings["port"]), Handler)
        if settings["certificate"]:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(settings["certificate"])
            # The handshake waits for the connection's own thread, so a slow one holds up no other.
            self.socket = context.wrap_socket(self.socket, server_side=True, do_handshake_on_connect=False)

    def handle_error(self, request: socket.socket | tuple[bytes, socket.socket], client_address: Any) -> None:
        # A client that hangs up, or distrusts the certificate, is no fault of the server.
        if not isinstance(sys.exc_info()[1], OSError):
            super().handle_error(request, client_address)

    @contextmanager
    def statement(self) -> Iterator[None]:
        """Keeps the engine open while a statement runs."""
        with self.activity:
            if self.stopping:
                raise ConnectionAbortedError("the server is stopping")
            self.active += 1
        try:
            yield
        finally:
            with self.activity:
                self.active -= 1
                self.activity.notify_all()

    def drain(self) -> None:
        """Takes no more statements, and closes the engine once the running ones have ended."""
        with self.activity:
            self.stopping = True
            if self.activity.wait_for(lambda: self.active == 0, DRAIN_SECONDS):
                self.engine.close()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Server

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        body = wire.read_body(self.rfile, self.headers)
        if url.path == "/ping" or (url.path == "/" and not url.query and self.command != "POST"):
            self.reply(HTTPStatus.OK, b"Ok.\n", {})
        elif url.path not in ("/", "/query"):
            self.reply(HTTPStatus.NOT_FOUND, f"There is no handle {url.path}\n".encode(), {})
        else:
            try:
                with self.server.statement():
                    self.run(dict(parse_qsl(url.query, keep_blank_values=True)), body)
            except ServerError as failure:
                headers = {"X-ClickHouse-Exception-Code": str(failure.code)}
                self.reply(failure.status, f"{failure.text}\n".encode(), headers)

    do_POST = do_HEAD = do_GET

    def run(self, parameters: dict[str, str], body: bytes) -> None:
        self.authenticate(parameters)
        body = wire.decode(body, self.headers.get("Content-Encoding", ""))
        if self.headers.get_content_type() == "multipart/form-data":
            parameters, body = parameters | wire.form_fields(body, self.headers.get_boundary("")), b""
        elif parameters.get("decompress") == "1":
            body = wire.unpack_blocks(body)
        for header, name in (
            ("X-ClickHouse-Database", "database"),
            ("X-ClickHouse-Format", "default_format"),
        ):
            if header in self.headers:
                parameters.setdefault(name, self.headers[header])
        text = parameters["query"].encode() + b"\n" + body if "query" in parameters else body
        answer = self.server.engine.execute(text, parameters, read_only=self.command != "POST")

        headers = {
            "X-ClickHouse-Query-Id": str(uuid.uuid4()),
            "X-ClickHouse-Timezone": self.server.engine.timezone,
            "X-ClickHouse-Summary": json.dumps({name: str(count) for name, count in answer.summary.items()}),
        }
        body = wire.pack_blocks(answer.body) if parameters.get("compress") == "1" else answer.body
        encoding = wire.choose_encoding(self.headers.get("Accept-Encoding", ""))
        if encoding and body and parameters.get("enable_http_compression") != "0":
            headers["Content-Encoding"] = encoding
            body = wire.ENCODINGS[encoding][0](body)
        self.reply(HTTPStatus.OK, body, headers)

    def credentials(self, parameters: dict[str, str]) -> tuple[str, str]:
        if "X-ClickHouse-User" in self.headers or "X-ClickHouse-Key" in self.headers:
            # Python reads headers as Latin-1; clients write UTF-8.
            key = self.headers.get("X-ClickHouse-Key", "").encode("latin-1").decode(errors="replace")
            return self.headers.get("X-ClickHouse-User") or "default", key
        scheme, _, encoded = self.headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "basic":
            return parameters.get("user") or "default", parameters.get("password", "")
        try:
            user, _, password = base64.b64decode(encoded).decode().partition(":")
        except ValueError as cause:
            raise error("AUTHENTICATION_FAILED", "Invalid authentication: not Base64") from cause
        return user or "default", password

    def authenticate(self, parameters: dict[str, str]) -> None:
        user, password = self.credentials(parameters)
        wanted = self.server.users.get(user)
        if wanted is None or not hmac.compare_digest(wanted.encode(), password.encode()):
            name = "REQUIRED_PASSWORD" if (user, password) == ("default", "") else "AUTHENTICATION_FAILED"
            why = "password is incorrect, or there is no user with such name"
            raise error(name, f"{user}: Authentication failed: {why}")

    def reply(self, status: HTTPStatus, body: bytes, headers: dict[str, str]) -> None:
        self.send_response(status)
        for name, value in {**headers, "Content-Length": str(len(body))}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Keeps requests out of the log: a URL may hold a password."""


def main() -> None:
    server = Server(json.loads(Path(sys.argv[1]).read_text()))
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: threading.Thread(target=server.shutdown).start())
    server.serve_forever(poll_interval=0.2)
    server.server_close()
    server.drain()
    # Idle connections still hold threads, which an orderly exit of the interpreter could trip over.
    os._exit(0)


if __name__ == "__main__":
    main()
