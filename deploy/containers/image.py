"""Builds Tidemark's image from the real Dockerfile, and measures its programs."""

from __future__ import annotations

import re
import subprocess
from pathlib import Path

import fetch
from commands import SHOWN_LINES, announce, expect, started
from docker_engine import Engine

DOCKERFILE = fetch.ROOT / "deploy/Dockerfile"
NAME = "tidemark-test:latest"
PROGRAMS_MB = 100
# The stand-in's kind for each of the Dockerfile's arguments.
BASES = {"rust": "RUST_IMAGE", "runtime": "RUNTIME_IMAGE"}


def upstream_bases() -> dict[str, str]:
    defaults = dict(re.findall(r"^ARG (\w+)=(\S+)", DOCKERFILE.read_text(), re.MULTILINE))
    return {kind: defaults[argument] for kind, argument in BASES.items()}


def build(engine: Engine, stand_ins: dict[str, str], log: Path) -> None:
    announce(f"Building {NAME} from deploy/Dockerfile. The first time takes about 20 CPU-minutes: see {log}")
    flags = [f"--build-arg={BASES[kind]}={stand_ins[kind]}" for kind in BASES if kind in stand_ins]
    if len(flags) == len(BASES):
        flags.append("--network=none")
    command = [engine.client, "build", "--progress=plain", *flags, "-f", str(DOCKERFILE), "-t", NAME, "."]
    with (
        open(log, "w") as file,
        started(
            command, cwd=fetch.ROOT, env=engine.environment, stdout=file, stderr=subprocess.STDOUT
        ) as job,
    ):
        code = job.wait()
    expect(code == 0, "\n".join(["the image does not build", *log.read_text().splitlines()[-SHOWN_LINES:]]))


def check_size(engine: Engine, name: str) -> str:
    """Returns the size of the image's programs, as text."""
    measure = ["run", "--rm", "--network=none", name, "du", "--summarize", "--bytes", "/usr/local/bin"]
    megabytes = int(engine.docker(*measure).split()[0]) / 1e6
    size = f"{megabytes:.1f} MB"
    expect(megabytes < PROGRAMS_MB, f"the image's programs take {size}, and must be under {PROGRAMS_MB} MB")
    announce(f"The image's programs take {size}")
    return size
