"""What the benchmark takes from `deploy/local`: the download cache, private servers and earlier releases."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[3]
sys.path.append(str(ROOT / "deploy/local"))

import fetch  # noqa: E402
import releases  # noqa: E402

Failure: type[Exception] = fetch.Failure
say: Callable[[str], None] = fetch.say
run: Callable[..., str] = fetch.run
cached: Callable[[str, Path, Callable[[Path], None]], Path] = fetch.cached
environment: Callable[[str, Path], Path] = fetch.environment
clickhouse_python: Callable[[], Path] = fetch.clickhouse


def released_pipelines() -> Path:
    """The folder of pipeline files that the last release came with."""
    folder: Path = releases.releases()[-1].pipelines()
    return folder


def run_script(main: Callable[[], None]) -> None:
    """Ends with a message in place of a traceback, and cleans up after SIGTERM as after Ctrl-C."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main()
    except Failure as failure:
        sys.exit(f"error: {failure}")
    except KeyboardInterrupt:
        sys.exit(130)


@contextmanager
def server(kind: str, folder: Path, *options: str) -> Iterator[dict[str, str]]:
    """A server on free loopback ports. It ends with this process, however that ends."""
    servers: list[str | Path] = [sys.executable, ROOT / "deploy/local/servers.py"]
    try:
        started = run([*servers, kind, folder, "--owner", str(os.getpid()), *options], f"Starting {kind}")
        yield json.loads(started.splitlines()[-1])
    finally:
        subprocess.run([*servers, "stop", folder], check=False)
