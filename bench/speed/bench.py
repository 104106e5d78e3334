#!/usr/bin/env python3
"""Measures Tidemark beside Spark, Flink and Kafka Streams. docs/performance.md has the method."""

from __future__ import annotations

import argparse
import os
import re
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from harness import local
from harness.processes import Figures
from harness.testbed import CORES, Settings, Testbed, exclusive
from measures import backlog, live, pixel, restart
from measures.backlog import LOOPS
from reporting.results import Case, Results
from reporting.tables import PEERS, SHAPES, TAKING_TURNS, Report
from systems import peers

SYSTEMS = [*LOOPS, "tidemark", "packed", "release", *PEERS, "clickhouse", "nginx"]
JOBS = ["a", "b", "c", "d", "e"]
MEASURES: dict[str, Callable[[Testbed, Case, int], Iterator[Figures]]] = {
    "backlog": backlog.backlog,
    "tenth": backlog.tenth,
    "shapes": backlog.shapes,
    "file": backlog.file,
    "delay": live.delay,
    "at-once": live.at_once,
    "idle": live.idle,
    "pixel": pixel.pixel,
    "restore": backlog.restore,
    "restart": restart.restart,
}
REPEATED = ["backlog", "tenth", "shapes", "file", "delay", "at-once", "idle", "pixel"]
FEWEST_EVENTS = 500_000


