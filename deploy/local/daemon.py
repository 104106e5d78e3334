"""Background processes that outlive the script that starts them, and the ports they listen on."""

from __future__ import annotations

import contextlib
import fcntl
import os
import random
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from fetch import Failure

HOST = "127.0.0.1"
START_SECONDS = 300
STOP_SECONDS = 30
# Below the range for outgoing connections, so that none takes a port while its server restarts.
FREE_PORTS = range(20000, 32000)


def is_free(port: int) -> bool:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError:
            return False
    return True


def free_ports(count: int) -> list[int]:
    candidates = (port for port in random.sample(FREE_PORTS, len(FREE_PORTS)) if is_free(port))
    return [next(candidates) for _ in range(count)]


class Daemon:
    """One process, with its `pid` and `log` files in `folder`.

    The process inherits a lock on its pid file, so a stale file never points at a stranger.
    """

    def __init__(self, name: str, folder: Path) -> None:
        self.name = name
        self.folder = folder
        self.pid_file = folder / "pid"
        self.log_file = folder / "log"

    def is_running(self) -> bool:
        try:
            with open(self.pid_file) as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        except FileNotFoundError:
            pass
        return False

    def start(self, command: Sequence[str | Path]) -> None:
        with open(self.pid_file, "w") as pid, open(self.log_file, "a") as log:
            fcntl.flock(pid, fcntl.LOCK_EX)
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self.folder,
                pass_fds=[pid.fileno()],
                start_new_session=True,
            )
            pid.write(f"{process.pid}\n")

    def wait_until(self, answers: Callable[[], bool]) -> None:
        deadline = time.monotonic() + START_SECONDS
        while not answers():
            if not self.is_running():
                raise Failure(f"{self.name} stopped while starting. {self.log_tail()}")
            if time.monotonic() > deadline:
                raise Failure(f"{self.name} did not answer within {START_SECONDS} s. {self.log_tail()}")
            time.sleep(0.1)

    def log_tail(self) -> str:
        lines = self.log_file.read_text(errors="replace").splitlines()
        return "\n".join([f"The end of {self.log_file}:", *lines[-25:]])

    def stop(self, *, kill: bool = False) -> None:
        for number in [signal.SIGKILL] if kill else [signal.SIGTERM, signal.SIGKILL]:
            if self.is_running():
                with contextlib.suppress(ProcessLookupError):
                    os.kill(int(self.pid_file.read_text()), number)
            deadline = time.monotonic() + STOP_SECONDS
            while self.is_running() and time.monotonic() < deadline:
                time.sleep(0.05)


def daemons(folder: Path) -> list[Daemon]:
    """Every process of the server that lives in `folder`."""
    return [Daemon(node.name, node) for node in sorted(folder.glob("node-*"))]
