"""The measures on a live stream: the delay until an event is counted, and the cost of a quiet stream."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import peers
from pipelines import Pipeline, free_address, wait_until_ready
from processes import Child, Figures, Meter
from results import Case
from rig import Rig

QUIET, BUSY = 82, 50_000
# The busy rate comes first: it warms the paths that the quiet one would leave cold for minutes.
DELAY_RATES = (BUSY, QUIET)
DELAY_COMMIT_MS = 100
LEAD_IN_SECONDS = 4
# A backlog does not warm a JVM's path for frequent commits.
JVM_LEAD_IN_SECONDS = 10
# The trigger of ads.toml.
IDLE_COMMIT_MS = 200

# Tidemark's cases by name: the pipeline, whether it stores, and whether the count is read from ClickHouse.
VARIANTS = {
    "a": ("a", False, False),
    "a-clickhouse": ("a", True, True),
    "ads": ("ads", True, False),
    "ads-clickhouse": ("ads", True, True),
}


@contextmanager
def running(rig: Rig, case: Case, commit_ms: int, *, warm: bool) -> Iterator[tuple[Child, list[str]]]:
    """The system at work on an empty topic, and the arguments that tell the probe where to send and look."""
    with ExitStack() as stack:
        peer = None
        if case.system != "tidemark":
            small = rig.topic(rig.settings.events // 10) if warm else None
            peer = stack.enter_context(peers.launch(rig, case.system, case.job, peers.LIVE_COLLECTOR))
            if small:
                peer.warm_up(small)
        slate = stack.enter_context(rig.slate())
        topic = f"{slate.name}-events"
        rig.create(topic)
        if peer:
            yield peer.child, [topic, peer.start(slate, "live", input=topic, commit_ms=commit_ms)]
            peer.stop()
            return
        job, stores, from_table = VARIANTS[case.job]
        url = rig.clickhouse(stack, slate) if stores else None
        pipeline, address = Pipeline(rig, slate, job, topic, url, commit_ms), free_address()
        pipeline.create_topics()
        child = stack.enter_context(pipeline.tidemark("up", "--listen", address))
        wait_until_ready(child, address)
        table = [f"{slate.name}.ad_events_aggregated", f"--clickhouse={url}"]
        yield child, [topic, *(table if from_table else [pipeline.results])]


def probe(
    rig: Rig, system: Child, where: list[str], rates: Sequence[int], lead_in: float
) -> Iterator[Figures]:
    """For each rate, the delays and what the system used. The probe fails on a wrong count."""
    schedule = [
        f"--lead-in={lead_in}s",
        f"--length={rig.settings.live}s",
        *(f"--rate={rate}" for rate in rates),
    ]
    with Child("The probe", rig.tool("delay", *where, *schedule), rig.logs / "probe.log") as child:
        for _ in rates:
            child.expect("measuring")
            meter = Meter(system.pid)
            child.expect("sent")
            figures = meter.read()
            system.check_running()
            yield figures | json.loads(child.expect("{"))


def delay(rig: Rig, case: Case, runs: int) -> Iterator[Figures]:
    lead_in = LEAD_IN_SECONDS if case.system == "tidemark" else JVM_LEAD_IN_SECONDS
    for _ in range(runs):
        with running(rig, case, DELAY_COMMIT_MS, warm=True) as (system, where):
            phases = dict(zip(DELAY_RATES, list(probe(rig, system, where, DELAY_RATES, lead_in))))
        yield {f"{name}_at_{rate}": value for rate, each in phases.items() for name, value in each.items()}


def idle(rig: Rig, case: Case, runs: int) -> Iterator[Figures]:
    lead_in = LEAD_IN_SECONDS if case.system == "tidemark" else 2 * rig.settings.live
    for _ in range(runs):
        # A warm-up on a backlog would leave a heap that a quiet stream never needs.
        with running(rig, case, IDLE_COMMIT_MS, warm=False) as (system, where):
            [figures] = probe(rig, system, where, [QUIET], lead_in)
        yield figures
