"""Reads the input topic with Kafka's own console consumer, and counts what the tables must hold."""

from __future__ import annotations

import json
from collections import Counter, defaultdict
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from commands import expect
from stack import Stack

TOPIC = "ad-events"
# The generator's 82 events a second, which a click flood raises by a tenth for five minutes.
EVENTS_A_MINUTE = range(82 * 60 * 90 // 100, 82 * 60 * 115 // 100)
FLOOD_MINUTES = 5
# The generator numbers the flood's bots after its users.
FIRST_BOT = 100_000
# The join holds a click until the watermark, a minute behind, has passed it.
UNJOINED_MINUTES = 3

Event = dict[str, Any]
Figures = dict[tuple[str, ...], list[Decimal]]


def read_topic(stack: Stack) -> list[Event]:
    def tool(name: str, *flags: str) -> list[str]:
        place = ["--bootstrap-server", "kafka:19092", "--topic", TOPIC]
        return stack.compose("exec", "-T", "kafka", f"/opt/kafka/bin/{name}", *place, *flags).splitlines()

    ends = [line for line in tool("kafka-get-offsets.sh") if line.startswith(f"{TOPIC}:")]
    count = sum(int(line.rpartition(":")[2]) for line in ends)
    expect(count, f"the topic {TOPIC} is empty")
    lines = tool("kafka-console-consumer.sh", "--from-beginning", "--max-messages", str(count))
    events = [json.loads(line, parse_float=Decimal) for line in lines if line.startswith("{")]
    expect(len(events) == count, f"{TOPIC} has {count} records, but {len(events)} events were read")
    return events


def minute(event: Event) -> str:
    """`2025-04-20 14:32:00`, as ClickHouse spells it."""
    return f"{event['timestamp'][:10]} {event['timestamp'][11:16]}:00"


def check_generator(events: list[Event]) -> None:
    """Its restarts must have sent no event, stretch of time or incident twice, and left out no minute."""
    repeats = len(events) - len({event["event_id"] for event in events})
    expect(repeats == 0, f"the generator sent {repeats} events twice")
    whole_minutes = sorted(Counter(map(minute, events)).items())[1:-1]
    wrong = [(time, count) for time, count in whole_minutes if count not in EVENTS_A_MINUTE]
    expect(not wrong, f"the generator sent too many or too few events in {len(wrong)} minutes: {wrong[:3]}")
    flooded = {minute(event) for event in events if int(event["user_id"][1:]) >= FIRST_BOT}
    expect(len(flooded) in (FLOOD_MINUTES, FLOOD_MINUTES + 1), f"the flood is in {len(flooded)} minutes")


def totals(events: Iterable[Event], *fields: str) -> Figures:
    """The number of events and their revenue, by minute and `fields`."""
    figures: Figures = defaultdict(lambda: [Decimal(0), Decimal(0)])
    for event in events:
        row = figures[(minute(event), *(event[field] for field in fields))]
        row[0] += 1
        row[1] += event["revenue"]
    return dict(figures)


def expected_tables(events: list[Event]) -> dict[str, Figures]:
    """Each query with its result. A row is a minute, its group, a number of events and their revenue."""
    joined = sorted(set(map(minute, events)))[-UNJOINED_MINUTES - 1]
    clicks = (event for event in events if event["event_type"] == "click" and minute(event) < joined)
    windows = "SELECT toStartOfMinute(window_start), {}, total_revenue FROM {}".format
    rows = "SELECT toStartOfMinute(timestamp) AS minute, count(), sum(revenue) FROM {} GROUP BY minute".format
    segment = ["event_type", "country", "ad_format"]
    return {
        windows(", ".join([*segment, "event_count"]), "ad_events_aggregated"): totals(events, *segment),
        windows("campaign_id, impressions + clicks", "campaign_results"): totals(events, "campaign_id"),
        rows("ad_events_raw"): totals(events),
        rows(f"attributed_clicks WHERE minute < '{joined}'"): totals(clicks),
    }


def check_tables(stack: Stack, expected: dict[str, Figures]) -> None:
    for table in ("late_events", "dead_letters"):
        ((count,),) = stack.sql(f"SELECT count() FROM {table}")
        expect(count == "0", f"{table} has {count} rows")
    for query, wanted in expected.items():
        rows = stack.sql(query)
        found = {tuple(row[:-2]): [Decimal(figure) for figure in row[-2:]] for row in rows}
        expect(len(found) == len(rows), f"a table has a window twice\n{query}")
        wrong = sorted(key for key in wanted.keys() | found.keys() if found.get(key) != wanted.get(key))
        examples = [f"{key}: stored {found.get(key)}, recounted {wanted.get(key)}" for key in wrong[:5]]
        expect(not wrong, "\n".join([f"{len(wrong)} stored rows differ from the recount", query, *examples]))
