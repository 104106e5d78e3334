#!/usr/bin/env python3
"""Builds the releases in `releases.txt` from git history, once each, and prints where they are as JSON."""

from __future__ import annotations

import argparse
import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import fetch
from fetch import ROOT, Failure

# The folders of `target/debug` in which cargo keeps compiled dependencies.
COMPILED = [".fingerprint", "build", "deps"]


@dataclass
class Release:
    name: str
    commit: str

    def check_out(self, folder: Path, *paths: str) -> None:
        """Writes the release's files into `folder`, and leaves the repository as it is."""
        fetch.require("git", f"Release {self.name}")
        git = ["git", "-C", str(ROOT)]
        known = subprocess.run([*git, "cat-file", "-e", self.commit], capture_output=True, check=False)
        if known.returncode != 0:
            raise Failure(
                f"release {self.name} is commit {self.commit[:7]}, which this copy of the repository lacks. "
                "In a shallow clone run `git fetch --unshallow`; a source archive has no history, so clone it"
            )
        folder.mkdir(parents=True)
        with tempfile.NamedTemporaryFile() as archive:
            fetch.run([*git, "archive", "-o", archive.name, self.commit, *paths], f"Reading {self.name}")
            fetch.run(["tar", "-xf", archive.name, "-C", folder], f"Unpacking {self.name}")

    def pipelines(self) -> Path:
        folder = fetch.cached(
            f"pipelines-{self.name}", self.commit, lambda to: self.check_out(to, "pipelines")
        )
        return folder / "pipelines"

    def binaries(self) -> Path:
        return fetch.cached(f"release-{self.name}", self.commit, self.build)

    def build(self, folder: Path) -> None:
        source = folder / "source"
        self.check_out(source)
        fetch.say(f"Building release {self.name} (once)")
        copy_dependencies(source / "target/debug")
        # With `--examples` cargo picks the features that it picks for tests, so the copied dependencies fit.
        build = ["build", "--locked", "--workspace", "--bins", "--examples", "--target-dir", "target"]
        cargo = shlex.split(os.environ.get("CARGO") or "cargo")
        environment = {**os.environ, "CARGO_INCREMENTAL": "0"}
        if subprocess.call([*cargo, *build], cwd=source, env=environment, stdout=sys.stderr) != 0:
            raise Failure(f"release {self.name} did not build")
        for program in (source / "target/debug").glob("tidemark*"):
            if not program.suffix:
                program.rename(folder / program.name)
        shutil.rmtree(source)


def copy_dependencies(to: Path) -> None:
    """Spares the release's build the third-party crates that this one has compiled.

    The two cannot share a target folder: cargo tells Tidemark's own crates apart only by their files'
    times, and would take this build's for the release's.
    """
    compiled = ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "debug"

    def left_out(folder: str, names: list[str]) -> list[str]:
        if Path(folder).parent != compiled:
            return []
        # A file with no ending is a linked program or test.
        programs = [name for name in names if "." not in name and Path(folder, name).is_file()]
        return programs + [name for name in names if name.startswith(("tidemark", "libtidemark"))]

    for name in COMPILED:
        if (compiled / name).is_dir():
            shutil.copytree(compiled / name, to / name, symlinks=True, ignore=left_out)


def releases() -> list[Release]:
    lines = (fetch.HERE / "releases.txt").read_text().splitlines()
    return [Release(*line.split()) for line in lines if line.strip() and not line.startswith("#")]


def locate(release: Release, built: Path | None) -> dict[str, str]:
    if built and not (built / "tidemark").is_file():
        raise Failure(f"{built} has no program `tidemark`")
    pipelines, binaries = release.pipelines(), built or release.binaries()
    return {"name": release.name, "pipelines": str(pipelines), "binaries": str(binaries.resolve())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--newest", action="store_true", help="leave out the older releases")
    parser.add_argument("--binaries", type=Path, help="a folder with the newest release's programs")
    options = parser.parse_args()
    *older, newest = releases()
    found = [locate(release, None) for release in older if not options.newest]
    print(json.dumps([*found, locate(newest, options.binaries)]))


if __name__ == "__main__":
    try:
        main()
    except Failure as failure:
        sys.exit(f"error: {failure}")
