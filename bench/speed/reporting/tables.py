"""The results as Markdown tables, each with its verdict on the targets."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

from reporting.results import Case, Results

NAMES = {
    "tidemark": "Tidemark",
    "unpacked": "Tidemark, without `packed`",
    "flink": "Flink",
    "spark": "Spark",
    "streams": "Kafka Streams",
    "clickhouse": "ClickHouse engine",
    "poll": "Reading only: `poll`",
    "batch": "Reading only: batches",
}
PEERS = ["flink", "spark", "streams"]
TITLES = {"a": "Per minute", "b": "Deduplicated", "c": "Join", "d": "Sliding window"}
# How many times better than the best peer: in speed, in CPU and in memory.
TARGETS = {"a": (5, 6, 10), "b": (3, 3, 3), "c": (3, 3, 3), "d": (3, 3, 3)}
DELAYS = {
    "a": "(a) into Kafka",
    "a-clickhouse": "(a) into ClickHouse",
    "ads-clickhouse": "`ads.toml` into ClickHouse",
}
RATES = (82, 50_000)

Run = dict[str, Any]


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 99.5 else f"{value:#.3g}" if value >= 1 else f"{value:#.2g}"


@dataclass(frozen=True)
class Column:
    title: str
    of: Callable[[Run], float]
    # What a run that was given up still tells of it.
    bound: str = "over"

    def median(self, runs: Sequence[Run]) -> float:
        return statistics.median(map(self.of, runs))

    def show(self, runs: Sequence[Run]) -> str:
        if unfinished(runs):
            return f"{self.bound} {figure(self.of(runs[-1]))}"
        values = sorted(map(self.of, runs))
        spread = f" ({figure(values[0])} to {figure(values[-1])})" if len(values) > 1 else ""
        return figure(self.median(runs)) + spread


SPEED = Column("Million events a second", lambda run: run["events"] / run["seconds"] / 1e6, "under")
CPU = Column("CPU seconds for a million", lambda run: run["cpu_seconds"] * 1e6 / run["events"])
MEMORY = Column("Peak memory, MB", lambda run: run["peak_mb"])
BROKER = Column("Broker's CPU for a million", lambda run: run["broker_cpu_seconds"] * 1e6 / run["events"])
STOLEN = Column("Taken by the host, % of a core", lambda run: 100 * run.get("stolen_cores", 0), "about")
SECONDS = Column("Seconds", lambda run: run["seconds"])
CORE = Column("CPU, % of one core", lambda run: 100 * run["cpu_seconds"] / run["seconds"])
PERCENTILES = [
    Column(f"{percentile} at {rate:,} a second", itemgetter(f"{percentile}_ms_at_{rate}"))
    for rate in RATES
    for percentile in ("p50", "p99")
]


def unfinished(runs: Sequence[Run]) -> bool:
    return any(run.get("unfinished") for run in runs)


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
            self.against_peers(job, ours, {name: systems[name] for name in PEERS if name in systems})
            for loop, share in (("batch", 70), ("poll", 75)):
                if loop in systems:
                    ratio = SPEED.median(ours) / SPEED.median(systems[loop])
                    self.target(f"({job}) speed, in % of the {loop} loop's", 100 * ratio, share)
            if job == "a":
                self.target("(a) peak memory, MB", MEMORY.median(ours), 100, at_most=True)
        elif ours:
            self.targets.append([f"({job})", "all", "given up", "**missed**"])
        columns = SPEED, CPU, MEMORY, BROKER, STOLEN
        return [f"### ({job}) {TITLES[job]}, {size:,} events", by_system(systems, *columns)]

    def against_peers(self, job: str, ours: list[Run], peers: dict[str, list[Run]]) -> None:
        """A peer that was given up competes with its bound, which can only flatter it."""
        for column, word, goal in zip(
            (SPEED, CPU, MEMORY), ("faster", "less CPU", "less memory"), TARGETS[job]
        ):
            ratios = {name: column.median(runs) / column.median(ours) for name, runs in peers.items()}
            ratios = {name: 1 / ratio if column is SPEED else ratio for name, ratio in ratios.items()}
            if ratios:
                best = min(ratios, key=ratios.__getitem__)
                bound = " (given up, so a lower bound)" if unfinished(peers[best]) else ""
                self.target(f"({job}) times {word} than {NAMES[best]}{bound}", ratios[best], goal)
                if bound and ratios[best] < goal:
                    self.targets[-1][-1] = "undecided"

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
                    self.target("(a) times the memory for ten times the backlog", larger, 1, at_most=True)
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
            if "p99" in column.title and "spark" in theirs and stored:
                what = f"Delay of `ads.toml` into ClickHouse, {column.title}, over Spark's into Kafka"
                self.target(what, stored / theirs["spark"], 1, at_most=True)
        rows = (
            [NAMES[name], DELAYS[job], str(len(found)), *(column.show(found) for column in PERCENTILES)]
            for (name, job), found in runs.items()
        )
        head = ["System", "Path", "Runs", *(column.title for column in PERCENTILES)]
        return ["### Delay, in milliseconds", table(head, rows)] if runs else []

    def idle(self) -> list[str]:
        systems = self.systems("idle", "ads")[1] | self.systems("idle", "a")[1]
        if len(systems) == 2:
            for column, word in ((CORE, "CPU"), (MEMORY, "memory")):
                share = column.median(systems["tidemark"]) / column.median(systems["spark"])
                self.target(f"Quiet stream, {word} in % of Spark's", 100 * share, 10, at_most=True)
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
        parts = [*backlogs, *self.delay(), *self.idle(), *self.tenth(), *self.file()]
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
