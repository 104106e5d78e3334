"""Puts the same seeded inputs through Spark Structured Streaming and Tidemark, and compares the rows."""

from __future__ import annotations

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from datetime import datetime
from decimal import Decimal
from itertools import zip_longest
from pathlib import Path
from typing import Any

import in_spark
from cases import CASES, Case, table
from inputs import FIELDS, WATERMARK_SECONDS, Batches, lines, streams

Row = dict[str, Any]

# Spark rounds at each step of a float sum, and Tidemark only at the end.
FLOAT_TOLERANCE = 1e-9
BOOKKEEPING = ("is_final", "is_deleted", "version")
DIFFERENCES_SHOWN = 3


def read_rows(path: Path) -> list[Row]:
    text = path.read_text() if path.exists() else ""
    return [json.loads(line, parse_float=Decimal) for line in text.splitlines()]


def in_tidemark(binary: Path, case: Case, inputs: dict[str, Batches], folder: Path) -> tuple[list[Row], int]:
    """The job's rows, and how many input rows were late."""
    folder.mkdir(parents=True)
    fields = table({name: ours for name, (ours, _) in FIELDS.items()})
    text = 'name = "parity"\n'
    command = [str(binary), "run", "pipeline.toml", "--replay", "--output", "out"]
    for stream in case.streams:
        text += f'[stream.{stream}]\ntime = "time"\nwatermark = "{WATERMARK_SECONDS}s"\nfields = {fields}\n'
        (folder / f"{stream}.jsonl").write_text("".join(map(lines, inputs[stream])))
        command += ["--input", f"{stream}={stream}.jsonl"]
    (folder / "pipeline.toml").write_text(f"{text}[{case.section}.result]\n{case.settings}\n")
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        sys.exit(f"error: tidemark failed on {case.name}:\n{done.stderr}")
    rows = read_rows(folder / "out/result.jsonl")
    late = sum(row["rows"] for row in read_rows(folder / "out/late_events.jsonl"))
    return [{name: value for name, value in row.items() if name not in BOOKKEEPING} for row in rows], late


def spelled(value: Any) -> Any:
    """A value of Spark's as a public topic would have it."""
    return value.isoformat(timespec="milliseconds") + "Z" if isinstance(value, datetime) else value


def differences(case: Case, ours: list[Row], theirs: list[Row]) -> list[str]:
    if not ours or not theirs:
        return [f"Tidemark has {len(ours)} rows and Spark {len(theirs)}"]
    theirs = [{name: spelled(value) for name, value in row.items()} for row in theirs]
    floats = {name for row in theirs for name, value in row.items() if isinstance(value, float)}
    tolerance = {**dict.fromkeys(floats, FLOAT_TOLERANCE), **case.tolerance}

    def place(row: Row) -> list[tuple[str, bool, Any]]:
        return [(name, row[name] is None, row[name]) for name in sorted(row) if name not in tolerance]

    def agree(name: str, left: Any, right: Any) -> bool:
        if name in tolerance and left is not None and right is not None:
            return math.isclose(left, right, rel_tol=tolerance[name], abs_tol=1e-12)
        return bool(left == right)

    if not case.is_ordered:
        ours, theirs = sorted(ours, key=place), sorted(theirs, key=place)
    missing: Row = {}
    return [
        f"Tidemark {left}\n    Spark    {right}"
        for left, right in zip_longest(ours, theirs, fillvalue=missing)
        if left.keys() != right.keys() or not all(agree(name, left[name], right[name]) for name in left)
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tidemark", type=Path, required=True, help="the binary")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("only", nargs="*", help="run the cases whose names contain one of these")
    options = parser.parse_args()
    cases = [case for case in CASES if not options.only or any(part in case.name for part in options.only)]
    if not cases:
        parser.error(f"no case matches; there are {', '.join(case.name for case in CASES)}")
    # PySpark hands times over in the local zone.
    os.environ.update(TZ="UTC", SPARK_LOCAL_IP="127.0.0.1")
    time.tzset()
    inputs, failed = streams(options.seed), 0
    with tempfile.TemporaryDirectory(prefix="tidemark-parity-") as name:
        folder = Path(name)
        spark = in_spark.session(folder)
        for case in cases:
            ours, late = in_tidemark(
                options.tidemark.resolve(), case, inputs, folder / "tidemark" / case.name
            )
            found = differences(case, ours, in_spark.run(spark, case, inputs, folder / "spark" / case.name))
            if case.has_late_rows != (late > 0):
                found.append(f"{late} rows were late, which is not what this case is for")
            verdict = f"{len(found)} DIFFER" if found else "agree"
            print(f"{case.name:26}{len(ours):6} rows {late:4} late  {verdict}", flush=True)
            for difference in found[:DIFFERENCES_SHOWN]:
                print(f"    {difference}")
            failed += bool(found)
        agreed = len(cases) - failed
        print(f"{agreed} of {len(cases)} cases agree with Spark {spark.version}, seed {options.seed}")
        spark.stop()
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
