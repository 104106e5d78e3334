"""Images made from packages, for an engine that cannot pull the upstream ones.

They are named `tidemark-test-stand-in:KIND-HASH`, never as the upstream image. The hash covers what an image
is made from, so it is made once.
"""

from __future__ import annotations

import hashlib
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import fetch
import prerequisites
from commands import announce, expect, run, started
from docker_engine import Engine

REPOSITORY = "tidemark-test-stand-in"
FILES = Path(__file__).resolve().parent / "stand-ins"
SUITE = "bookworm"
# What the build needs of the upstream Rust image.
COMPILER_PACKAGES = ["g++", "make", "pkg-config", "libssl-dev", "zlib1g-dev"]
SERVER_PACKAGES = ["busybox", "openjdk-17-jre-headless", "prometheus", "python3", "redis-server", "wget"]


class StandIns:
    def __init__(self, engine: Engine, folder: Path) -> None:
        self.engine = engine
        self.folder = folder

    def make(self, kind: str) -> str:
        """The name of the stand-in for `rust`, `runtime` or a server of the compose file."""
        if kind == "runtime":
            # Its `apt-get install` has no package source, and passes because they are installed.
            dockerfile = (fetch.ROOT / "deploy/Dockerfile").read_text()
            return self.debian(kind, re.findall(r"--no-install-recommends ([^\\\n]+)", dockerfile)[0].split())
        if kind == "rust":
            compiler = self.layer(
                "compiler", self.debian("c", COMPILER_PACKAGES), run(["rustc", "-vV"]), add_toolchain
            )
            return self.layer(kind, compiler, outside_crates(), add_crates)
        base = self.debian("servers", SERVER_PACKAGES)
        if kind == "kafka":
            return self.layer(kind, base, contents(fetch.HERE / "pom.xml"), add_kafka)
        if kind == "clickhouse":
            sources = [fetch.HERE / "requirements.txt", *sorted(fetch.HERE.glob("adapter/*.py"))]
            return self.layer(kind, base, contents(*sources), add_clickhouse)
        return self.layer(kind, base, "", lambda _: None)

    def debian(self, kind: str, packages: list[str]) -> str:
        """A minimal Debian with these packages."""

        def build(name: str, root: Path) -> None:
            prerequisites.require_root("making stand-ins with debootstrap")
            prerequisites.install("the stand-ins", {"debootstrap": "debootstrap", "unshare": "util-linux"})
            downloads = self.folder / "packages"
            downloads.mkdir(exist_ok=True)
            # So that an interrupted run leaves no mount and no process.
            isolated = ["unshare", "--mount", "--pid", "--kill-child", "--mount-proc"]
            flags = ["--variant=minbase", f"--include={','.join(packages)}", f"--cache-dir={downloads}"]
            root.chmod(0o755)
            run([*isolated, "debootstrap", *flags, SUITE, root, debian_mirror()], seconds=None)
            (root / "etc/apt/sources.list").write_text("")
            unwanted = ["--exclude=./var/cache/apt/archives/*.deb", "--exclude=./var/lib/apt/lists/*_*"]
            with started(["tar", "-C", root, *unwanted, "-c", "."], stdout=subprocess.PIPE) as tar:
                self.engine.docker("import", "-", name, stdin=tar.stdout)

        return self.once(kind, " ".join([SUITE, *packages]), build)

    def layer(self, kind: str, base: str, recipe: str, fill: Callable[[Path], None]) -> str:
        """`stand-ins/KIND/Dockerfile` on `base`, with files that `fill` adds and `recipe` identifies."""
        files = [FILES / "offer.sh", *sorted(path for path in (FILES / kind).iterdir() if path.is_file())]

        def build(name: str, context: Path) -> None:
            for file in files:
                shutil.copy(file, context)
            fill(context)
            self.engine.docker("build", "--network=none", f"--build-arg=BASE={base}", "-t", name, context)

        return self.once(kind, base + recipe + contents(*files), build)

    def once(self, kind: str, recipe: str, build: Callable[[str, Path], None]) -> str:
        name = f"{REPOSITORY}:{kind}-{hashlib.sha256(recipe.encode()).hexdigest()[:12]}"
        if not self.engine.has_image(name):
            announce(f"Making {name} (once)")
            with tempfile.TemporaryDirectory(dir=self.folder) as scratch:
                build(name, Path(scratch))
        return name


def contents(*files: Path) -> str:
    return "".join(file.read_text() for file in files)


def debian_mirror() -> str:
    """The one that this machine's apt uses."""
    mirrors = []
    if shutil.which("apt-get"):
        mirrors = run(["apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian"]).split()
    expect(
        mirrors, "the stand-ins are made from Debian's packages, but apt knows no mirror: `apt-get update`"
    )
    return mirrors[0]


def outside_crates() -> str:
    return " ".join(re.findall(r'checksum = "(\w+)"', contents(fetch.ROOT / "Cargo.lock")))


def add_toolchain(context: Path) -> None:
    sysroot = Path(run(["rustc", "--print", "sysroot"]).strip())
    expect((sysroot / "lib/rustlib/components").exists(), "the Rust stand-in needs a toolchain from rustup")
    for part in ("bin", "lib"):
        shutil.copytree(sysroot / part, context / "toolchain" / part, symlinks=True)


def add_crates(context: Path) -> None:
    manifest = f"--manifest-path={fetch.ROOT / 'Cargo.toml'}"
    run(["cargo", "vendor", "--locked", "--versioned-dirs", manifest, context / "vendor"], seconds=None)
    # With fixed times, one new crate does not make Cargo run every build script again.
    for path in (context / "vendor").rglob("*"):
        os.utime(path, (1e9, 1e9))


def add_kafka(context: Path) -> None:
    shutil.copytree(fetch.kafka(), context / "libs")


def add_clickhouse(context: Path) -> None:
    pip = [str(fetch.clickhouse()), "-m", "pip", "install", "--no-deps", "--no-compile"]
    # For Debian 12's Python, whatever this machine's is.
    target = ["--python-version=3.11", "--only-binary=:all:", f"--target={context / 'python'}"]
    run([*pip, *target, "-r", fetch.HERE / "requirements.txt"], seconds=None)
    for file in fetch.HERE.glob("adapter/*.py"):
        shutil.copy(file, context / "python")
