"""The measures that work off events already there. Each yields a run's figures once it is checked."""

from __future__ import annotations

import statistics
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from harness import local, recount, stored_tables
from harness.processes import Child, Command, Figures, Meter, threads_and_sockets
from harness.recount import SEGMENT, START, Events
from harness.shapes import Shape
from harness.testbed import Testbed, read_through
from reporting.results import Case
from reporting.tables import TAKING_TURNS
from systems import peers
from systems.pipelines import Pipeline

LOOPS = ["batch", "poll"]
# Of old and of new events each, sent to see that the restored state is right.
PROBES = 1000


def beside(broker: Meter) -> Figures:
    """What the cores went to, other than the system that is measured."""
    used = broker.read()
    return {"broker_cpu_seconds": used["cpu_seconds"], "stolen_cores": used["stolen_cores"]}


def backlog(testbed: Testbed, case: Case, runs: int) -> Iterator[Figures]:
    job, _, words = case.job.partition(":")
    shape = Shape.parse(words) if words else None
    events, small = (testbed.topic(count, shape) for count in (case.events, case.events // 10))
    if case.system in peers.HEAPS:
        yield from peer(testbed, case.system, job, (small, events), runs)
    elif case.system in LOOPS:
        for _ in range(runs):
            testbed.cache(events)
            yield read(testbed, case.system, events)
    else:
        program = testbed.settings.release if case.system == "release" else None
        packs = True if case.system == "packed" else None
        if case.measure == "backlog":
            # The broker is a JVM too, and a peer's warm-up also readies it for that peer's requests.
            tidemark(testbed, job, small, program, packs=packs)
        for _ in range(runs):
            yield tidemark(testbed, job, events, program, packs=packs)


def tenth(testbed: Testbed, case: Case, runs: int) -> Iterator[Figures]:
    return backlog(testbed, case._replace(events=case.events // 10), runs)


def shapes(testbed: Testbed, case: Case, runs: int) -> Iterator[Figures]:
    """Job (a) on a topic of one shape. To spare the disk, only those that take turns are kept."""
    events = testbed.topic(case.events, Shape.parse(case.job))
    for _ in range(runs):
        yield tidemark(testbed, "a", events)
    if case.job not in TAKING_TURNS:
        testbed.forget(events)


def peer(
    testbed: Testbed, name: str, job: str, topics: tuple[Events, Events], runs: int
) -> Iterator[Figures]:
    small, events = topics
    with peers.launch(testbed, name, job, peers.BACKLOG_COLLECTOR) as system:
        system.warm_up(small)
        for _ in range(runs):
            with testbed.sandbox() as sandbox:
                testbed.cache(events)
                output = system.start_on(events, sandbox, "backlog")
                meter, broker = Meter(system.child.pid), testbed.broker_meter()
                finished = system.child.says("done", testbed.settings.limit)
                figures = meter.read() | beside(broker)
                system.stop()
                if finished:
                    testbed.check(events, "b" if job == "e" else job, output, sandbox)
                for table in stored_tables.MORE_TOPICS if finished and job == "e" else ():
                    stored_tables.check_topic(events, table, testbed.dump(f"{output}-{table}", sandbox))
            yield figures if finished else figures | {"unfinished": True}


def tidemark(
    testbed: Testbed, job: str, events: Events, program: Path | None = None, *, packs: bool | None = None
) -> Figures:
    """One run with default settings. Job (e) is all of `ads.toml` as it is shipped, into a new ClickHouse."""
    with testbed.sandbox() as sandbox, ExitStack() as stack:
        url = testbed.clickhouse(stack, sandbox) if job == "e" else None
        pipeline = Pipeline(testbed, sandbox, "ads" if job == "e" else job, events.topic, url)
        pipeline.program, pipeline.packs, pipeline.variables = program, packs, {"BUSY": str(events.busy)}
        pipeline.format = events.format
        pipeline.create_topics()
        testbed.cache(events)
        figures = until_end(pipeline)
        if figures.get("unfinished"):
            return figures
        if url:
            stored_tables.check(events, stored_tables.asker(url, sandbox.name))
        else:
            testbed.check(events, job, pipeline.results, sandbox)
        return figures


def until_end(pipeline: Pipeline) -> Figures:
    """Threads and sockets are counted once a second, and the median is kept."""
    broker, limit = pipeline.testbed.broker_meter(), pipeline.testbed.settings.limit
    with pipeline.tidemark("up", "--until-end") as child:
        counts = [threads_and_sockets(child.pid)]
        while child.listener.is_alive() and time.monotonic() < child.began + limit:
            child.listener.join(1)
            counts.append(threads_and_sockets(child.pid))
        figures = child.finish(0) | beside(broker)
    if figures.get("unfinished"):
        figures["seconds"] = limit
    return figures | {name: statistics.median_high(each[name] for each in counts) for name in counts[0]}


def read(testbed: Testbed, loop: str, events: Events) -> Figures:
    poll: Command = [testbed.settings.binaries / "tidemark-bench-poll", testbed.brokers, events.topic]
    command = poll if loop == "poll" else testbed.tool("count", events.topic)
    broker = testbed.broker_meter()
    with Child(loop, command, testbed.logs / f"{loop}.log") as child:
        figures = child.finish(testbed.settings.limit) | beside(broker)
        if not figures.get("unfinished") and (count := int(child.expect(""))) != events.count:
            raise local.Failure(f"the {loop} loop read {count:,} records of {events.count:,}")
        return figures


def file(testbed: Testbed, case: Case, runs: int) -> Iterator[Figures]:
    events = testbed.file(case.events)
    for _ in range(runs):
        with testbed.sandbox() as sandbox:
            read_through(events.path)
            results = sandbox.folder / "windowed_results.jsonl"
            if case.system == "tidemark":
                flags = ["--input", f"ad_events={events.path}", "--output", str(sandbox.folder)]
                with Pipeline(testbed, sandbox, "a", events.topic).tidemark("run", *flags) as child:
                    figures = child.finish(testbed.settings.limit)
            else:
                figures = engine(testbed, events, recount.file(results, "JSONEachRow"))
            if not figures.get("unfinished"):
                events.check("a", results)
        yield figures


def engine(testbed: Testbed, events: Events, results: str) -> Figures:
    """Picking fields out of lines checks no syntax, and is several times as fast as `JSONEachRow`."""
    segment = ", ".join(f"simpleJSONExtractString(line, '{name}') AS {name}" for name in SEGMENT.split(", "))
    sums = (
        f"SELECT substring(simpleJSONExtractRaw(line, 'timestamp'), 2, 16) AS minute, {segment}, "
        "count() AS n, sum(toDecimal64(simpleJSONExtractRaw(line, 'revenue'), 6)) AS paid "
        f"FROM {recount.file(events.path, 'LineAsString')} GROUP BY ALL"
    )
    sql = (
        f"INSERT INTO FUNCTION {results} SELECT toDateTime(minute || ':00') AS window_start, "
        f"window_start + 60 AS window_end, {SEGMENT}, n AS event_count, "
        "round(toFloat64(paid) / n, 4) AS avg_revenue, paid AS total_revenue "
        f"FROM ({sums}) SETTINGS storage_file_read_method = 'pread'"
    )
    with recount.engine(testbed.logs / "clickhouse.log") as child:
        child.expect("started")
        meter = Meter(child.pid)
        child.tell(sql)
        child.expect("done")
        return meter.read()


def restore(testbed: Testbed, case: Case, runs: int) -> Iterator[Figures]:
    keys = case.events
    with testbed.sandbox() as sandbox:
        pipeline = Pipeline(testbed, sandbox, "restore", f"{sandbox.name}-events")
        testbed.create(pipeline.input)
        testbed.send(pipeline.input, testbed.generator(keys, START))
        if until_end(pipeline).get("unfinished"):
            raise local.Failure(f"deduplicating {keys:,} events took longer than the limit")
        for run in range(1, runs + 1):
            testbed.send(pipeline.input, testbed.generator(PROBES, START))
            testbed.send(pipeline.input, testbed.generator(PROBES, START + run))
            figures = until_end(pipeline)
            if (
                not figures.get("unfinished")
                and (passed := testbed.count(pipeline.results) - keys) != run * PROBES
            ):
                raise local.Failure(f"{passed} more events passed after the restore, not {run * PROBES}")
            yield figures
