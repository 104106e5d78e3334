"""Names what a build needs and this machine lacks, before a compiler fails on it less clearly."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys

from fetch import Failure, Missing, require


def cargo() -> str:
    return os.environ.get("CARGO") or "cargo"


def check() -> None:
    if shutil.which(cargo()) is None:
        raise Missing("The build needs Rust's `cargo`, which is not on PATH: get it from https://rustup.rs")
    require("cc", "Building librdkafka")
    # On macOS, and where OPENSSL_DIR is set, the build finds OpenSSL without pkg-config.
    if sys.platform == "linux" and "OPENSSL_DIR" not in os.environ:
        require("pkg-config", "The build")
        if subprocess.call(["pkg-config", "--exists", "openssl"]) != 0:
            raise Missing("The build needs OpenSSL's headers: install them with `apt-get install libssl-dev`")


if __name__ == "__main__":
    try:
        check()
    except Failure as failure:
        sys.exit(f"error: {failure}")
