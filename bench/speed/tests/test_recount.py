"""The benchmark's check must pass the jobs as written out in plain Python, and nothing else."""

import json
import random
from collections import defaultdict
from datetime import datetime, timezone

import pytest

from harness import stored_tables
from harness.local import Failure
from harness.recount import CLOSING_GAP, EVENT_FIELDS, RATE, START, Events, file

SECONDS = 700
SEGMENT = ("event_type", "country", "ad_format")


class Sample(Events):
    busy = 15


def spell(millis):
    return datetime.fromtimestamp(START + millis / 1000, timezone.utc).isoformat(timespec="milliseconds")


def sample():
    dice = random.Random(1)
    events = []
    for number, at in enumerate(sorted(dice.sample(range(1000 * SECONDS), 300))):
        click = dice.random() < 0.3
        event = {
            "event_id": f"E{number}",
            "at": at,
            "user_id": f"U{dice.randrange(8)}",
            "campaign_id": dice.choice(["C1", "C2"]),
            "event_type": "click" if click else "impression",
            "country": dice.choice(["US", "KR"]),
            "ad_format": "banner",
            "paid": dice.randrange(1, 999) if click else 0,
        }
        events += [event] * dice.choice([1, 1, 1, 2])
    return events


def write(path, rows):
    path.write_text("".join(json.dumps({"offset": n, **row}) + "\n" for n, row in enumerate(rows)))
    return path


def window(start, size, members):
    paid = sum(event["paid"] for event in members) / 1e4
    ends = {"window_start": spell(start), "window_end": spell(start + size)}
    return {
        **ends,
        "event_count": len(members),
        "total_revenue": paid,
        "avg_revenue": round(paid / len(members), 4),
    }


def per_minute(events):
    """An update for each event."""
    groups = defaultdict(list)
    for event in events:
        start, segment = event["at"] // 60_000 * 60_000, {name: event[name] for name in SEGMENT}
        members = groups[(start, *segment.values())]
        members.append(event)
        yield window(start, 60_000, members) | segment


def join(events):
    for click in (event for event in events if event["event_type"] == "click"):
        for shown in (event for event in events if event["event_type"] == "impression"):
            same = all(click[name] == shown[name] for name in ("user_id", "campaign_id"))
            if same and 0 <= click["at"] - shown["at"] <= 300_000:
                times = {"clicked_at": spell(click["at"]), "shown_at": spell(shown["at"])}
                ids = {"click_id": click["event_id"], "impression_id": shown["event_id"]}
                yield times | ids | {"revenue": click["paid"] / 1e4}


def sliding(events):
    for start in range(-300_000, 1000 * SECONDS, 10_000):
        for user in {event["user_id"] for event in events}:
            members = [e for e in events if e["user_id"] == user and start <= e["at"] < start + 300_000]
            if len(members) >= Sample.busy:
                yield window(start, 300_000, members) | {"user_id": user}


EVENTS = sample()
ANSWERS = {
    "a": list(per_minute(EVENTS)),
    "b": list(per_minute({event["event_id"]: event for event in EVENTS}.values())),
    "c": list(join(EVENTS)),
    "d": list(sliding(EVENTS)),
}


@pytest.fixture(scope="module")
def events(tmp_path_factory):
    events = Sample(SECONDS * RATE, tmp_path_factory.mktemp("it's here"))
    closing = EVENTS[0] | {"event_id": "last", "at": 1000 * (SECONDS + CLOSING_GAP)}
    write(
        events.path,
        [e | {"timestamp": spell(e["at"]), "revenue": e["paid"] / 1e4} for e in [*EVENTS, closing]],
    )
    return events


@pytest.mark.parametrize("job", ANSWERS)
def test_the_right_answer_passes(events, tmp_path, job):
    events.check(job, write(tmp_path / "results", ANSWERS[job]))


def last_changed(job, name, by):
    *rest, last = ANSWERS[job]
    return [*rest, last | {name: round(last[name] + by, 6)}]


WRONG = {
    "a millionth too much": ("a", last_changed("a", "total_revenue", 1e-6)),
    "a wrong mean": ("a", last_changed("a", "avg_revenue", 2e-4)),
    "a stale last update": ("a", ANSWERS["a"][::-1]),
    "duplicates counted": ("b", ANSWERS["a"]),
    "a pair sent twice": ("c", ANSWERS["c"] + ANSWERS["c"][:1]),
    "a window lost": ("d", ANSWERS["d"][1:]),
}


@pytest.mark.parametrize("fault", WRONG)
def test_a_wrong_answer_fails(events, tmp_path, fault):
    job, rows = WRONG[fault]
    with pytest.raises(Failure, match="wrong result"):
        events.check(job, write(tmp_path / "results", rows))


def whole_pipeline():
    once = list({event["event_id"]: event for event in EVENTS}.values())
    by_campaign = defaultdict(list)
    for event in once:
        by_campaign[event["at"] // 60_000 * 60_000, event["campaign_id"]].append(event)
    clicks = [event for event in once if event["event_type"] == "click"]

    def last_impression(click):
        same = [e for e in once if all(e[name] == click[name] for name in ("user_id", "campaign_id"))]
        before = [e["event_id"] for e in same if e["event_type"] == "impression" and e["at"] <= click["at"]]
        return before[-1] if before else None

    def stored(event):
        return event | {"timestamp": spell(event["at"]), "revenue": event["paid"] / 1e4}

    def kinds(members):
        return {f"{kind}s": sum(e["event_type"] == kind for e in members) for kind in ("impression", "click")}

    newest = {(row["window_start"], *(row[name] for name in SEGMENT)): row for row in per_minute(once)}
    return {
        "ad_events_raw": [stored(event) for event in once],
        "ad_events_aggregated": list(newest.values()),
        "campaign_results": [
            window(start, 60_000, members) | kinds(members) | {"campaign_id": campaign}
            for (start, campaign), members in by_campaign.items()
        ],
        "attributed_clicks": [
            stored(click) | {"click_id": click["event_id"], "impression_id": last_impression(click)}
            for click in clicks
        ],
    }


def check_tables(events, folder, tables):
    fields = (
        f"{EVENT_FIELDS}, window_start DateTime64(6), event_count UInt64, total_revenue Decimal64(6), "
        "impressions UInt64, clicks UInt64, click_id String, impression_id Nullable(String)"
    )

    def ask(sql):
        for name, rows in tables.items():
            sql = sql.replace(
                f"FROM {name}", f"FROM {file(write(folder / name, rows), 'JSONEachRow', fields)}"
            )
        return events.query(sql)

    stored_tables.check(events, ask)


def test_the_whole_pipelines_right_tables_pass(events, tmp_path):
    check_tables(events, tmp_path, whole_pipeline())


@pytest.mark.parametrize("table", stored_tables.TABLES)
def test_a_row_stored_twice_fails(events, tmp_path, table):
    tables = whole_pipeline()
    tables[table].append(tables[table][0])
    with pytest.raises(Failure, match=f"table {table} has"):
        check_tables(events, tmp_path, tables)


@pytest.mark.parametrize("table", stored_tables.MORE_TOPICS)
def test_a_peers_topic_of_the_whole_pipeline_must_have_every_row(events, tmp_path, table):
    rows = whole_pipeline()[table]
    stored_tables.check_topic(events, table, write(tmp_path / "whole", rows))
    with pytest.raises(Failure, match=f"table {table} has"):
        stored_tables.check_topic(events, table, write(tmp_path / "short", rows[1:]))
