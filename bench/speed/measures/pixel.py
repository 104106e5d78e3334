"""Hits a second on a tracking pixel, beside nginx's `empty_gif` with its access log on."""

from __future__ import annotations

import re
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from harness import local
from harness.processes import PATIENCE_SECONDS, Child, Figures, Meter
from harness.testbed import CORES, Sandbox, Testbed
from reporting.results import Case
from systems.pipelines import Pipeline, free_address, get

CONNECTIONS = 256
ROUTE = "/p.gif?campaign=C017&event=impression&user=U24992&format=banner&cb=1745159575123"
HEADERS = [
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/135.0.0.0",
    "Referer: https://news.example/articles/2025/04/20/spring",
]
NGINX = """daemon off;
worker_processes {cores};
pid {folder}/nginx.pid;
events {{ worker_connections 1024; }}
http {{
    access_log {folder}/access.log;
    keepalive_requests 1000000000;
    {temporary}
    server {{ listen {address} reuseport; location / {{ empty_gif; }} }}
}}
"""
TEMPORARY = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]

# A running server, and a function that counts the hits that it has kept.
Server = tuple[Child, Callable[[], int]]


@contextmanager
def nginx(testbed: Testbed, sandbox: Sandbox, address: str) -> Iterator[Server]:
    folder = sandbox.folder
    temporary = " ".join(f"{kind}_temp_path {folder}/{kind};" for kind in TEMPORARY)
    settings = folder / "nginx.conf"
    settings.write_text(NGINX.format(cores=CORES, folder=folder, address=address, temporary=temporary))

    def kept() -> int:
        with open(folder / "access.log", "rb") as lines:
            return sum(1 for _ in lines)

    with Child("nginx", ["nginx", "-e", "stderr", "-c", settings], testbed.logs / "nginx.log") as child:
        yield child, kept


@contextmanager
def tidemark(testbed: Testbed, sandbox: Sandbox, address: str) -> Iterator[Server]:
    topic = f"{sandbox.name}-hits"
    pipeline = Pipeline(testbed, sandbox, "pixel", topic, variables={"PIXEL_ADDRESS": address})
    with pipeline.tidemark("up") as child:
        yield child, lambda: testbed.count(topic)


def load(address: str, seconds: float) -> int:
    """Gives the number of hits that were answered. All must have been answered with the image."""
    flags = ["-t1", f"-c{CONNECTIONS}", f"-d{seconds:.0f}s", "--timeout=30s", *(f"-H{it}" for it in HEADERS)]
    report = local.run(["wrk", *flags, f"http://{address}{ROUTE}"], "wrk")
    found = re.search(r"(\d+) requests in", report)
    if not found or "Non-2xx" in report or "Socket errors" in report:
        raise local.Failure(f"not every hit was answered:\n{report}")
    return int(found[1])


def pixel(testbed: Testbed, case: Case, runs: int) -> Iterator[Figures]:
    for program in ("nginx", "wrk"):
        if shutil.which(program) is None:
            raise local.Failure(f"this measure needs `{program}`: `apt-get install {program}`")
    server, address = nginx if case.system == "nginx" else tidemark, free_address()
    with testbed.sandbox() as sandbox, server(testbed, sandbox, address) as (child, kept):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while get(address, ROUTE) is None and time.monotonic() < deadline:
            child.check_running()
            time.sleep(0.1)
        # The broker is a JVM, and compiles for a long while.
        answered = 1 + load(address, testbed.settings.warm_up)
        for _ in range(runs):
            meter = Meter(child.pid)
            hits = load(address, testbed.settings.live)
            figures, answered = meter.read(), answered + hits
            if (count := kept()) < answered:
                raise local.Failure(f"{case.system} answered {answered:,} hits, but kept only {count:,}")
            yield figures | {"hits": hits}
