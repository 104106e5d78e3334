"""What a table can show of a run, and how a figure is written."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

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
HITS = Column("Thousand hits a second", lambda run: run["hits"] / run["seconds"] / 1000)
THREADS = Column("Threads", itemgetter("threads"))
SOCKETS = Column("Sockets", itemgetter("sockets"))
P50, P99 = (Column(f"{name}, ms", itemgetter(f"{name}_ms")) for name in ("p50", "p99"))
PERCENTILES = [
    Column(f"{percentile} at {rate:,} a second", itemgetter(f"{percentile}_ms_at_{rate}"))
    for rate in RATES
    for percentile in ("p50", "p99")
]


def unfinished(runs: Sequence[Run]) -> bool:
    return any(run.get("unfinished") for run in runs)
