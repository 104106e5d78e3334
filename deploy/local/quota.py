"""Sets a client's quota with one request. Kafka's own tool is a JVM, which times out on a busy machine."""

from __future__ import annotations

import socket
import struct
import time

from daemon import HOST
from fetch import Failure

ALTER_CLIENT_QUOTAS = 49
PATIENCE_SECONDS = 120


def text(value: str) -> bytes:
    return struct.pack(">h", len(value.encode())) + value.encode()


def set_quota(ports: list[int], client_id: str, setting: str, bytes_a_second: int | None) -> None:
    """Has any of the brokers on these ports change the limit for the whole cluster. None lifts it."""
    one = struct.pack(">i", 1)
    entity = one + text("client-id") + text(client_id)
    change = one + text(setting) + struct.pack(">d?", bytes_a_second or 0, bytes_a_second is None)
    request = struct.pack(">hhih", ALTER_CLIENT_QUOTAS, 0, 1, -1) + one + entity + change + b"\0"
    deadline, reason = time.monotonic() + PATIENCE_SECONDS, "no broker was asked"
    while time.monotonic() < deadline:
        for port in ports:
            try:
                with socket.create_connection((HOST, port), timeout=15) as connection:
                    connection.sendall(struct.pack(">i", len(request)) + request)
                    # The error follows the length, the request's id, the throttle time and a count.
                    [error] = struct.unpack(">16xh", connection.makefile("rb").read(18))
                if error == 0:
                    return
                reason = f"a broker answered with error {error}"
            except (OSError, struct.error) as trouble:
                reason = str(trouble)
        time.sleep(0.5)
    raise Failure(f"the quota cannot be changed: {reason}")
