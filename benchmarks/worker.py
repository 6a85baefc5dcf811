"""Times one case in a process of its own, and prints the result as JSON.

    python -m benchmarks.worker MODULE FUNCTION '{"argument": ...}' [once]

The function builds the case and returns a callable that runs it once from a seed.
"""

import importlib
import json
import resource
import sys
import time
from collections.abc import Callable

FEWEST_RUNS, MOST_RUNS, SECONDS = 3, 25, 1.5


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def timed(run: Callable[[int], float], seed: int) -> tuple[float, float]:
    """The seconds that a run takes, and its result."""
    start = time.perf_counter()
    value = float(run(seed))
    return time.perf_counter() - start, value


def wants_more(seconds: list[float]) -> bool:
    """Whether to time another run."""
    return len(seconds) < FEWEST_RUNS or (len(seconds) < MOST_RUNS and sum(seconds) < SECONDS)


def main(module: str, function: str, arguments: str, once: str = "") -> None:
    build = getattr(importlib.import_module(f"benchmarks.{module}"), function)
    before = peak_megabytes()
    run = build(**json.loads(arguments))
    first, value = timed(run, 0)
    seconds: list[float] = []
    values = [value]
    while not once and wants_more(seconds):
        elapsed, value = timed(run, len(values))
        seconds.append(elapsed)
        values.append(value)
    memory = peak_megabytes() - before
    print(json.dumps({"first": first, "seconds": seconds, "values": values, "memory": memory}))


if __name__ == "__main__":
    main(*sys.argv[1:])
