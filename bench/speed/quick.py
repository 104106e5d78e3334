#!/usr/bin/env python3
"""Compares builds of Tidemark on jobs (a) and (e), with default settings. Every run is checked by a recount.

The builds take turns, since a machine's speed drifts.
"""

from __future__ import annotations

import argparse
import statistics
from contextlib import ExitStack
from pathlib import Path

from harness import local
from harness.processes import Figures
from harness.recount import Events
from harness.shapes import Shape
from harness.testbed import Settings, Testbed, exclusive
from measures import backlog
from reporting.columns import figure

COLUMNS = {
    "seconds": "Seconds",
    "cpu_seconds": "CPU seconds",
    "broker_cpu_seconds": "Broker's CPU",
    "peak_mb": "Peak MB",
}
# Job (e) does so much more with each event that it gets this part of the backlog.
SHARE_OF_E = 4


def run(testbed: Testbed, build: Path, job: str, events: Events) -> Figures:
    figures = backlog.tidemark(testbed, job, events, build)
    if figures.get("unfinished"):
        raise local.Failure(f"{build} did not finish job ({job}) in {testbed.settings.limit:.0f} s")
    local.say(f"({job}) {events.topic}, {build}: {figures['seconds']:.2f} s")
    return figures


def rows(title: str, runs: dict[Path, list[Figures]]) -> list[str]:
    """A row for each build: the median, the range, and the ratio to the first build's median."""
    first, lines = next(iter(runs.values())), []
    for build, own in runs.items():
        cells = [title, str(build)]
        for name in COLUMNS:
            values = [figures[name] for figures in own]
            median, base = statistics.median(values), statistics.median(figures[name] for figures in first)
            ratio = "" if own is first or not base else f", {median / base:.2f} times"
            cells.append(f"{figure(median)} ({figure(min(values))} to {figure(max(values))}){ratio}")
        lines.append(f"| {' | '.join(cells)} |")
    return lines


def parser() -> argparse.ArgumentParser:
    def path(text: str) -> Path:
        return Path(text).absolute()

    def words(text: str) -> list[str]:
        return text.replace(",", " ").split()

    def shapes(text: str) -> list[Shape]:
        try:
            return [Shape.parse(word) for word in words(text)]
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    top = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    top.add_argument("builds", type=path, nargs="+", help="`tidemark` programs; the first is the baseline")
    top.add_argument("--jobs", type=words, default="a,e", help="of a, b, c, d and e")
    top.add_argument("--shapes", type=shapes, default="3", help="of the input topic, such as 3,7,3-lz4")
    top.add_argument("--events", type=int, default=8_000_000, help="the backlog; job (e) gets a quarter")
    top.add_argument("--runs", type=int, default=3, help="of each build")
    top.add_argument("--folder", type=path, default=local.ROOT / ".local/bench", help="of data and logs")
    top.add_argument("--binaries", type=path, default=local.ROOT / "target/release", help="of the tools")
    return top


def main() -> None:
    options = parser().parse_args()
    if missing := [build for build in options.builds if not build.is_file()]:
        raise local.Failure(f"there is no program {missing[0]}")
    if wrong := set(options.jobs) - set("abcde"):
        raise local.Failure(f"there is no job `{wrong.pop()}`")
    settings = Settings(folder=options.folder, binaries=options.binaries, tidemark=options.builds[0])
    table = [f"| Job and input | Build | {' | '.join(COLUMNS.values())} |", "|---" * (2 + len(COLUMNS)) + "|"]
    with exclusive(settings.folder), ExitStack() as servers:
        testbed = Testbed(settings, servers)
        for job in options.jobs:
            count = options.events // (SHARE_OF_E if job == "e" else 1)
            # The broker is a JVM, and is slow at a kind of request until it has served many.
            run(testbed, options.builds[0], job, testbed.topic(count // 4, options.shapes[0]))
            for shape in options.shapes:
                events = testbed.topic(count, shape)
                runs: dict[Path, list[Figures]] = {build: [] for build in options.builds}
                for _ in range(options.runs):
                    for build, own in runs.items():
                        own.append(run(testbed, build, job, events))
                table += rows(f"({job}) {events.topic}", runs)
    print("\n".join(table))


if __name__ == "__main__":
    local.run_script(main)
