"""Shares the items of a phase among threads.

They are Python's own threads, started for one call, so there is no second runtime beside
PyTorch's and nothing to go wrong after a `fork`. The leader never waits for a helper to arrive.
"""

import ctypes
import os
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ...compiler.machine.building import (
    atomic_add,
    atomic_read,
    atomic_swap,
    call,
    inner,
)
from .job import JOB, offset_of

_TAKEN, _LIMIT, _DONE, _FINISHED = (
    offset_of(JOB, x) for x in ("taken", "limit", "done", "finished")
)
_SPINS = 2000  # After that many looks, a thread that waits offers its core to others.


@inner
def perform(job: Any, seat: Any, phase: int, low: int, high: int, grain: int) -> None:
    """Do a phase for the blocks or rows from `low` to `high`, `grain` to an item."""
    job.phase, job.low, job.high, job.items = phase, low, high, grain
    count = (high - low + grain - 1) // grain
    if not job.helpers or count == 1:
        for item in range(count):
            call(job.task, seat.own, item)
        return
    job.first = job.limit
    limit, spins = atomic_add(seat.job + _LIMIT, count) + count, 0
    while atomic_read(seat.job + _DONE) < limit:
        spins = _take_or_wait(job, seat, spins)


@inner
def serve(job: Any, seat: Any) -> None:
    """Take items until the leader has finished."""
    spins = 0
    while not atomic_read(seat.job + _FINISHED):
        spins = _take_or_wait(job, seat, spins)


@inner
def _take_or_wait(job: Any, seat: Any, spins: int) -> int:
    """The job holds still while any item that was taken is not done."""
    ticket = atomic_read(seat.job + _TAKEN)
    if ticket >= atomic_read(seat.job + _LIMIT):
        if spins > _SPINS:
            call(job.pause, 0, 0)
        return spins + 1
    if atomic_swap(seat.job + _TAKEN, ticket, ticket + 1) == ticket:
        call(job.task, seat.own, ticket - job.first)
        atomic_add(seat.job + _DONE, 1)
    return 0


@cache
def pause() -> int:
    """The address of the system's function that yields the processor."""
    windows: Any = getattr(ctypes, "windll", None)
    function = windows.kernel32.SwitchToThread if os.name == "nt" else ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def together(
    enter: Callable[[int, int], None], jobs: Any, seats: np.ndarray, long: bool, memory: Any
) -> None:
    """Enter the kernel from each seat. In a `long` call this thread only waits, to hear Ctrl-C.

    Each thread keeps its `memory` alive, since a second Ctrl-C can leave it behind.
    """
    jobs["finished"] = jobs["stop"] = 0
    team: list[_Worker] = []
    try:
        for seat in seats[not long :]:
            team.append(_Worker(enter, int(seat["own"]), memory))
            try:
                team[-1].start()
            except RuntimeError:  # No more threads can be had, and the work needs none.
                team.pop()
                long = long and bool(team)
                break
        if not long:
            enter(int(seats[0]["own"]), 0)
        for worker in team[: long if jobs["helpers"][0] else None]:
            worker.wait()
    except BaseException:
        jobs["stop"] = 1
        raise
    finally:
        jobs["finished"] = 1
        for worker in team:
            worker.wait()


class _Worker(threading.Thread):
    def __init__(self, enter: Callable[[int, int], None], seat: int, memory: Any) -> None:
        super().__init__(daemon=True)
        self._work, self._has_left = (enter, seat, memory), threading.Event()

    def run(self) -> None:
        try:
            self._work[0](self._work[1], 0)
        finally:
            self._has_left.set()

    def wait(self) -> None:
        """In Python 3.11 a `join` alone takes a thread for ended once Ctrl-C interrupts it."""
        while not self._has_left.wait(0.05) and self.ident is not None:
            pass
        if self._has_left.is_set():
            self.join()
