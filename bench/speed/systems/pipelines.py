"""Tidemark's side: a pipeline file, renamed for one run and pointed at that run's input."""

from __future__ import annotations

import json
import os
import re
import socket
import time
from dataclasses import dataclass, field
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from harness import local
from harness.processes import PATIENCE_SECONDS, Child
from harness.shapes import SCHEMAS
from harness.testbed import Sandbox, Testbed

# Each file, and the topic of its results.
FILES = {
    "a": ("pipelines/per-minute.toml", "per_minute_results"),
    "b": ("bench/speed/jobs/deduplicate.toml", "results"),
    "c": ("bench/speed/jobs/join.toml", "results"),
    "d": ("bench/speed/jobs/sliding.toml", "results"),
    "restore": ("bench/speed/jobs/restore.toml", "results"),
    "filter": ("bench/speed/jobs/filter.toml", "results"),
    "remember": ("bench/speed/jobs/remember.toml", "results"),
    "attribute": ("pipelines/attribution.toml", "credited_conversions"),
    "pixel": ("bench/speed/jobs/pixel.toml", ""),
    "ads": ("pipelines/ads.toml", "windowed_results"),
}
# An earlier release has no [test] sections, and they are last in a file.
TESTS = re.compile(r"^\[test\..*", re.MULTILINE | re.DOTALL)
STORES = re.compile(r"^\[store\..*\n(?:(?!\[).*\n)*", re.MULTILINE)


def replace(text: str, setting: str, value: str, old: str = '[^"]*') -> str:
    edited, found = re.subn(
        f'^{setting} = "{old}"', f'{setting} = "{value}"', text, count=1, flags=re.MULTILINE
    )
    if not found:
        raise local.Failure(f"the pipeline file has no line that sets `{setting}`")
    return edited


@dataclass
class Pipeline:
    testbed: Testbed
    sandbox: Sandbox
    job: str
    input: str
    # Without a ClickHouse, the file's stores are left out.
    clickhouse: str | None = None
    trigger_ms: int | None = None
    variables: dict[str, str] = field(default_factory=dict)
    # Overrides the file's `packed` settings.
    packs: bool | None = None
    # In place of the build under test.
    program: Path | None = None
    # Of the input's records.
    format: str = "json"
    # The `memory` of its [state].
    memory: str | None = None
    # In place of the job's file.
    file: Path | None = None

    @property
    def results(self) -> str:
        return FILES[self.job][1]

    def write(self) -> Path:
        text = TESTS.sub("", (self.file or local.ROOT / FILES[self.job][0]).read_text())
        text = replace(text, "name", self.sandbox.name)
        if self.memory:
            text = re.sub(r'^topic = "\w+\.', f'topic = "{self.input}-', text, flags=re.MULTILINE)
            text += f'\n[state]\nmemory = "{self.memory}"\ndirectory = "cache"\n'
        else:
            text = replace(text, "topic", self.input, "ad-events")
        text = replace(text, "database", self.sandbox.name) if self.clickhouse else STORES.sub("", text)
        if self.format in SCHEMAS:
            schema = json.dumps(str(local.ROOT / "bench/speed/jobs" / SCHEMAS[self.format]))
            text = text.replace("\nfields =", f'\nformat = "{self.format}"\nschema = {schema}\nfields =', 1)
        if self.trigger_ms:
            text = replace(text, "trigger", f"{self.trigger_ms}ms")
        if self.packs is not None:
            text = re.sub("^packed = .*", f"packed = {str(self.packs).lower()}", text, flags=re.MULTILINE)
        path = self.sandbox.folder / "pipeline.toml"
        path.write_text(text)
        return path

    def tidemark(self, command: str, *flags: str) -> Child:
        # The caller's own TIDEMARK_ variables must not lead a run to other servers.
        env = {name: value for name, value in os.environ.items() if not name.startswith("TIDEMARK_")}
        env |= {"TIDEMARK_BROKERS": self.testbed.brokers, **self.variables}
        if self.clickhouse:
            env["TIDEMARK_CLICKHOUSE_URL"] = self.clickhouse
        log = self.testbed.logs / f"tidemark-{self.job}.log"
        program = self.program or self.testbed.settings.tidemark
        return Child("tidemark", [program, command, self.write(), *flags], log, env)

    def create_topics(self) -> None:
        with self.tidemark("check") as child:
            child.listener.join(PATIENCE_SECONDS)
            # Today's ads.toml has settings that an older build lacks.
            if child.process.returncode != 0 and self.program and self.job == "ads":
                local.say(f"{self.program} refuses ads.toml, so it runs the last release's")
                self.file = local.released_pipelines() / "ads.toml"
        with self.tidemark("topics") as child:
            child.finish(PATIENCE_SECONDS)


def free_address() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def get(address: str, route: str) -> str | None:
    """The page, if the answer is 200."""
    connection = HTTPConnection(address, timeout=5)
    try:
        connection.request("GET", route)
        answer = connection.getresponse()
        return answer.read().decode(errors="replace") if answer.status == 200 else None
    except (OSError, HTTPException):
        return None
    finally:
        connection.close()


def wait_until_ready(child: Child, address: str) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline:
        child.check_running()
        if get(address, "/readyz") is not None:
            return
        time.sleep(0.1)
    raise child.failure("never became ready")
