import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def servers():
    """Calls `deploy/local/servers.py`. What it starts ends with this process at the latest."""

    def call(*arguments, env=None, fails=False):
        if arguments[0] in ("kafka", "clickhouse") and "--owner" not in arguments:
            arguments += ("--owner", os.getpid())
        command = [sys.executable, ROOT / "deploy/local/servers.py", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, env={**os.environ, **(env or {})})
        assert (done.returncode != 0) == fails, done.stderr
        return done.stderr if fails else json.loads(done.stdout or "null")

    return call
