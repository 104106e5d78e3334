"""The measures on a live stream: the delay until an event is counted, and the cost of a quiet stream."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from harness.processes import Child, Figures, Meter
from harness.testbed import Testbed
from reporting.results import Case
from systems import peers
from systems.pipelines import Pipeline, free_address, wait_until_ready

QUIET, BUSY = 82, 50_000
# The busy rate comes first: it warms the paths that the quiet one would leave cold for minutes.
DELAY_RATES = (BUSY, QUIET)
DELAY_COMMIT_MS = 100
# A backlog does not warm a JVM's path for frequent commits, be it a peer's or the broker's.
LEAD_IN_SECONDS = 10
# The trigger of ads.toml.
IDLE_COMMIT_MS = 200
AT_ONCE_RATE = 1000

# Tidemark's cases by name: the pipeline, whether it stores, and whether the count is read from ClickHouse.
VARIANTS = {
    "a": ("a", False, False),
    "a-clickhouse": ("a", True, True),
    "filter": ("filter", False, False),
    "ads": ("ads", True, False),
    "ads-clickhouse": ("ads", True, True),
}


@contextmanager
def running(
    testbed: Testbed, case: Case, commit_ms: int | None, *, warm: bool
) -> Iterator[tuple[Child, list[str]]]:
    """The system at work on an empty topic, and the arguments that tell the probe where to send and look."""
    with ExitStack() as stack:
        peer = None
        if case.system != "tidemark":
            small = testbed.topic(testbed.settings.events // 10) if warm else None
            peer = stack.enter_context(peers.launch(testbed, case.system, case.job, peers.LIVE_COLLECTOR))
            if small:
                peer.warm_up(small)
        sandbox = stack.enter_context(testbed.sandbox())
        topic = f"{sandbox.name}-events"
        testbed.create(topic)
        if peer:
            yield peer.child, [topic, peer.start(sandbox, "live", input=topic, commit_ms=commit_ms)]
            peer.stop()
            return
        job, stores, from_table = VARIANTS[case.job]
        url = testbed.clickhouse(stack, sandbox) if stores else None
        pipeline, address = Pipeline(testbed, sandbox, job, topic, url, commit_ms), free_address()
        pipeline.create_topics()
        child = stack.enter_context(pipeline.tidemark("up", "--listen", address))
        wait_until_ready(child, address)
        table = [f"{sandbox.name}.ad_events_aggregated", f"--clickhouse={url}"]
        yield child, [topic, *(table if from_table else [pipeline.results])]


def probe(
    testbed: Testbed,
    system: Child,
    where: list[str],
    rates: Sequence[int],
    lead_in: float,
    tool: str = "delay",
) -> Iterator[Figures]:
    """For each rate, the delays and what the system used. The probe fails on a wrong count."""
    schedule = [
        f"--lead-in={lead_in}s",
        f"--length={testbed.settings.live}s",
        *(f"--rate={rate}" for rate in rates),
    ]
    with Child("The probe", testbed.tool(tool, *where, *schedule), testbed.logs / "probe.log") as child:
        for _ in rates:
            child.expect("measuring")
            meter = Meter(system.pid)
            child.expect("sent")
            figures = meter.read()
            system.check_running()
            yield figures | json.loads(child.expect("{"))


def delay(testbed: Testbed, case: Case, runs: int) -> Iterator[Figures]:
    for _ in range(runs):
        with running(testbed, case, DELAY_COMMIT_MS, warm=True) as (system, where):
            phases = dict(zip(DELAY_RATES, list(probe(testbed, system, where, DELAY_RATES, LEAD_IN_SECONDS))))
        yield {f"{name}_at_{rate}": value for rate, each in phases.items() for name, value in each.items()}


def at_once(testbed: Testbed, case: Case, runs: int) -> Iterator[Figures]:
    for _ in range(runs):
        with running(testbed, case, None, warm=False) as (system, where):
            [figures] = probe(testbed, system, where, [AT_ONCE_RATE], LEAD_IN_SECONDS, "relay")
        yield figures


def idle(testbed: Testbed, case: Case, runs: int) -> Iterator[Figures]:
    lead_in = LEAD_IN_SECONDS if case.system == "tidemark" else 2 * testbed.settings.live
    for _ in range(runs):
        # A warm-up on a backlog would leave a heap that a quiet stream never needs.
        with running(testbed, case, IDLE_COMMIT_MS, warm=False) as (system, where):
            [figures] = probe(testbed, system, where, [QUIET], lead_in)
        yield figures
