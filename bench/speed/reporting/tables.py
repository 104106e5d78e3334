"""The results as Markdown tables, each with its verdict on the targets."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from reporting.columns import (
    BROKER,
    CORE,
    CPU,
    HITS,
    MEMORY,
    P50,
    P99,
    PERCENTILES,
    SECONDS,
    SOCKETS,
    SPEED,
    STOLEN,
    THREADS,
    Column,
    Run,
    figure,
    unfinished,
)
from reporting.results import Case, Results

NAMES = {
    "tidemark": "Tidemark",
    "packed": "Tidemark, with `packed`",
    "release": "Tidemark, the last release",
    "flink": "Flink",
    "spark": "Spark",
    "streams": "Kafka Streams",
    "clickhouse": "ClickHouse engine",
    "nginx": "nginx",
    "poll": "Reading only: `poll`",
    "batch": "Reading only: batches",
}
PEERS = ["flink", "spark", "streams"]
TITLES = {
    "a": "Per minute",
    "a:3-lz4": "Per minute, from lz4",
    "a:3-avro": "Per minute, from Avro",
    "b": "Deduplicated",
    "c": "Join",
    "d": "Sliding window",
    "e": "The whole pipeline",
}
# How many times better than the best peer: in speed, in CPU and in memory.
TARGETS = {
    "a": (7, 10, 15),
    "a:3-lz4": (5, 6, 15),
    "a:3-avro": (5,),
    "b": (3, 3, 3),
    "c": (3, 3, 3),
    "d": (3, 3, 3),
    "e": (3,),
}
# The same beside the last release.
RELEASE_TARGETS = {"b": (1,), "c": (1,), "d": (1,), "e": (3, 4)}
DELAYS = {
    "a": "(a) into Kafka",
    "a-clickhouse": "(a) into ClickHouse",
    "ads-clickhouse": "`ads.toml` into ClickHouse",
}
# Those whose times must be alike come first.
ALIKE = ["3", "4", "5", "7"]
FORMATS = ["3-avro", "3-protobuf"]
TAKING_TURNS = [*ALIKE, *FORMATS]
SHAPES = [
    *TAKING_TURNS,
    "1",
    "48",
    "4-skew",
    "3-lz4",
    "3-zstd",
    "3-snappy",
    "3-gzip",
    "3-16k",
    "3-transactions",
]


def label(job: str) -> str:
    return f"({job.replace(':3-', ', ')})"


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [head, ["---"] * len(head), *rows])


def by_system(systems: dict[str, list[Run]], *columns: Column) -> str:
    rows = (
        [
            NAMES[name],
            "given up" if unfinished(runs) else str(len(runs)),
            *(each.show(runs) for each in columns),
        ]
        for name, runs in systems.items()
    )
    return table(["System", "Runs", *(each.title for each in columns)], rows)


class Report:
    def __init__(self, results: Results) -> None:
        self.results = results
        self.targets: list[list[str]] = []

    def systems(self, measure: str, job: str) -> tuple[int, dict[str, list[Run]]]:
        """The size at which most systems ran a job, the largest on a tie, and each system's runs at it."""
        cases = [case for case in self.results.cases() if (case.measure, case.job) == (measure, job)]
        sizes = [case.events for case in cases]
        size = max(sizes, key=lambda size: (sizes.count(size), size), default=0)
        found = {name: self.results.of(Case(measure, name, job, size)) for name in NAMES}
        return size, {name: runs for name, runs in found.items() if runs}

    def target(self, what: str, value: float, goal: float, *, at_most: bool = False) -> None:
        met = value <= goal if at_most else value >= goal
        verdict = "met" if met else f"**missed** by {figure(100 * abs(value / goal - 1))}%"
        self.targets.append(
            [what, f"{'at most' if at_most else 'at least'} {goal:g}", figure(value), verdict]
        )

    def backlog(self, job: str) -> list[str]:
        size, systems = self.systems("backlog", job)
        if not systems:
            return []
        ours = systems.get("tidemark")
        if ours and not unfinished(ours):
            for names, goals in ((PEERS, TARGETS[job]), (["release"], RELEASE_TARGETS.get(job, ()))):
                self.against(job, ours, {name: systems[name] for name in names if name in systems}, goals)
            for column, most in ((THREADS, 59), (SOCKETS, 29)) if job == "e" else ():
                self.target(f"(e) {column.title.lower()}", column.median(ours), most, at_most=True)
        elif ours:
            self.targets.append([label(job), "all", "given up", "**missed**"])
        columns = SPEED, CPU, MEMORY, BROKER, STOLEN
        return [f"### ({job[0]}) {TITLES[job]}, {size:,} events", by_system(systems, *columns)]

    def against(self, job: str, ours: list[Run], peers: dict[str, list[Run]], goals: Sequence[float]) -> None:
        """A peer that was given up competes with its bound, which can only flatter it."""
        for column, word, goal in zip((SPEED, CPU, MEMORY), ("faster", "less CPU", "less memory"), goals):
            ratios = {name: column.median(runs) / column.median(ours) for name, runs in peers.items()}
            ratios = {name: 1 / ratio if column is SPEED else ratio for name, ratio in ratios.items()}
            if ratios:
                best = min(ratios, key=ratios.__getitem__)
                bound = " (given up, so a lower bound)" if unfinished(peers[best]) else ""
                self.target(f"{label(job)} times {word} than {NAMES[best]}{bound}", ratios[best], goal)
                if bound and ratios[best] < goal:
                    self.targets[-1][-1] = "undecided"

    def shapes(self) -> list[str]:
        found = {shape: self.systems("shapes", shape) for shape in SHAPES}
        runs = {shape: systems["tidemark"] for shape, (_, systems) in found.items() if systems}
        if set(ALIKE) <= set(runs):
            seconds = [SECONDS.median(runs[shape]) for shape in ALIKE]
            what = f"(a) on {', '.join(ALIKE)} partitions, the slowest over the fastest"
            self.target(what, max(seconds) / min(seconds), 1.35, at_most=True)
        for shape in FORMATS:
            if shape in runs and "3" in runs:
                ratio = CPU.median(runs[shape]) / CPU.median(runs["3"])
                self.target(f"{label(f'a:{shape}')} CPU over that on JSON", ratio, 1, at_most=True)
        columns, size = (SPEED, CPU, MEMORY), max(size for size, _ in found.values())
        rows = ([f"`{name}`", str(len(own)), *(it.show(own) for it in columns)] for name, own in runs.items())
        head = ["Shape", "Runs", *(column.title for column in columns)]
        return [f"### (a) on other topics, {size:,} events", table(head, rows)] if runs else []

    def at_once(self) -> list[str]:
        systems = self.systems("at-once", "filter")[1]
        if ours := systems.get("tidemark"):
            self.target("At least once, p50 in ms", P50.median(ours), 2, at_most=True)
            if theirs := systems.get("spark"):
                ratio = P50.median(ours) / P50.median(theirs)
                self.target("At least once, p50 over Spark's in continuous mode", ratio, 1, at_most=True)
        title = "### A filter that delivers at least once, at 1,000 events a second"
        return [title, by_system(systems, P50, P99, CORE)] if systems else []

    def tenth(self) -> list[str]:
        rows = []
        for job in TITLES:
            size, systems = self.systems("tenth", job)
            short, long = systems.get("tidemark"), self.results.of(Case("backlog", "tidemark", job, size))
            if short and long and not unfinished([*short, *long]):
                cells = (column.show(runs) for column in (SECONDS, MEMORY) for runs in (short, long))
                rows.append([f"({job}), {size // 10:,} and {size:,}", *cells])
                longer, larger = (column.median(long) / column.median(short) for column in (SECONDS, MEMORY))
                self.target(f"({job}) times as long for ten times the backlog", longer, 11, at_most=True)
                if job == "a":
                    self.target("(a) times the memory for ten times the backlog", larger, 1.1, at_most=True)
        head = ["Job and events", "Seconds", "At ten times", MEMORY.title, "At ten times"]
        return ["### Ten times the backlog", table(head, rows)] if rows else []

    def delay(self) -> list[str]:
        runs = {(name, job): found for job in DELAYS for name, found in self.systems("delay", job)[1].items()}
        for column in PERCENTILES:
            delays = {case: column.median(found) for case, found in runs.items()}
            theirs = {name: delays[name, "a"] for name in PEERS if (name, "a") in runs}
            if theirs and (ours := delays.get(("tidemark", "a"))):
                best = min(theirs, key=theirs.__getitem__)
                what = f"Delay, {column.title}, over that of {NAMES[best]}"
                self.target(what, ours / theirs[best], 1, at_most=True)
            stored = delays.get(("tidemark", "ads-clickhouse"))
            if column is PERCENTILES[-1] and stored:
                self.target(
                    f"Delay of `ads.toml` into ClickHouse, {column.title}, ms", stored, 1000, at_most=True
                )
        rows = (
            [NAMES[name], DELAYS[job], str(len(found)), *(column.show(found) for column in PERCENTILES)]
            for (name, job), found in runs.items()
        )
        head = ["System", "Path", "Runs", *(column.title for column in PERCENTILES)]
        return ["### Delay, in milliseconds", table(head, rows)] if runs else []

    def idle(self) -> list[str]:
        systems = self.systems("idle", "ads")[1] | self.systems("idle", "a")[1]
        if len(systems) == 2:
            for column, word, most in ((CORE, "CPU", 5), (MEMORY, "memory", 10)):
                share = column.median(systems["tidemark"]) / column.median(systems["spark"])
                self.target(f"Quiet stream, {word} in % of Spark's", 100 * share, most, at_most=True)
        text = "Tidemark runs all of `ads.toml`, and Spark job (a) alone, at 82 events a second."
        return ["### A quiet stream", text, by_system(systems, CORE, MEMORY)] if systems else []

    def file(self) -> list[str]:
        size, systems = self.systems("file", "a")
        if len(systems) == 2 and not unfinished(systems["tidemark"]):
            ratio = SPEED.median(systems["tidemark"]) / SPEED.median(systems["clickhouse"])
            self.target("On a file, times faster than the ClickHouse engine", ratio, 1)
        return (
            [f"### (a) on a file, {size:,} events", by_system(systems, SPEED, CPU, MEMORY)] if systems else []
        )

    def pixel(self) -> list[str]:
        systems = self.systems("pixel", "pixel")[1]
        if len(systems) == 2:
            ratio = HITS.median(systems["tidemark"]) / HITS.median(systems["nginx"])
            self.target("Hits on a pixel, over those of nginx", ratio, 0.5)
        title = "### A tracking pixel, with 256 connections"
        return [title, by_system(systems, HITS, CORE, MEMORY)] if systems else []

    def restore(self) -> list[str]:
        keys, systems = self.systems("restore", "restore")
        return (
            [f"### Restoring {keys:,} deduplication keys", by_system(systems, SECONDS, MEMORY)]
            if systems
            else []
        )

    def restart(self) -> list[str]:
        systems = self.systems("restart", "b")[1]
        if not systems:
            return []
        slowest = max(map(SECONDS.of, systems["tidemark"]))
        self.target("Seconds from a restart to a commit, at worst", slowest, 5, at_most=True)
        return ["### Back at work after `kill -9`", by_system(systems, SECONDS)]

    def text(self, chart: str | None = None) -> str:
        backlogs = [part for job in TITLES for part in self.backlog(job)]
        parts = [
            *backlogs,
            *self.shapes(),
            *self.delay(),
            *self.at_once(),
            *self.idle(),
            *self.tenth(),
            *self.file(),
            *self.pixel(),
        ]
        parts += [*self.restore(), *self.restart()]
        if self.targets:
            parts += ["### Targets", table(["Measure", "Target", "Measured", "Verdict"], self.targets)]
        intro = (
            "Measured on {hardware}, with {software}. A figure is the median of its runs, with their range."
        )
        picture = (
            [f"![Speed, CPU and memory of each system on each job]({chart})"] if chart and backlogs else []
        )
        return "\n\n".join([intro.format(**self.results.about), *picture, *parts])
