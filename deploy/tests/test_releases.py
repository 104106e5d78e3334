"""`deploy/local/releases.py`, in a repository of the test's own and with programs that are built already."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


def git(folder, *arguments):
    identity = ["-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"]
    command = ["git", "-C", folder, *identity, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


@pytest.fixture
def repository(root, tmp_path):
    """Has a release, and a later commit that changes its one pipeline."""
    folder = tmp_path / "full"
    shutil.copytree(root / "deploy/local", folder / "deploy/local")
    (folder / "pipelines").mkdir()
    git(folder, "init")
    for text in ("released", "later"):
        (folder / "pipelines/a.toml").write_text(text)
        git(folder, "add", ".")
        git(folder, "commit", "-m", text)
        (folder / "deploy/local/releases.txt").write_text(f"1.0 {git(folder, 'rev-parse', 'HEAD')}\n")
    git(folder, "checkout", ".")
    return folder


def releases(folder):
    (folder / "tidemark").touch()
    command = [sys.executable, folder / "deploy/local/releases.py", "--binaries", folder]
    environment = {**os.environ, "TIDEMARK_LOCAL_CACHE": str(folder / "cache")}
    return subprocess.run(command, capture_output=True, text=True, env=environment, check=False)


def test_a_release_has_its_own_pipeline_files(repository):
    [release] = json.loads(releases(repository).stdout)
    assert Path(release["pipelines"], "a.toml").read_text() == "released"


def test_a_shallow_clone_is_told_how_to_get_the_release(repository, tmp_path):
    git(tmp_path, "clone", "--depth=1", repository.as_uri(), "shallow")
    done = releases(tmp_path / "shallow")
    assert done.returncode == 1
    assert "git fetch --unshallow" in done.stderr
