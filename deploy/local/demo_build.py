"""The demo's build of `tidemark`: as short as it can be, with dependencies that `make test` can reuse.

It is unoptimised, as the tests' build is, and leaves out the features that the pipeline cannot need.
"""

from __future__ import annotations

import json
import os
import re
import subprocess
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor, wait

import toolchain
from fetch import ROOT, Failure, say

REPORT_SECONDS = 10

# A collector may meet any format. A file export is Parquet unless it says otherwise. A variable may hold `s3://`.
# A registry may have Protobuf.
MAY_NEED_ALL_FEATURES = re.compile(
    r"""(?im)^\W*(collect|registry)\b|["'](files|delta|protobuf)["']|\.(parquet|orc)\b|s3://|\bpath\s*=.*\$"""
)


def selection(pipeline: str) -> list[str]:
    """The options that tell cargo what to build for the text of a pipeline file."""
    settings = re.sub(r"(?m)^\s*#.*", "", pipeline)
    features = [] if MAY_NEED_ALL_FEATURES.search(settings) else ["--no-default-features"]
    return ["--locked", "-p", "tidemark-cli", *features]


def count_crates(options: list[str]) -> int:
    """Cargo downloads them on the way, and says so."""
    tree = [toolchain.cargo(), "tree", *options, "--edges=normal,build", "--prefix=none", "--format={p}"]
    done = subprocess.run(tree, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=False)
    if done.returncode != 0:
        raise Failure("cargo could not fetch the crates")
    return len({tuple(line.split()[:2]) for line in done.stdout.splitlines()})


def follow(messages: Iterable[str], built: set[str]) -> str | None:
    """Adds each crate to `built` as cargo finishes it, and returns the program's path."""
    program = None
    for message in map(json.loads, messages):
        if message["reason"] == "compiler-artifact" and message["target"]["kind"] != ["custom-build"]:
            built.add(message["package_id"])
            program = message["executable"] or program
    return program


def build(pipeline: str) -> str:
    """Builds the program for the text of a pipeline file, and returns its path."""
    toolchain.check()
    say("Building tidemark. The first time, that takes a few minutes")
    options, began = selection(pipeline), time.monotonic()
    total, built = count_crates(options), set[str]()
    command = [toolchain.cargo(), "build", *options, "--quiet", "--message-format=json-render-diagnostics"]
    # Incremental state slows the first build, and pays only for somebody who edits the source.
    environment = {"CARGO_INCREMENTAL": "0", **os.environ}
    with (
        subprocess.Popen(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True) as cargo,
        ThreadPoolExecutor() as pool,
    ):
        following = pool.submit(follow, cargo.stdout or (), built)
        try:
            while not wait([following], REPORT_SECONDS).done:
                minutes, seconds = divmod(round(time.monotonic() - began), 60)
                say(f"  {minutes}:{seconds:02}  {len(built)} of {total} crates built")
        except KeyboardInterrupt:
            cargo.terminate()
            raise
    program = following.result()
    if cargo.returncode != 0 or program is None:
        raise Failure("the build failed")
    return program
