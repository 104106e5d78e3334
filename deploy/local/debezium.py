"""Kafka Connect on its own, with Debezium following one PostgreSQL database that has `wal_level=logical`."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

import fetch
from daemon import HOST, Daemon, free_ports
from kafka import LIGHT_JVM

CONVERTER = "org.apache.kafka.connect.json.JsonConverter"
# What the connector logs once the snapshot is done and changes flow.
STREAMING = "Processing messages"


def jars() -> Path:
    fetch.require("java", "Debezium")
    pom = fetch.HERE / "debezium.pom.xml"
    return fetch.cached("debezium", pom, lambda folder: fetch.maven(pom, folder, "Debezium"))


@dataclass
class Debezium:
    folder: Path
    brokers: str
    postgres_url: str
    # A table's changes go to the topic PREFIX.SCHEMA.TABLE.
    prefix: str
    # Further settings of the connector.
    settings: dict[str, str] = field(default_factory=dict)

    def start(self) -> dict[str, str]:
        """Starts the connector unless it is running, and waits until it follows the database's changes."""
        node = Daemon("Debezium", self.folder / "node-1")
        node.folder.mkdir(parents=True, exist_ok=True)
        if not node.is_running():
            node.log_file.unlink(missing_ok=True)
            files = [write(node.folder / "worker.properties", self.worker())]
            files.append(write(node.folder / "connector.properties", self.connector()))
            logging = write(node.folder / "log4j2.properties", LOGGING)
            options = [*LIGHT_JVM, f"-Dlog4j2.configurationFile={logging}", "-cp", f"{jars()}/*"]
            node.start(["java", *options, "org.apache.kafka.connect.cli.ConnectStandalone", *files])
        node.wait_until(lambda: STREAMING in node.log_file.read_text(errors="replace"))
        return {"prefix": self.prefix}

    def worker(self) -> dict[str, str]:
        return {
            "bootstrap.servers": self.brokers,
            "key.converter": CONVERTER,
            "value.converter": CONVERTER,
            "offset.storage.file.filename": "offsets",
            "listeners": f"http://{HOST}:{free_ports(1)[0]}",
            "plugin.discovery": "service_load",
        }

    def connector(self) -> dict[str, str]:
        url = urlsplit(self.postgres_url)
        return {
            "name": self.prefix,
            "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
            "database.hostname": url.hostname or HOST,
            "database.port": str(url.port or 5432),
            "database.user": unquote(url.username or "postgres"),
            "database.password": unquote(url.password or ""),
            "database.dbname": url.path.lstrip("/") or "postgres",
            "plugin.name": "pgoutput",
            "slot.name": re.sub("[^a-z0-9]", "_", self.prefix.lower()),
            "topic.prefix": self.prefix,
            "topic.creation.default.partitions": "1",
            "topic.creation.default.replication.factor": "-1",
            **self.settings,
        }


LOGGING = {
    "appender.out.type": "Console",
    "appender.out.name": "out",
    "rootLogger.level": "WARN",
    "rootLogger.appenderRef.out.ref": "out",
    "logger.debezium.name": "io.debezium",
    "logger.debezium.level": "INFO",
}


def write(path: Path, properties: dict[str, str]) -> Path:
    """The file may hold a password, so only its owner can read it."""
    path.touch(mode=0o600)
    escaped = {name: value.replace("\\", "\\\\") for name, value in properties.items()}
    path.write_text("".join(f"{name}={value}\n" for name, value in escaped.items()))
    return path
