"""Shares the items of a phase among threads.

They are Python's own threads, started for one call, so there is no second runtime beside
PyTorch's and nothing to go wrong after a `fork`. The leader never waits for a helper to arrive.
"""

import ctypes
import sys
import threading
from functools import cache

import numpy as np

from ..vm.jit_cache import EntryPoint, jitable
from ..vm.primitives import atomic_add, atomic_compare_and_swap, atomic_read, call
from ..vm.structs import offset_of
from .launch_args import Job, Seat

_TAKEN = offset_of(Job, "taken")
_ISSUED = offset_of(Job, "issued")
_DONE = offset_of(Job, "done")
_STOP = offset_of(Job, "stop")
_SPINS = 2000  # After that many looks, a thread that waits offers its core to others.


@jitable
def perform(job: Job, seat: Seat, phase: int, low: int, high: int, per_item: int) -> None:
    """Do a phase for the blocks or rows from `low` to `high`."""
    job.phase = phase
    job.low = low
    job.high = high
    job.per_item = per_item
    items = (high - low + per_item - 1) // per_item
    if not job.has_helpers or items == 1:
        for item in range(items):
            call(job.task, seat.own, item)
        return
    job.first_ticket = job.issued
    issued = atomic_add(seat.job + _ISSUED, items) + items
    spins = 0
    while atomic_read(seat.job + _DONE) < issued:
        spins = _take_or_wait(job, seat, spins)


@jitable
def serve(job: Job, seat: Seat) -> None:
    """Take items until the job stops."""
    spins = 0
    while not atomic_read(seat.job + _STOP):
        spins = _take_or_wait(job, seat, spins)


@jitable
def _take_or_wait(job: Job, seat: Seat, spins: int) -> int:
    """Do an item if there is one, and return how many looks in a row have found none.

    The job holds still while any item that was taken is not done.
    """
    ticket = atomic_read(seat.job + _TAKEN)
    if ticket >= atomic_read(seat.job + _ISSUED):
        if spins > _SPINS:
            call(job.pause, 0, 0)
        return spins + 1
    if atomic_compare_and_swap(seat.job + _TAKEN, ticket, ticket + 1) == ticket:
        call(job.task, seat.own, ticket - job.first_ticket)
        atomic_add(seat.job + _DONE, 1)
    return 0


@cache
def pause() -> int:
    """The address of the system's function that yields the processor."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def together(
    enter: EntryPoint, jobs: np.ndarray, seats: np.ndarray, long: bool, memory: object
) -> None:
    """Enter the kernel from each seat. In a `long` call this thread only waits, to hear Ctrl-C.

    Each thread keeps its `memory` alive, since a second Ctrl-C can leave it behind.
    The jobs are left stopped.
    """
    addresses = seats["own"].tolist()
    team: list[_Worker] = []
    jobs["stop"] = False
    try:
        for address in addresses if long else addresses[1:]:
            team.append(_Worker(enter, address, memory))
            try:
                team[-1].start()
            except RuntimeError:  # No more threads can be had, and the work needs none.
                team.pop()
                break
        leads_here = not (long and team)
        if leads_here:
            enter(addresses[0], 0)
        if not jobs["has_helpers"][0]:
            for leader in team:
                leader.wait()
        elif not leads_here:
            team[0].wait()
    finally:
        jobs["stop"] = True
        for worker in team:
            worker.wait()


class _Worker(threading.Thread):
    def __init__(self, enter: EntryPoint, seat: int, memory: object) -> None:
        super().__init__(daemon=True)
        self._enter = enter
        self._seat = seat
        self._memory = memory
        self._has_left = threading.Event()

    def run(self) -> None:
        try:
            self._enter(self._seat, 0)
        finally:
            self._has_left.set()

    def wait(self) -> None:
        """In Python 3.11 a `join` alone takes a thread for ended once Ctrl-C interrupts it."""
        while not self._has_left.wait(0.05) and self.ident is not None:
            pass
        if self._has_left.is_set():
            self.join()
