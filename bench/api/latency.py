"""The API's latency on 10 million stored rows, with and without Redis. `make bench-api` runs it.

Usage: latency.py PATH_OF_TIDEMARK_API, with a throw-away ClickHouse in TIDEMARK_TEST_CLICKHOUSE_URL.
"""

from __future__ import annotations

import http.client
import json
import os
import random
import socket
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).resolve().parents[2]
CLICKHOUSE = os.environ["TIDEMARK_TEST_CLICKHOUSE_URL"]
DATABASE = f"api_latency_{os.getpid()}"
ROWS = 10_000_000
VIEWERS = 16
SECONDS = 20
# A viewer's mean pause between two requests.
PAUSE = 0.05
SHAPES = ["totals?", "series?", "breakdown?by=country&", "breakdown?by=ad_format&"]
# The 42 groups of a minute fill 166 days.
RANGES = ["24h", "170d"]
CACHE_LIVES = [None, "500ms", "10s"]

FILL = f"""
INSERT INTO {DATABASE}.ad_events_aggregated__rows SELECT
    toStartOfMinute(now()) - 60 * intDiv(number, 42) AS start, start + 60,
    ['impression', 'click'][number % 2 + 1], ['US', 'JP', 'CA', 'UK', 'KR', 'DE', 'FR'][number % 7 + 1],
    ['banner', 'interstitial', 'rewarded_video'][number % 3 + 1], 1 + cityHash64(number) % 500, 0.04,
    toDecimal128(number % 997, 6) / 100, number >= 84, false, 1, cityHash64(number), now()
FROM numbers({ROWS})
"""


def sql(statement: str) -> None:
    with urllib.request.urlopen(CLICKHOUSE, statement.encode()) as answer:
        answer.read()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


@contextmanager
def serving(command: list[str], port: int) -> Iterator[None]:
    environment = {name: value for name, value in os.environ.items() if not name.startswith("TIDEMARK_")}
    environment |= {"TIDEMARK_CLICKHOUSE_URL": CLICKHOUSE, "TIDEMARK_LOG": "warn"}
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, env=environment) as process:
        try:
            while process.poll() is None:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.05)
            yield
        finally:
            process.terminate()


def get(connection: http.client.HTTPConnection, path: str) -> bytes:
    connection.request("GET", path)
    answer = connection.getresponse()
    body = answer.read()
    if answer.status != 200:
        sys.exit(f"{path}: {answer.status} {body.decode()}")
    return body


def view(port: int, last: str, seed: int) -> list[float]:
    """The time of each request of one viewer, after a first round to warm up."""
    chance, connection = random.Random(seed), http.client.HTTPConnection("127.0.0.1", port)
    paths = [f"/api/v1/datasets/overview/{shape}where.country=US&last={last}" for shape in SHAPES]
    for path in paths:
        if not json.loads(get(connection, path))["rows"]:
            sys.exit(f"{path} has no rows")
    times, end = [], time.monotonic() + SECONDS
    while (start := time.monotonic()) < end:
        get(connection, chance.choice(paths))
        times.append(time.monotonic() - start)
        time.sleep(chance.expovariate(1 / PAUSE))
    return times


def measure(command: list[str], last: str) -> str:
    port = free_port()
    with serving([*command, "--listen", f"127.0.0.1:{port}"], port), ThreadPoolExecutor(VIEWERS) as pool:
        times = sorted(
            t for each in pool.map(lambda seed: view(port, last, seed), range(VIEWERS)) for t in each
        )
        metrics = get(http.client.HTTPConnection("127.0.0.1", port), "/metrics").decode()
    hits = float(metrics.split("\ntidemark_api_cache_hit_ratio ")[1].split()[0])
    p50, p99 = (1000 * times[int(share * len(times))] for share in (0.5, 0.99))
    return f"{len(times) / SECONDS:.0f} | {hits:.1%} | {p50:.1f} ms | {p99:.1f} ms"


def main(api: str, folder: Path) -> None:
    pipeline = folder / "ads.toml"
    pipeline.write_text((ROOT / "pipelines/ads.toml").read_text().replace('"rtb"', f'"{DATABASE}"'))
    tables = (ROOT / "sql/create_tables.sql").read_text().replace("`rtb`", DATABASE)
    for statement in [*tables.split(";\n")[:-1], FILL]:
        sql(statement)
    print(f"{ROWS:,} rows, {VIEWERS} viewers, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}\n")
    print("| Range | Redis | Requests a second | Hit rate | p50 | p99 |\n|---|---|---|---|---|---|")
    port = free_port()
    with serving(["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""], port):
        for last in RANGES:
            for life in CACHE_LIVES:
                cache = ["--redis", f"redis://127.0.0.1:{port}", "--cache-life", life] if life else []
                figures = measure([api, "--pipeline", str(pipeline), *cache], last)
                print(f"| {last} | {life or 'none'} | {figures} |", flush=True)


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        try:
            main(sys.argv[1], Path(scratch))
        finally:
            sql(f"DROP DATABASE IF EXISTS {DATABASE} SYNC")
