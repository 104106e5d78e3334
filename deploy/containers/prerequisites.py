"""The programs that the test needs: found, installed, or named with how to get them."""

from __future__ import annotations

import os
import re
import shutil
from pathlib import Path

import fetch
from commands import announce, run, succeeds
from fetch import Missing

# From this version on, Docker's client needs the buildx plugin to build with BuildKit.
NEEDS_BUILDX = 23


def require_root(purpose: str) -> None:
    if os.geteuid() != 0:
        raise Missing(f"{purpose} needs root")


def install(purpose: str, packages: dict[str, str]) -> None:
    """Installs the Debian package of each command that is not on PATH, if this is root on Debian."""
    missing = sorted({package for command, package in packages.items() if shutil.which(command) is None})
    if not missing:
        return
    if os.geteuid() != 0 or shutil.which("apt-get") is None:
        raise Missing(f"{purpose} needs more programs: `apt-get install {' '.join(missing)}`")
    announce(f"Installing {', '.join(missing)}, for {purpose}")
    apt = ["env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq", "-o", "DPkg::Lock::Timeout=600"]
    run([*apt, "update"], seconds=None)
    run([*apt, "install", "-y", "--no-install-recommends", *missing], seconds=None)


def docker_client() -> str:
    """The first `docker` on PATH that can build with BuildKit, which the Dockerfile needs."""
    for folder in os.get_exec_path():
        if client := shutil.which("docker", path=folder):
            version = re.search(r"\d+", run([client, "--version"]))
            if (version and int(version[0]) < NEEDS_BUILDX) or succeeds([client, "buildx", "version"]):
                return client
    raise Missing("building the image needs Docker's buildx plugin (https://docs.docker.com/go/buildx/)")


def compose_command() -> list[str]:
    """Compose 2 or later: Docker's plugin, a program on PATH, or else one that micromamba fetches."""
    for command in (["docker", "compose"], ["docker-compose"]):
        if succeeds([*command, "version"]) and not run([*command, "version", "--short"]).startswith("1."):
            return command
    if shutil.which("micromamba") is None:
        raise Missing("this needs Docker Compose 2 or later (https://docs.docker.com/compose/install/)")

    def build(folder: Path) -> None:
        announce("Fetching Docker Compose from conda-forge (once)")
        run(["micromamba", "create", "-y", "-p", folder, "-c", "conda-forge", "docker-compose"], seconds=None)

    return [str(fetch.cached("compose", "docker-compose", build) / "bin/docker-compose")]
