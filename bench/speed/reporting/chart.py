"""The backlog results as an SVG: a row of three bar charts for each job."""

from __future__ import annotations

from html import escape

from reporting.columns import CPU, MEMORY, SPEED, Column, Run, figure, unfinished
from reporting.tables import NAMES, PEERS, TITLES, Report

MARGIN, LABELS, PANEL, BAR, LINE = 16, 110, 250, 165, 22
OURS, THEIRS, INK, FAINT = "#0f766e", "#a8b1bd", "#1f2933", "#5f6b7a"
COLUMNS = (SPEED, CPU, MEMORY)


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {style}>{escape(words)}</text>'


def panel(column: Column, systems: dict[str, list[Run]], x: int, top: int) -> list[str]:
    """Bars start at zero, and each panel has its own scale."""
    longest = max(column.median(runs) for runs in systems.values())
    shapes = []
    for index, (name, runs) in enumerate(systems.items()):
        value, y = column.median(runs), top + index * LINE
        width, colour = max(1, BAR * value / longest), OURS if name == "tidemark" else THEIRS
        paint = f'fill="none" stroke="{colour}"' if unfinished(runs) else f'fill="{colour}"'
        shapes.append(f'<rect x="{x}" y="{y - 12}" width="{width:.1f}" height="15" rx="2" {paint}/>')
        shapes.append(text(x + width + 6, y, column.show(runs) if unfinished(runs) else figure(value)))
    return shapes


def draw(report: Report) -> str:
    lefts = [MARGIN + LABELS + index * PANEL for index in range(len(COLUMNS))]
    shapes, y = [], MARGIN + 12
    for x, column in zip(lefts, COLUMNS):
        shapes.append(text(x, y, column.title, 'font-weight="600"'))
        shapes.append(
            text(x, y + 17, f"{'more' if column is SPEED else 'less'} is better", f'fill="{FAINT}"')
        )
    y += 28
    for job, title in TITLES.items():
        size, found = report.systems("backlog", job)
        systems = {name: found[name] for name in ["tidemark", *PEERS] if name in found}
        if not systems:
            continue
        y += LINE
        shapes.append(text(MARGIN, y, f"({job[0]}) {title}, {size:,} events", 'font-weight="600"'))
        shapes += [text(MARGIN, y + line * LINE, NAMES[name]) for line, name in enumerate(systems, 1)]
        for x, column in zip(lefts, COLUMNS):
            shapes += panel(column, systems, x, y + LINE)
        y += len(systems) * LINE + 12
    width, height = lefts[-1] + PANEL + MARGIN, y + MARGIN
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" '
            f'role="img" font-family="Helvetica, Arial, sans-serif" font-size="13" fill="{INK}">',
            "<title>Speed, CPU and memory of each system on each job</title>",
            f'<rect width="{width}" height="{height}" fill="#fff"/>',
            *shapes,
            "</svg>\n",
        ]
    )
