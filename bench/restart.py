"""How long a copy that is killed at work takes to be at work again."""

from __future__ import annotations

import random
import time
from collections.abc import Iterator

from pipelines import Pipeline, free_address, get
from processes import PATIENCE_SECONDS, Child, Figures
from recount import RATE
from results import Case
from rig import Rig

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


def restart(rig: Rig, case: Case, runs: int) -> Iterator[Figures]:
    dice = random.Random(1)
    with rig.slate() as slate:
        pipeline = Pipeline(rig, slate, case.job, f"{slate.name}-events")
        rig.create(pipeline.input)
        pipeline.create_topics()
        flags = [f"--rate={RATE}", f"--brokers={rig.brokers}", f"--topic={pipeline.input}"]
        generator = rig.settings.binaries / "tidemark-generator"
        with Child("The generator", [generator, "ads", *flags], rig.logs / "generator.log"):
            for kills in range(KILLS + 1):
                address = free_address()
                with pipeline.tidemark("up", "--listen", address) as child:
                    wait_until_working(child, address)
                    if kills:
                        yield {"seconds": time.monotonic() - child.began}
                    time.sleep(dice.uniform(0.5, 1.5))
