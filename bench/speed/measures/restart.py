"""How long a copy that is killed at work takes to be at work again."""

from __future__ import annotations

import random
import time
from collections.abc import Iterator

from harness.processes import PATIENCE_SECONDS, Child, Figures
from harness.recount import RATE
from harness.testbed import Testbed
from reporting.results import Case
from systems.pipelines import Pipeline, free_address, get

KILLS = 10
# The jobs of (b). A row from each shows that the steps with state have restored it and committed.
JOBS = ["clean_events", "windowed_results"]


def wait_until_working(child: Child, address: str) -> None:
    wanted = {f'tidemark_rows_{way}_total{{job="{job}"}}' for job in JOBS for way in ("in", "out")}
    while time.monotonic() < child.began + PATIENCE_SECONDS:
        child.check_running()
        samples = (line.rpartition(" ") for line in (get(address, "/metrics") or "").splitlines())
        if wanted <= {series for series, _, value in samples if value != "0"}:
            return
        time.sleep(0.02)
    raise child.failure("never committed")


def restart(testbed: Testbed, case: Case, runs: int) -> Iterator[Figures]:
    dice = random.Random(1)
    with testbed.sandbox() as sandbox:
        pipeline = Pipeline(testbed, sandbox, case.job, f"{sandbox.name}-events")
        testbed.create(pipeline.input)
        pipeline.create_topics()
        flags = [f"--rate={RATE}", f"--brokers={testbed.brokers}", f"--topic={pipeline.input}"]
        generator = testbed.settings.binaries / "tidemark-generator"
        with Child("The generator", [generator, "ads", *flags], testbed.logs / "generator.log"):
            for kills in range(KILLS + 1):
                address = free_address()
                with pipeline.tidemark("up", "--listen", address) as child:
                    wait_until_working(child, address)
                    if kills:
                        yield {"seconds": time.monotonic() - child.began}
                    time.sleep(dice.uniform(0.5, 1.5))
