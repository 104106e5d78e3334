"""Running programs and waiting for results, with errors that say what was being done."""

from __future__ import annotations

import contextlib
import os
import shlex
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

from fetch import Failure, say

PATIENCE_SECONDS = 300
STOP_SECONDS = 10
SHOWN_LINES = 30
BEGAN = time.monotonic()


def announce(text: str) -> None:
    minutes, seconds = divmod(int(time.monotonic() - BEGAN), 60)
    say(f"[{minutes:2}:{seconds:02}] {text}")


@contextlib.contextmanager
def started(command: Sequence[str | Path], **options: Any) -> Iterator[subprocess.Popen[str]]:
    """A process in a group of its own. Ctrl-C does not reach it, and it is ended if the block ends first."""
    options.setdefault("stdin", subprocess.DEVNULL)
    process = subprocess.Popen(command, text=True, errors="replace", start_new_session=True, **options)
    try:
        yield process
    finally:
        for number in (signal.SIGTERM, signal.SIGKILL):
            if process.poll() is None:
                os.killpg(process.pid, number)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(STOP_SECONDS)


def run(
    command: Sequence[str | Path],
    *,
    environment: Mapping[str, str] | None = None,
    stdin: IO[str] | int | None = subprocess.DEVNULL,
    seconds: float | None = PATIENCE_SECONDS,
) -> str:
    """The standard output of a command that has to succeed."""
    spelt = shlex.join(map(str, command))
    with started(
        command, env=environment, stdin=stdin, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        try:
            output, errors = process.communicate(timeout=seconds)
        except subprocess.TimeoutExpired:
            raise Failure(f"a command did not end within {seconds} s\n{spelt}") from None
    if process.returncode != 0:
        lines = (output + errors).strip().splitlines()[-SHOWN_LINES:] or ["no output"]
        raise Failure("\n".join([f"a command failed: {lines[-1].strip()}", spelt, *lines[:-1]]))
    return output


def succeeds(command: Sequence[str | Path], environment: Mapping[str, str] | None = None) -> bool:
    try:
        run(command, environment=environment)
    except (Failure, FileNotFoundError):
        return False
    return True


def expect(holds: object, otherwise: str) -> None:
    if not holds:
        raise Failure(otherwise)


def eventually(check: Callable[[], object]) -> None:
    """Repeats `check` until it raises no Failure, and in the end raises its last."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        try:
            check()
        except Failure:
            if time.monotonic() > deadline:
                raise
            time.sleep(2)
        else:
            return
