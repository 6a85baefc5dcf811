"""A process that builds and times cases, in the environment of one library.

It reads one request from each line of its input, as JSON, and writes one line in reply. A case is a
function of a module `with_<library>`, which returns a callable that runs it once from a seed.
"""

import importlib
import json
import os
import resource
import sys
import time
import traceback
from collections.abc import Callable, Iterable
from typing import Any

TURN_SECONDS, TURN_RUNS = 0.3, 15  # A turn ends when it reaches either.

Reply = dict[str, Any]

_RUNS: dict[int, Callable[[int], float]] = {}


def start(slot: int, library: str, task: str, arguments: dict[str, Any]) -> Reply:
    """Build a case, in place of any other in `slot`, and time its first run."""
    build = getattr(importlib.import_module(f"benchmarks.with_{library}"), task)
    before = _peak_megabytes()
    _RUNS[slot] = build(**arguments)
    seconds, value = _timed(_RUNS[slot], 0)
    return {"first": seconds, "value": value, "megabytes": _peak_megabytes() - before}


def turn(slot: int, seed: int) -> Reply:
    """Time some more runs of a case, with the seeds from `seed` on."""
    seconds: list[float] = []
    values = []
    while sum(seconds) < TURN_SECONDS and len(seconds) < TURN_RUNS:
        elapsed, value = _timed(_RUNS[slot], seed + len(seconds))
        seconds.append(elapsed)
        values.append(value)
    return {"seconds": seconds, "values": values}


def _timed(run: Callable[[int], float], seed: int) -> tuple[float, float]:
    began = time.perf_counter()
    value = float(run(seed))
    return time.perf_counter() - began, value


def _peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def serve(requests: Iterable[str]) -> None:
    """Answer each request. What the libraries print goes to stderr."""
    with os.fdopen(os.dup(1), "w") as replies:
        os.dup2(2, 1)
        for line in requests:
            action, *arguments = json.loads(line)
            try:
                reply = start(*arguments) if action == "start" else turn(*arguments)
            except Exception as error:
                reply = {"failure": traceback.format_exception_only(error)[-1].splitlines()[0]}
            print(json.dumps(reply), file=replies, flush=True)


if __name__ == "__main__":
    serve(sys.stdin)
