"""`make test-containers`: builds the image, runs the compose stack through faults, and prints a verdict."""

from __future__ import annotations

import argparse
import contextlib
import fcntl
import signal
import sys
import tempfile
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import docker_engine
import fetch
import image
import prerequisites
import scenario
from commands import announce, expect
from fetch import Failure, say
from stack import Stack
from stand_ins import StandIns

FOLDER = fetch.LOCAL / "containers"
# One run at a time on a machine, since all use the same project name and network namespace.
LOCK = Path(tempfile.gettempdir()) / "tidemark-test-containers.lock"


def test(ready_image: str | None, cleanup: contextlib.ExitStack) -> str:
    """Returns what has passed."""
    try:
        fcntl.flock(cleanup.enter_context(LOCK.open("w")), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise Failure("another `make test-containers` is running on this machine") from None
    FOLDER.mkdir(parents=True, exist_ok=True)
    compose = prerequisites.compose_command()
    engine = docker_engine.connect(FOLDER, cleanup)
    stack = Stack(engine, compose, FOLDER)
    # A run that was killed has left its containers and volumes.
    stack.remove()
    cleanup.callback(stack.remove)
    if ready_image:
        expect(engine.has_image(ready_image), f"the engine has no image {ready_image}")

    upstream = ({} if ready_image else image.upstream_bases()) | stack.servers
    lacking = {kind: name for kind, name in upstream.items() if not engine.can_provide(name)}
    if lacking:
        announce(f"Cannot pull {', '.join(lacking.values())}: using STAND-INS made from packages")
    stand_ins = {kind: StandIns(engine, FOLDER).make(kind) for kind in lacking}
    if ready_image:
        announce(f"NOT building the Dockerfile: using the ready image {ready_image}")
    else:
        image.build(engine, stand_ins, FOLDER / "build.log")
    size = image.check_size(engine, ready_image or image.NAME)

    stack.use_images(ready_image or image.NAME, stand_ins)
    try:
        with engine.network():
            recounted = scenario.play(stack)
    except Failure:
        with contextlib.suppress(Failure):
            (FOLDER / "stack.log").write_text(stack.compose("logs", "--no-color", "--timestamps"))
            announce(f"The containers' logs are in {FOLDER / 'stack.log'}")
        raise
    built = f"the ready image {ready_image}, not built here," if ready_image else "the image"
    used = f"stand-ins for {', '.join(lacking.values())}" if lacking else "the upstream images"
    return f"{recounted}; {built} has {size} of programs; run with {used}"


def on_signals(handler: Callable[..., Any]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, handler)


def verdict(ready_image: str | None) -> str:
    with contextlib.ExitStack() as cleanup:
        try:
            on_signals(signal.default_int_handler)
            return f"PASSED: {test(ready_image, cleanup)}"
        except KeyboardInterrupt:
            return "FAILED: interrupted"
        except Exception as error:
            return failed(error)
        finally:
            # A further Ctrl-C must not cut the cleaning short.
            on_signals(lambda *_: None)
            announce("Cleaning up")


def failed(error: Exception) -> str:
    say(str(error) if isinstance(error, Failure) else traceback.format_exc())
    return "FAILED: " + (str(error) or repr(error)).splitlines()[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--image", help="test this image of the engine's, and build none")
    try:
        last_line = verdict(parser.parse_args().image)
    except Failure as while_cleaning:
        last_line = failed(while_cleaning)
    print(last_line)
    sys.exit(0 if last_line.startswith("PASSED") else 1)


if __name__ == "__main__":
    main()
