"""What each crate must never know, and the check for circles between files."""

import os
import re
import subprocess
import sys

import pytest
from conftest import ROOT

IO = {"rdkafka", "tokio", "axum", "hyper", "socket2"}
OPERATORS = {f"tidemark-{name}" for name in ["aggregator", "joiner", "detector", "transformer", "keyed"]}


def dependencies(crate):
    tree = [
        os.environ.get("CARGO") or "cargo",
        "tree",
        "--locked",
        "--prefix=none",
        f"--package=tidemark-{crate}",
    ]
    lines = subprocess.run(tree, cwd=ROOT, capture_output=True, text=True, check=True).stdout.splitlines()
    return {line.split()[0] for line in lines if line}


@pytest.mark.parametrize(
    ("crate", "forbidden"),
    [
        ("engine", IO | OPERATORS),
        ("keyed", IO | {"tidemark-engine"}),
        ("kafka", OPERATORS | {"axum"}),
        ("admin", OPERATORS | {"axum"}),
    ],
)
def test_a_crate_does_not_depend_on_what_it_must_never_know(crate, forbidden):
    found = dependencies(crate)
    assert "tidemark-core" in found
    assert found & forbidden == set()


@pytest.mark.parametrize(
    ("crate", "pattern"),
    [
        ("engine", r"SystemTime|Instant|std::(thread|net|fs)"),
        ("kafka", r"tidemark_engine::(step|driver|shuffle|state)"),
        ("runtime", r"\brdkafka::"),
    ],
)
def test_a_crate_does_not_name_what_it_must_never_know(crate, pattern):
    files = list((ROOT / "crates" / crate / "src").rglob("*.rs"))
    assert files
    assert [file.name for file in files if re.search(pattern, file.read_text())] == []


@pytest.mark.parametrize(
    ("second", "is_circle"),
    [
        ("pub struct B;", False),
        ("pub struct B; // crate::A\n#[cfg(test)]\nmod tests {\n    use crate::A;\n}", False),
        ("use super::a::{self, A};\npub struct B(A);", True),
        ("pub struct B(crate::A);", True),
        ("use super::*;\npub struct B(A);", True),
    ],
)
def test_a_circle_is_found_through_re_exports_and_not_in_comments_or_tests(tmp_path, second, is_circle):
    (tmp_path / "lib.rs").write_text("mod a;\nmod b;\npub use self::a::A;\npub use self::b::B;")
    (tmp_path / "a.rs").write_text("use crate::B;\npub struct A(Box<B>);")
    (tmp_path / "b.rs").write_text(second)
    check = [sys.executable, ROOT / ".ci/circles.py", tmp_path]
    done = subprocess.run(check, capture_output=True, text=True, check=False)
    assert (done.returncode, "b.rs uses" in done.stderr) == (int(is_circle), is_circle), done.stderr
