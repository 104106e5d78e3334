import os
import subprocess
import sys

import pytest
from conftest import ROOT

sys.path.insert(0, str(ROOT / "deploy/local"))
import demo_build


def is_short(text):
    return "--no-default-features" in demo_build.selection(text)


def test_only_a_pipeline_that_may_need_arrow_or_s3_builds_them():
    long = {path.name for path in (ROOT / "pipelines").glob("*.toml") if not is_short(path.read_text())}
    assert "devices.toml" in long
    assert not long & {"ads.toml", "per-minute.toml", "ctr-by-ad.toml", "shop.toml"}
    for line in [
        "[collect.drop]",
        "[registry]",
        'format = "protobuf"',
        "export.e = { from = 's', to = 'delta' }",
        'path = "prices.PARQUET"',
        'path = "s3://bucket/prices.csv"',
        'path = "${PRICES}"',
    ]:
        assert not is_short(f'name = "p"\n{line}\n'), line
        assert is_short(f'name = "p"\n# {line}\n'), line


def features(*options):
    cargo = os.environ.get("CARGO") or "cargo"
    tree = [cargo, "tree", "--prefix=none", "--format={p} {f}", *options]
    lines = subprocess.run(tree, cwd=ROOT, capture_output=True, text=True, check=True).stdout.splitlines()
    return {line.removesuffix(" (*)") for line in lines}


# A crate that build scripts use too has two sets of features, so the program's set is also compared alone.
@pytest.mark.parametrize("edges", ["normal,no-proc-macro", "normal,build"])
def test_the_tests_can_reuse_the_dependencies_that_the_demo_built(edges):
    demo = features(*demo_build.selection(""), f"--edges={edges}")
    tests = features("--locked", "--workspace", f"--edges=dev,{edges}")
    differing = {line.split()[0] for line in demo - tests if not line.startswith("tidemark-")}
    assert len(demo) > 100
    assert differing == set(), "give these the same features in both: see the end of crates/cli/Cargo.toml"