def cases(settings: Settings) -> list[Case]:
    size = settings.events
    every = [
        *(Case("backlog", loop, "a", size) for loop in LOOPS),
        *(Case("backlog", system, job, size) for job in "abcd" for system in ["tidemark", "release", *PEERS]),
        *(Case("backlog", system, "a:3-lz4", size) for system in ["tidemark", *PEERS]),
        *(Case("backlog", system, "a:3-avro", size) for system in ["tidemark", "flink"]),
        Case("backlog", "packed", "b", size),
        *(Case("backlog", system, "e", size // 5) for system in ["tidemark", "release", "flink"]),
        *(Case("tenth", "tidemark", job, size) for job in "abcd"),
        *(Case("shapes", "tidemark", shape, 2 * size // 5) for shape in SHAPES),
        *(Case("file", system, "a", size) for system in ["tidemark", "clickhouse"]),
        *(Case("delay", system, "a") for system in ["tidemark", *PEERS]),
        *(Case("delay", "tidemark", job) for job in ["a-clickhouse", "ads-clickhouse"]),
        *(Case("at-once", system, "filter") for system in ["tidemark", "spark"]),
        Case("idle", "tidemark", "ads"),
        Case("idle", "spark", "a"),
        *(Case("pixel", system, "pixel") for system in ["tidemark", "nginx"]),
        Case("restore", "tidemark", "restore", size // 2),
        Case("restart", "tidemark", "b"),
    ]
    return [
        case
        for case in every
        if case.measure in settings.measures
        and case.system in settings.systems
        and (case.system != "release" or settings.release)
        and (case.job[0] in settings.jobs or case.measure not in ("backlog", "tenth"))
    ]


def about() -> dict[str, str]:
    def find(pattern: str, text: str) -> str:
        found = re.search(pattern, text)
        return found[1] if found else "unknown"

    def version(artifact: str, pom: str) -> str:
        return find(
            rf"{artifact}</artifactId>\s*<version>(.*?)<", (peers.SOURCES / pom / "pom.xml").read_text()
        )

    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    processor = find(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    java = find(r'version "(.*?)"', local.run(["java", "-version"], "`java -version`"))
    kafka = find(r"<kafka.version>(.*?)<", (local.ROOT / "deploy/local/pom.xml").read_text())
    engine = find(r"chdb-core==(\S+)", (local.ROOT / "deploy/local/requirements.txt").read_text())
    return {
        "hardware": f"{CORES} cores of {processor}, shared with the broker, and {memory:.0f} GiB of memory",
        "software": f"Kafka {kafka}, Flink {version('flink-clients', 'flink')}, "
        f"Spark {version('kafka-0-10_2.13', 'spark')}, Kafka Streams {version('kafka-streams', 'streams')}, "
        f"Java {java} and the ClickHouse engine {engine}",
    }


def attempt(testbed: Testbed, results: Results, case: Case, runs: int) -> bool:
    began = time.monotonic()
    try:
        for figures in MEASURES[case.measure](testbed, case, runs):
            results.add(case, {name: round(value, 3) for name, value in figures.items()})
            shown = ", ".join(f"{name} {value:.2f}" for name, value in figures.items())
            local.say(f"{case}: {shown} [{time.monotonic() - began:.0f} s in all]")
            if figures.get("unfinished"):
                break
    except (local.Failure, subprocess.CalledProcessError, OSError) as failure:
        local.say(f"{case} FAILED: {failure}")
        return False
    return True


def measure(settings: Settings, results: Results) -> list[Case]:
    """One run of everything, then the repeats. Returns the cases that failed."""
    failed: list[Case] = []
    # A machine's speed drifts, so cases that are compared with each other are repeated in turns.
    turns = [case for case in cases(settings) if case.measure == "shapes" and case.job in TAKING_TURNS]
    rounds = [(1, cases(settings)), *((runs, turns) for runs in range(2, settings.runs + 1))]
    with ExitStack() as servers:
        testbed = Testbed(settings, servers)
        for wanted, chosen in [*rounds, (settings.runs, cases(settings))]:
            for case in chosen:
                runs = results.missing(case, wanted if case.measure in REPEATED else 1)
                if runs and case not in failed and not attempt(testbed, results, case, runs):
                    failed.append(case)
    return failed


def some_of(choices: Sequence[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        names = text.replace(",", " ").split()
        if wrong := [name for name in names if name not in choices]:
            raise argparse.ArgumentTypeError(f"`{wrong[0]}` is not one of {', '.join(choices)}")
        return names

    return parse


def parser() -> argparse.ArgumentParser:
    def path(text: str) -> Path:
        return Path(text).absolute()

    top = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    for name, choices in (("systems", SYSTEMS), ("jobs", JOBS), ("measures", list(MEASURES))):
        top.add_argument(f"--{name}", type=some_of(choices), default=",".join(choices), help="which ones")
    top.add_argument("--events", type=int, default=Settings.events, help="the size of the backlog")
    top.add_argument(
        "--runs", type=int, default=Settings.runs, help="of each measure but restore and restart"
    )
    top.add_argument(
        "--limit", type=float, default=Settings.limit, help="seconds after which a run is given up"
    )
    top.add_argument(
        "--warm-up", type=float, default=Settings.warm_up, help="the most seconds that a JVM warms up for"
    )
    top.add_argument(
        "--live", type=float, default=Settings.live, help="seconds for which a live stream is measured"
    )
    top.add_argument("--heap", help="for every JVM, such as 4g")
    top.add_argument("--folder", type=path, default=local.ROOT / ".local/bench", help="of data and results")
    top.add_argument("--binaries", type=path, default=local.ROOT / "target/release", help="their folder")
    top.add_argument("--tidemark", type=path, help="the binary under test, if it is not among them")
    top.add_argument("--release", type=path, help="the last release's binary, to compare with")
    top.add_argument("--spark-venv", type=path, help="a Python environment that has PySpark already")
    top.add_argument("--redo", action="store_true", help="forget the saved runs of the chosen cases first")
    top.add_argument("--prepare", action="store_true", help="only fetch, compile, load and recount")
    return top


def prepare(settings: Settings) -> None:
    for peer in set(PEERS) & set(settings.systems):
        peers.launcher(peer, settings.folder, settings.spark_venv)
    with ExitStack() as servers:
        testbed = Testbed(settings, servers)
        for events in (testbed.topic(settings.events), testbed.topic(settings.events // 10)):
            for job in set(settings.jobs) - {"e"}:
                events.expected(job)


def main() -> None:
    options = vars(parser().parse_args())
    redo, only_prepare = options.pop("redo"), options.pop("prepare")
    settings = Settings(**options | {"tidemark": options["tidemark"] or options["binaries"] / "tidemark"})
    if settings.events < FEWEST_EVENTS:
        raise local.Failure(f"--events must be at least {FEWEST_EVENTS}")
    with exclusive(settings.folder):
        if only_prepare:
            prepare(settings)
            return
        results = Results(settings.folder / "results.json")
        results.about = about()
        if redo:
            results.forget(cases(settings))
        failed = measure(settings, results)
        if results.runs:
            print(Report(results).text())
        if failed:
            raise local.Failure(
                "these failed, and will be tried again next time: " + "; ".join(map(str, failed))
            )


if __name__ == "__main__":
    local.run_script(main)
