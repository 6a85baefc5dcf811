"""Times the cases of a comparison in turns, checks that they agree, and prints table rows."""

import math
import statistics
import subprocess
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .processes import Worker, environment_of, python_for

TURNS = 3  # So that a slow spell of the machine falls on all the cases.
ENOUGH_SECONDS = 3.0  # A case that has been timed for this long takes no more turns.
TASK_COLUMNS = ("task", "compared with", "its time", "torchsmc", "ratio", "prepared", "ratio")

_TINY = {"num_particles": 100, "steps": 12, "draws": 80, "iterations": 2}


class Case:
    """The function `task` of `with_<library>`, with its arguments other than `device`.

    Its times are divided by `per`, the number of steps or draws in a run.
    """

    def __init__(self, library: str, task: str, per: float = 1, **arguments: Any) -> None:
        self.library, self.task, self.per, self.arguments = library, task, per, arguments

    def but(self, **changes: Any) -> "Case":
        """Return the case with other arguments."""
        return Case(self.library, self.task, self.per, **self.arguments | changes)

    def __repr__(self) -> str:
        return f"with_{self.library}.{self.task}, {self.arguments}"


@dataclass
class Result:
    """What was measured of a case. Whatever was not is NaN.

    Attributes:
        first: The seconds of the first run.
        megabytes: How much that run raised the process's peak memory.
        seconds: Those of each later run.
        values: What every run returned.
    """

    case: Case
    first: float = math.nan
    megabytes: float = math.nan
    seconds: list[float] = field(default_factory=list)
    values: list[float] = field(default_factory=list)

    @property
    def median(self) -> float:
        """The median seconds of the later runs, divided by the case's `per`."""
        return statistics.median(self.seconds or [math.nan]) / self.case.per


class Bench:
    """Keeps a worker for each library until `close`.

    Args:
        device: "cpu" or "cuda".
        folder: Where the peers' environments are.
        is_tiny: Whether to shrink every case, only to check that it runs.

    Attributes:
        problems: The cases that failed or disagreed.
    """

    def __init__(self, device: str, folder: Path, is_tiny: bool) -> None:
        self.device, self.folder, self.is_tiny = device, folder, is_tiny
        self.problems: list[str] = []
        self._workers: dict[str, Worker] = {}
        self._columns: tuple[str, ...] = ()

    def time(self, *cases: Case) -> list[Result]:
        """Run each case once to warm it up, and then time them in turns."""
        results = [Result(case) for case in cases]
        running = {}
        for slot, result in enumerate(results):
            if worker := self._start(slot, result, self._workers):
                running[slot] = worker
        for _ in range(1 if self.is_tiny else TURNS):
            for slot, worker in list(running.items()):
                result = results[slot]
                reply = worker.ask("turn", slot, len(result.values))
                if "failure" in reply:
                    self.problems.append(f"{result.case} failed: {reply['failure']}")
                    result.seconds.clear()
                else:
                    result.seconds += reply["seconds"]
                    result.values += reply["values"]
                if "failure" in reply or sum(result.seconds) > ENOUGH_SECONDS:
                    del running[slot]
        return results

    def first_run(self, case: Case, **variables: str) -> Result:
        """Run a case once, in a new process with these environment variables."""
        result = Result(case)
        workers: dict[str, Worker] = {}
        self._start(0, result, workers, **variables)
        for worker in workers.values():
            worker.close()
        return result

    def compare(self, task: str, peer: str, *cases: Case, must_agree: bool = False) -> None:
        """Print a row for the peer's case, for torchsmc's, and for a prepared one if given."""
        results = self.time(*cases)
        if must_agree:
            self.check_agreement(*results)
        self.task_row(task, peer, *(result.median for result in results))

    def check_agreement(self, reference: Result, *others: Result) -> None:
        """Note a problem if a mean value differs from the reference's beyond the runs' spread."""
        for other in others:
            if reference.seconds and other.seconds:
                means = [statistics.fmean(x.values) for x in (reference, other)]
                spread = math.hypot(*(_deviation(x.values) for x in (reference, other)))
                if not abs(means[0] - means[1]) < 5 * spread + 0.01:
                    self.problems.append(f"{reference.case} and {other.case} disagree: {means}")

    def task_row(self, task: str, peer: str, theirs: float, *ours: float) -> None:
        """Print the peer's seconds, and each of torchsmc's with its ratio."""
        cells = [cell for x in ours for cell in (duration(x), figure(theirs / x))]
        self.row(TASK_COLUMNS, task, peer, duration(theirs), *cells)

    def row(self, columns: tuple[str, ...], *cells: object) -> None:
        """Print a row, after a header unless the last row had the same columns."""
        if columns != self._columns:
            head(*columns)
            self._columns = columns
        print(row(*cells, *[""] * (len(columns) - len(cells))), flush=True)

    def end_table(self) -> None:
        """Make the next row start a table."""
        self._columns = ()

    def close(self) -> None:
        """End the workers. A later case starts a new one."""
        for worker in self._workers.values():
            worker.close()

    def _start(
        self, slot: int, result: Result, workers: dict[str, Worker], **variables: str
    ) -> Worker | None:
        """Make a case's first run, in one of `workers`. Return that one, or None on a failure."""
        case = result.case
        environment = environment_of(case.library)
        if environment not in workers or workers[environment].has_ended:
            try:
                python = python_for(environment, self.folder, self.device)
            except subprocess.CalledProcessError:
                self.problems.append(f"{environment} could not be installed")
                return None
            workers[environment] = Worker(python, **variables)
        arguments = _shrunk(case.arguments) if self.is_tiny else case.arguments
        request = slot, case.library, case.task, arguments | {"device": self.device}
        reply = workers[environment].ask("start", *request)
        if "failure" in reply:
            self.problems.append(f"{case} failed: {reply['failure']}")
            return None
        result.first, result.megabytes = reply["first"], reply["megabytes"]
        result.values.append(reply["value"])
        return workers[environment]


def _shrunk(arguments: dict[str, Any]) -> dict[str, Any]:
    shrunk = {name: min(x, _TINY[name]) if name in _TINY else x for name, x in arguments.items()}
    if "size" in arguments:
        limits = _TINY["num_particles"], _TINY["steps"], 2
        shrunk["size"] = list(map(min, arguments["size"], limits))
    return shrunk


def _deviation(values: list[float]) -> float:
    return statistics.stdev(values) if all(map(math.isfinite, values)) else math.nan


def figure(x: float, digits: int = 2) -> str:
    """Format a positive number with at least so many significant digits."""
    if not math.isfinite(x):
        return "failed"
    return f"{x:.{max(0, digits - 1 - math.floor(math.log10(x)))}f}"


def duration(seconds: float) -> str:
    """Format a time in a unit that suits it."""
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)):
        if seconds >= size or (unit == "ns" and seconds > 0):
            return f"{figure(seconds / size, 3)} {unit}"
    return "failed"


def row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def head(*names: str) -> None:
    print("", row(*names), row(*["---"] * len(names)), sep="\n", flush=True)
