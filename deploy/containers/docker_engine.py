"""The Docker engine under the test: the one that is running, or else one that the test starts and stops."""

from __future__ import annotations

import contextlib
import ctypes
import os
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import prerequisites
from commands import announce, run, succeeds
from daemon import Daemon
from fetch import Failure

NAMESPACE = Path("/run/netns/tidemark-test")
CLONE_NEWNET = 0x40000000


@dataclass
class Engine:
    client: str
    # The variables that lead a client to it.
    environment: dict[str, str]
    # Whether the test started it, in a network namespace with no route to the outside.
    is_private: bool

    def docker(self, *words: str | Path, stdin: IO[str] | None = None) -> str:
        return run([self.client, *words], environment=self.environment, stdin=stdin, seconds=None)

    def has_image(self, name: str) -> bool:
        return succeeds([self.client, "image", "inspect", name], self.environment)

    def can_provide(self, name: str) -> bool:
        """Whether the engine has this image, after pulling it if need be."""
        if self.has_image(name):
            return True
        if self.is_private:
            return False
        announce(f"Pulling {name}")
        try:
            self.docker("pull", name)
        except Failure as failure:
            announce(str(failure).splitlines()[0])
            return False
        return True

    @contextlib.contextmanager
    def network(self) -> Iterator[None]:
        """Inside this block, 127.0.0.1 has the ports that the engine publishes."""
        if not self.is_private:
            yield
            return
        with open("/proc/self/ns/net") as original, open(NAMESPACE) as private:
            enter_network(private)
            try:
                yield
            finally:
                enter_network(original)


def enter_network(namespace: IO[str]) -> None:
    # Python has `os.setns` only from 3.12 on.
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), CLONE_NEWNET) != 0:
        raise Failure(f"cannot enter {namespace.name}: {os.strerror(ctypes.get_errno())}")


def connect(folder: Path, cleanup: contextlib.ExitStack) -> Engine:
    """An engine that answers. If it is started here, its images are in `folder`, and `cleanup` stops it."""
    environment = {**os.environ, "DOCKER_BUILDKIT": "1"}
    if succeeds(["docker", "version"]):
        announce("Using the Docker engine that is running")
        return Engine(prerequisites.docker_client(), environment, is_private=False)

    prerequisites.require_root("no Docker engine answers `docker version`, and starting one")
    programs = {"dockerd": "docker.io", "ip": "iproute2", "iptables": "iptables", "nsenter": "util-linux"}
    prerequisites.install("a Docker engine", programs)
    client = prerequisites.docker_client()
    announce(
        f"No Docker engine answers: starting one in a network namespace of its own, with data in {folder}"
    )

    daemon = Daemon("The Docker engine", folder)
    # A run that was killed has left these two.
    daemon.stop()
    if NAMESPACE.exists():
        run(["ip", "netns", "delete", NAMESPACE.name])

    run(["ip", "netns", "add", NAMESPACE.name])
    cleanup.callback(run, ["ip", "netns", "delete", NAMESPACE.name])
    inside = ["nsenter", f"--net={NAMESPACE}"]
    run([*inside, "ip", "link", "set", "lo", "up"])
    # Not under `folder`, since the path of a socket has to be short.
    sockets = Path(tempfile.mkdtemp(prefix="tidemark-docker-"))
    cleanup.callback(shutil.rmtree, sockets, ignore_errors=True)
    host = f"unix://{sockets}/docker.sock"
    # The machine's own daemon.json is for another engine.
    (sockets / "daemon.json").write_text("{}")
    flags = [f"--config-file={sockets}/daemon.json", f"--host={host}", f"--pidfile={sockets}/pid"]
    flags += [f"--exec-root={sockets}/exec", f"--data-root={folder}/data"]
    cleanup.callback(daemon.stop)
    # With mounts of its own, none outlives it.
    daemon.start([*inside, "unshare", "--mount", "dockerd", *flags])

    environment = {name: value for name, value in environment.items() if not name.startswith("DOCKER_")}
    environment |= {"DOCKER_BUILDKIT": "1", "DOCKER_HOST": host}
    daemon.wait_until(lambda: succeeds([client, "version"], environment))
    return Engine(client, environment, is_private=True)
