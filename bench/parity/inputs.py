"""The seeded input streams. Each is a list of batches: Spark takes one a trigger, Tidemark all in order."""

from __future__ import annotations

import json
import random
from datetime import datetime, timedelta, timezone
from typing import Any

Event = dict[str, Any]
Batches = list[list[Event]]

# The evening before Europe's clocks go forward.
START = datetime(2025, 3, 29, 21, 0, tzinfo=timezone.utc)
WATERMARK_SECONDS = 30
# Each field's type in a pipeline file and in Spark.
FIELDS = {
    "id": ("int", "BIGINT"),
    "time": ("timestamp", "TIMESTAMP"),
    "user": ("string?", "STRING"),
    "country": ("string", "STRING"),
    "kind": ("string", "STRING"),
    "revenue": ("decimal(6)?", "DECIMAL(18, 6)"),
    "reading": ("float", "DOUBLE"),
    "items": ("int", "BIGINT"),
}


class Source:
    def __init__(self, seed: int) -> None:
        self.random = random.Random(seed)
        self.count = 0

    def event(self, second: float) -> Event:
        """Times are whole seconds, so that many fall exactly on a window's edge, a gap or a join's bound."""
        pick = self.random
        self.count += 1
        return {
            "id": self.count,
            "time": (START + timedelta(seconds=int(second))).strftime("%Y-%m-%dT%H:%M:%SZ"),
            "user": f"U{pick.randrange(40)}" if pick.random() < 0.97 else None,
            "country": pick.choices(["US", "KR", "JP", "DE", "Côte d'Ivoire"], [8, 5, 4, 2, 0.2])[0],
            "kind": pick.choices(["impression", "click", "install"], [10, 4, 1])[0],
            "revenue": pick.randrange(100, 90_000) / 1e6 if pick.random() < 0.9 else None,
            "reading": round(pick.gauss(50, 30), 3),
            "items": pick.randrange(-3, 12),
        }

    def flow(self, start: int, end: int, count: int) -> list[Event]:
        """Events out of order, but never as far behind as the watermark."""
        step = (end - start) / count
        jitter = WATERMARK_SECONDS - 2
        return [self.event(start + n * step + self.random.uniform(0, jitter)) for n in range(count)]

    def with_stragglers(self, oldest: int, newest: int) -> Batches:
        """Spark drops rows by the watermark of two batches before, and Tidemark by that of the row before.

        A batch that moves no watermark comes ahead of the stragglers, so that both judge them by the same.
        """
        before = self.flow(0, 600, 600)
        pause = [dict(self.event(0), time=max(event["time"] for event in before))]
        stragglers = [self.event(self.random.uniform(oldest, newest)) for _ in range(200)]
        return [before, pause, stragglers, self.flow(630, 900, 300)]

    def with_copies(self) -> Batches:
        """One id in five comes again a little later, with another time and other values."""
        events = self.flow(0, 900, 900)
        # Spark keeps any one of a batch's copies, so they go in the next batch.
        batches = [events[start : start + 300] for start in range(0, 900, 300)] + [[]]
        for number, batch in enumerate(batches[1:], 1):
            originals = self.random.sample(events[number * 300 - 100 : number * 300], 60)
            batch[:0] = [dict(self.event(number * 300 + 10), id=event["id"]) for event in originals]
        return batches


def streams(seed: int) -> dict[str, Batches]:
    source = Source(seed)
    return {
        "events": [source.flow(0, 450, 1000), source.flow(450, 900, 1000)],
        "others": [source.flow(0, 450, 300), source.flow(450, 900, 300)],
        "days": [source.flow(-200_000, 200_000, 500)],
        "late": source.with_stragglers(400, 590),
        "ancient": source.with_stragglers(-900, -100),
        "copies": source.with_copies(),
    }


def closing_event(stream: str) -> Event:
    """Spark needs an event far ahead to close its windows. It joins nothing, and never comes out itself."""
    return dict(Source(0).event(10_000_000), user=f"end of {stream}", kind="click", revenue=1.0)


def lines(events: list[Event]) -> str:
    return "".join(json.dumps(event) + "\n" for event in events)
