"""The measures that work off events already there. Each yields a run's figures once it is checked."""

from __future__ import annotations

from collections.abc import Iterator

import local
import peers
import recount
from pipelines import Pipeline
from processes import Child, Command, Figures, Meter
from recount import SEGMENT, START, Events
from results import Case
from rig import Rig, read_through

LOOPS = ["batch", "poll"]
# Of old and of new events each, sent to see that the restored state is right.
PROBES = 1000
# As for Kafka Streams, which of the peers commits most often on a backlog.
COMMIT_MS = 2000


def beside(broker: Meter) -> Figures:
    """What the cores went to, other than the system that is measured."""
    used = broker.read()
    return {"broker_cpu_seconds": used["cpu_seconds"], "stolen_cores": used["stolen_cores"]}


def backlog(rig: Rig, case: Case, runs: int) -> Iterator[Figures]:
    events = rig.topic(case.events)
    if case.system in peers.HEAPS:
        yield from peer(rig, case, events, runs)
        return
    if case.system in LOOPS:
        for _ in range(runs):
            rig.cache(events)
            yield read(rig, case.system, events)
        return
    packs = case.system == "tidemark"
    if case.measure == "backlog":
        # The broker is a JVM too, and a peer's warm-up also readies it for that peer's requests.
        tidemark(rig, case.job, rig.topic(case.events // 10), packs=packs)
    for _ in range(runs):
        rig.cache(events)
        yield tidemark(rig, case.job, events, packs=packs)


def tenth(rig: Rig, case: Case, runs: int) -> Iterator[Figures]:
    return backlog(rig, case._replace(events=case.events // 10), runs)


def peer(rig: Rig, case: Case, events: Events, runs: int) -> Iterator[Figures]:
    small = rig.topic(case.events // 10)
    with peers.launch(rig, case.system, case.job, peers.BACKLOG_COLLECTOR) as system:
        system.warm_up(small)
        for _ in range(runs):
            with rig.slate() as slate:
                rig.cache(events)
                output = system.start_on(events, slate, "backlog")
                meter, broker = Meter(system.child.pid), rig.broker_meter()
                finished = system.child.says("done", rig.settings.limit)
                figures = meter.read() | beside(broker)
                system.stop()
                if finished:
                    rig.check(events, case.job, output, slate)
            yield figures if finished else figures | {"unfinished": True}


def tidemark(rig: Rig, job: str, events: Events, *, packs: bool) -> Figures:
    with rig.slate() as slate:
        pipeline = Pipeline(rig, slate, job, events.topic, None, COMMIT_MS, {"BUSY": str(events.busy)}, packs)
        pipeline.create_topics()
        figures = until_end(pipeline)
        if not figures.get("unfinished"):
            rig.check(events, job, pipeline.results, slate)
        return figures


def until_end(pipeline: Pipeline) -> Figures:
    broker = pipeline.rig.broker_meter()
    with pipeline.tidemark("up", "--until-end") as child:
        return child.finish(pipeline.rig.settings.limit) | beside(broker)


def read(rig: Rig, loop: str, events: Events) -> Figures:
    poll: Command = [rig.settings.binaries / "tidemark-bench-poll", rig.brokers, events.topic]
    command = poll if loop == "poll" else rig.tool("count", events.topic)
    broker = rig.broker_meter()
    with Child(loop, command, rig.logs / f"{loop}.log") as child:
        figures = child.finish(rig.settings.limit) | beside(broker)
        if not figures.get("unfinished") and (count := int(child.expect(""))) != events.count:
            raise local.Failure(f"the {loop} loop read {count:,} records of {events.count:,}")
        return figures


def file(rig: Rig, case: Case, runs: int) -> Iterator[Figures]:
    events = rig.file(case.events)
    for _ in range(runs):
        with rig.slate() as slate:
            read_through(events.path)
            results = slate.folder / "windowed_results.jsonl"
            if case.system == "tidemark":
                flags = ["--input", f"ad_events={events.path}", "--output", str(slate.folder)]
                with Pipeline(rig, slate, "a", events.topic).tidemark("run", *flags) as child:
                    figures = child.finish(rig.settings.limit)
            else:
                figures = engine(rig, events, recount.file(results, "JSONEachRow"))
            if not figures.get("unfinished"):
                events.check("a", results)
        yield figures


def engine(rig: Rig, events: Events, results: str) -> Figures:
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
    with recount.engine(rig.logs / "clickhouse.log") as child:
        child.expect("started")
        meter = Meter(child.pid)
        child.tell(sql)
        child.expect("done")
        return meter.read()


def restore(rig: Rig, case: Case, runs: int) -> Iterator[Figures]:
    keys = case.events
    with rig.slate() as slate:
        pipeline = Pipeline(rig, slate, "restore", f"{slate.name}-events")
        rig.create(pipeline.input)
        rig.send(pipeline.input, rig.generator(keys, START))
        if until_end(pipeline).get("unfinished"):
            raise local.Failure(f"deduplicating {keys:,} events took longer than the limit")
        for run in range(1, runs + 1):
            rig.send(pipeline.input, rig.generator(PROBES, START))
            rig.send(pipeline.input, rig.generator(PROBES, START + run))
            figures = until_end(pipeline)
            if (
                not figures.get("unfinished")
                and (passed := rig.count(pipeline.results) - keys) != run * PROBES
            ):
                raise local.Failure(f"{passed} more events passed after the restore, not {run * PROBES}")
            yield figures
