"""Draws docs/anomalies.svg: what `adaptive` makes of one simulated campaign."""

from __future__ import annotations

import argparse
import random
from collections.abc import Iterator
from pathlib import Path

from detect import Alert, detect
from fortnight import HEADER, PIPELINE, Incident, traffic, window_of

MINUTES = 10
DAY = 1440 // MINUTES
SHOWN = range(8 * DAY, 11 * DAY)
WIDTH, LEFT, PANEL, PLOT = 860, 56, 190, 140
INCIDENTS = [
    Incident("silence", range(8 * DAY + 30, 8 * DAY + 42)),
    Incident("click flood", range(9 * DAY + 40, 9 * DAY + 48)),
    Incident("CTR halved", range(10 * DAY + 20, 10 * DAY + 36)),
]


def panel(title: str, rows: list[Alert], top: int) -> Iterator[str]:
    most = 1.05 * max(max(row["value"], row["expected_high"]) for row in rows)

    def place(row: Alert, column: str) -> tuple[float, float]:
        along = (window_of(row["window_start"], MINUTES) - SHOWN.start) / len(SHOWN)
        return round(LEFT + along * (WIDTH - LEFT - 10), 1), round(top + PLOT * (1 - row[column] / most), 1)

    def line(column: str, ordered: list[Alert]) -> str:
        return " ".join("{},{}".format(*place(row, column)) for row in ordered)

    yield f'<text x="{LEFT}" y="{top - 10}" font-weight="bold">{title}</text>'
    for height, label in [(0, f"{most:.0f}" if most > 10 else f"{most:.2f}"), (PLOT, "0")]:
        yield f'<text x="{LEFT - 6}" y="{top + height + 4}" text-anchor="end">{label}</text>'
    yield f'<path d="M{LEFT} {top}v{PLOT}H{WIDTH - 10}" fill="none" stroke="#999"/>'
    band = line("expected_high", rows) + " " + line("expected_low", rows[::-1])
    yield f'<polygon points="{band}" fill="#d6e6f5"/>'
    yield f'<polyline points="{line("value", rows)}" fill="none" stroke="#1f4e79"/>'
    for row in rows:
        colour = {"firing": "#c62828", "resolved": "#2e7d32"}.get(row["status"])
        if colour:
            x, y = place(row, "value")
            anchor, shift = ("end", -8) if row["is_anomaly"] else ("start", 8)
            yield f'<circle cx="{x}" cy="{y}" r="4" fill="{colour}"/>'
            label = f'x="{x + shift:.1f}" y="{y - 6:.1f}" text-anchor="{anchor}" fill="{colour}"'
            yield f"<text {label}>{row['status']}</text>"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--tidemark", default="tidemark", help="the command to run")
    arguments = parser.parse_args()
    points = traffic(random.Random(3), 15, MINUTES, INCIDENTS)
    alerts = detect(arguments.tidemark, PIPELINE % (MINUTES, "all"), HEADER, points)
    shown = [row for row in alerts if window_of(row["window_start"], MINUTES) in SHOWN]
    height = 2 * PANEL + 20
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" '
        'font-size="12">',
        f'<rect width="{WIDTH}" height="{height}" fill="#fff"/>',
    ]
    titles = {
        "impressions": "Impressions: two silent hours",
        "ctr": "CTR: a click flood, then half the clicks",
    }
    for index, (metric, title) in enumerate(titles.items()):
        parts += panel(title, [row for row in shown if row["metric"] == metric], 30 + index * PANEL)
    for day in range(3):
        x = LEFT + day * (WIDTH - LEFT - 10) // 3
        parts.append(f'<text x="{x}" y="{height - 20}">day {SHOWN.start // DAY + day + 1}</text>')
    arguments.output.write_text("\n".join([*parts, "</svg>\n"]))


if __name__ == "__main__":
    main()
