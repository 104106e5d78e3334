"""Apicurio's schema registry, which speaks Confluent's interface. It keeps its schemas in memory."""

from __future__ import annotations

import http.client
import tarfile
from dataclasses import dataclass
from pathlib import Path

import fetch
from daemon import HOST, Daemon, free_ports, is_free
from fetch import Failure
from kafka import LIGHT_JVM

ARTIFACT = "io.apicurio:apicurio-registry-app:2.3.1.Final:tar.gz:all"
PREFIX = "/apis/ccompat/v6"


def jar() -> Path:
    def build(folder: Path) -> None:
        fetch.require("mvn", "Fetching the schema registry")
        fetch.say("Fetching the schema registry (once)")
        goal = ["dependency:copy", f"-Dartifact={ARTIFACT}", f"-DoutputDirectory={folder}"]
        fetch.run(["mvn", "-B", "-q", "-f", fetch.HERE / "pom.xml", *goal], "Fetching the schema registry")
        archive = next(folder.glob("*.tar.gz"))
        with tarfile.open(archive) as files:
            files.extractall(folder)
        archive.unlink()

    fetch.require("java", "The schema registry")
    return next(fetch.cached("registry", ARTIFACT, build).rglob("*-runner.jar"))


@dataclass
class Registry:
    folder: Path
    # 0 takes a free port, and keeps it for a restart.
    port: int = 0

    def start(self) -> dict[str, str]:
        """Starts the server unless it is running, waits for it, and says how to reach it."""
        node = Daemon("The schema registry", self.folder / "node-1")
        node.folder.mkdir(parents=True, exist_ok=True)
        saved = node.folder / "port"
        if not node.is_running():
            port = self.port or (int(saved.read_text()) if saved.exists() else free_ports(1)[0])
            if not is_free(port):
                raise Failure(f"the schema registry cannot start: port {port} is in use")
            saved.write_text(str(port))
            listen = [f"-Dquarkus.http.host={HOST}", f"-Dquarkus.http.port={port}"]
            node.start(["java", *LIGHT_JVM, *listen, "-jar", jar()])
        port = int(saved.read_text())
        node.wait_until(lambda: answers(port))
        return {"url": f"http://{HOST}:{port}{PREFIX}"}


def answers(port: int) -> bool:
    connection = http.client.HTTPConnection(HOST, port, timeout=10)
    try:
        connection.request("GET", f"{PREFIX}/subjects")
        return connection.getresponse().status == 200
    except (OSError, http.client.HTTPException):
        return False
    finally:
        connection.close()
