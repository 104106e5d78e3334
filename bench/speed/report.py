#!/usr/bin/env python3
"""Writes the saved results into a page, between its two marks, and the chart beside it."""

from __future__ import annotations

import argparse
from pathlib import Path

from harness.local import ROOT, Failure
from reporting import chart
from reporting.results import Results
from reporting.tables import Report

BEGIN, END = "<!-- make bench-report writes from here -->", "<!-- to here -->"


def write(results: Results, page: Path) -> None:
    if not results.runs:
        raise Failure(f"{results.path} has no results: run `make bench` first")
    before, _, rest = page.read_text().partition(BEGIN)
    _, marked, after = rest.partition(END)
    if not marked:
        raise Failure(f"{page} needs the lines `{BEGIN}` and `{END}`")
    report, picture = Report(results), page.with_suffix(".svg")
    page.write_text(f"{before}{BEGIN}\n\n{report.text(picture.name)}\n\n{END}{after}")
    picture.write_text(chart.draw(report))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=ROOT / ".local/bench", help="of results.json")
    parser.add_argument("--page", type=Path, default=ROOT / "docs/performance.md")
    options = parser.parse_args()
    try:
        write(Results(options.folder / "results.json"), options.page)
    except Failure as failure:
        raise SystemExit(f"error: {failure}") from None
