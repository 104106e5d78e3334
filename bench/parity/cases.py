"""Each case is one job, written once for Tidemark and once in Spark SQL."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Case:
    name: str
    section: str
    # The body of the job's section in a pipeline file.
    settings: str
    # A streaming query. Each stream is a view with the same watermark as in the pipeline file.
    query: str
    streams: tuple[str, ...] = ("events",)
    mode: str = "append"
    # In update mode, the columns that tell which earlier row an update replaces.
    key: tuple[str, ...] = ()
    # A batch query over the streaming query's `result`, where Spark cannot stream the last step.
    then: str = "SELECT * FROM result"
    # The ids that Spark's `dropDuplicatesWithinWatermark` is to go by, ahead of the query.
    dedupe: tuple[str, ...] = ()
    # The relative error that an approximate column is allowed.
    tolerance: dict[str, float] = field(default_factory=dict)
    is_ordered: bool = False
    has_late_rows: bool = False


TOTALS = {"n": "count(*)", "total": "sum(revenue)", "mean": "round(avg(revenue), 4)"}
TUMBLING = ('{ size = "1m" }', "window(time, '1 minute')")
SLIDING = ('{ size = "1m", slide = "20s" }', "window(time, '1 minute', '20 seconds')")
UNEVEN = ('{ size = "70s", slide = "30s" }', "window(time, '70 seconds', '30 seconds')")
OFFSET = ('{ size = "2m", offset = "45s" }', "window(time, '2 minutes', '2 minutes', '45 seconds')")
SESSION = ('{ gap = "20s" }', "session_window(time, '20 seconds')")


def table(entries: dict[str, str]) -> str:
    return "{ " + ", ".join(f'{name} = "{value}"' for name, value in entries.items()) + " }"


def aggregate(
    name: str,
    window: tuple[str, str] | None,
    *,
    by: str = "country",
    mode: str = "append",
    stream: str = "events",
    select: dict[str, str] = TOTALS,
    in_spark: dict[str, str] | None = None,
    tolerance: dict[str, float] | None = None,
    **clauses: str,
) -> Case:
    """`in_spark` has the columns that Spark spells differently. `clauses` are the same in both."""
    settings = [f'from = "{stream}"', f'by = ["{by}"]', f'mode = "{mode}"', f"select = {table(select)}"]
    settings += [
        f"{key} = {value}" if key == "limit" else f'{key} = "{value}"' for key, value in clauses.items()
    ]
    columns = [by, *(f"{value} AS {name}" for name, value in {**select, **(in_spark or {})}.items())]
    groups, key = [by], [by]
    if window:
        settings.append(f"window = {window[0]}")
        function = window[1].partition("(")[0]
        columns += [f"{function}.start AS window_start", f"{function}.end AS window_end"]
        groups.append(window[1])
        key.append("window_start")
    sql = {"from": stream, **clauses, "group_by": ", ".join(groups)}
    order = ["from", "where", "group_by", "having", "order_by", "limit"]
    query = " ".join(f"{clause.replace('_', ' ')} {sql[clause]}" for clause in order if clause in sql)
    return Case(
        name,
        "aggregate",
        "\n".join(settings),
        f"SELECT {', '.join(columns)} {query}",
        streams=(stream,),
        mode=mode,
        key=tuple(key),
        tolerance=tolerance or {},
        is_ordered="order_by" in clauses,
        has_late_rows=stream in ("late", "ancient") and mode != "complete",
    )


WINDOWS = [
    aggregate("tumbling_append", TUMBLING),
    aggregate("tumbling_update", TUMBLING, mode="update"),
    aggregate("tumbling_complete", TUMBLING, mode="complete"),
    aggregate("sliding_append", SLIDING),
    aggregate("sliding_update", SLIDING, mode="update"),
    aggregate("sliding_uneven_complete", UNEVEN, mode="complete"),
    aggregate("offset", OFFSET),
    aggregate("session_append", SESSION, by="user"),
    aggregate("session_complete", SESSION, by="user", mode="complete"),
    aggregate("running_update", None, by="user", mode="update"),
    aggregate("running_top", None, by="user", mode="complete", order_by="n DESC, user", limit="7"),
    aggregate("where_having", TUMBLING, where="kind = 'click' AND revenue > 0.01", having="n >= 5"),
    aggregate("late_tumbling", TUMBLING, stream="late"),
    aggregate("late_sliding_update", SLIDING, stream="late", mode="update"),
    aggregate("late_complete", TUMBLING, stream="late", mode="complete"),
    aggregate("late_session", SESSION, by="user", stream="ancient"),
    Case(
        "local_days",
        "aggregate",
        'from = "days"\nwindow = { size = "1d", timezone = "Europe/Berlin" }\nselect = { n = "count(*)" }',
        """SELECT to_utc_timestamp(day, 'Europe/Berlin') AS window_start,
                  to_utc_timestamp(day + INTERVAL 1 DAY, 'Europe/Berlin') AS window_end, count(*) AS n
           FROM (SELECT date_trunc('DAY', from_utc_timestamp(time, 'Europe/Berlin')) AS day FROM days)
           GROUP BY day""",
        streams=("days",),
        mode="complete",
    ),
    Case(
        "union",
        "aggregate",
        'from = ["events", "others"]\nwindow = { size = "1m" }\n'
        + "select = "
        + table({"n": "count(*)", "share": "count(*) FILTER (WHERE _stream = 'others') / n"}),
        """SELECT window.start AS window_start, window.end AS window_end, count(*) AS n,
                  count_if(is_other) / count(*) AS share
           FROM (SELECT time, false AS is_other FROM events UNION ALL SELECT time, true FROM others)
           GROUP BY window(time, '1 minute')""",
        streams=("events", "others"),
    ),
]

NUMBERS = {
    f"{function}_{column}": f"{function}({column})"
    for function in ["count", "sum", "avg", "min", "max", "stddev", "variance"]
    for column in ["revenue", "reading", "items"]
}
FILTERED = {
    "clicks": "count(*) FILTER (WHERE kind = 'click')",
    "paid": "sum(revenue * items) FILTER (WHERE kind = 'install')",
    "least_user": "min(user)",
    "newest": "max(time)",
}
# Ours, then Spark's. It streams no DISTINCT, and its first, last and collect_list follow no order.
PICKS = {
    "users": ("count(DISTINCT user)", "size(collect_set(user))"),
    "top_items": ("mode(items)", "mode(items, true)"),
    "first_id": ("first(id)", "min_by(id, struct(time, id))"),
    "last_user": ("last(user)", "max_by(user, struct(time, id)) FILTER (WHERE user IS NOT NULL)"),
    "ids": ("collect_list(id, 5)", "slice(array_sort(collect_list(struct(time, id))).id, 1, 5)"),
    "about_users": ("approx_count_distinct(user)", "approx_count_distinct(user, 0.01)"),
    "median": ("approx_percentile(reading, 0.5)", "approx_percentile(reading, 0.5)"),
    "p95": ("approx_percentile(revenue, 0.95)", "approx_percentile(revenue, 0.95)"),
}

FUNCTIONS = [
    # Spark's mean of decimals is a decimal with four more places; ours is a float.
    aggregate("numbers", SLIDING, select=NUMBERS, in_spark={"avg_revenue": "avg(double(revenue))"}),
    aggregate("filters", TUMBLING, select=FILTERED),
    aggregate(
        "picks_and_sketches",
        SLIDING,
        select={name: ours for name, (ours, _) in PICKS.items()},
        in_spark={name: theirs for name, (_, theirs) in PICKS.items()},
        # Spark's own sketch loses one of 40 users when two share a register.
        tolerance={"about_users": 0.1, "median": 0.01, "p95": 0.01},
    ),
]

PAIRS = {"left_id": "l.id", "right_id": "r.id", "right_time": "r.time", "paid": "l.revenue + r.revenue"}


def join(name: str, kind: str, match: str = "all", then: str = "SELECT * FROM result") -> Case:
    select = {"left_id": "l.id"} if kind == "anti" else PAIRS
    settings = f"""
        left = {{ from = "events", as = "l" }}
        right = {{ from = "others", as = "r" }}
        on = ["user"]
        between = ["-40s", "10s"]
        kind = "{kind}"
        select = {table(select)}
    """ + ("" if match == "all" else f'match = "{match}"')
    # IS NOT NULL adds nothing in SQL, but without it Spark's streaming full join pairs null keys.
    query = f"""
        SELECT {", ".join(f"{value} AS {name}" for name, value in PAIRS.items())}
        FROM events l {"left" if kind == "anti" else kind} JOIN others r
        ON l.user = r.user AND l.user IS NOT NULL
        AND r.time >= l.time - INTERVAL 40 SECONDS AND r.time <= l.time + INTERVAL 10 SECONDS
    """
    return Case(name, "join", settings, query, streams=("events", "others"), then=then)


def only(direction: str) -> str:
    place = f"row_number() OVER (PARTITION BY left_id ORDER BY right_time {direction}, right_id {direction})"
    return f"SELECT {', '.join(PAIRS)} FROM (SELECT *, {place} AS place FROM result) WHERE place = 1"


JOINS = [
    join("join_inner", "inner"),
    join("join_left", "left"),
    join("join_full", "full"),
    join("join_anti", "anti", then="SELECT left_id FROM result WHERE right_id IS NULL"),
    join("join_first", "inner", "first", only("ASC")),
    join("join_last", "left", "last", only("DESC")),
]

DEDUPE = Case(
    "dedupe",
    "transform",
    'from = "copies"\ndedupe = { on = ["id"], within = "5m" }',
    "SELECT * FROM copies",
    streams=("copies",),
    dedupe=("id",),
)

CASES = [*WINDOWS, *FUNCTIONS, *JOINS, DEDUPE]
