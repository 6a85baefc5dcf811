"""Shares the work items of a phase among threads.

The threads are Python's own, started for one call. So there is no second threading runtime beside
PyTorch's, and a `fork` is safe. The leader never waits for a helper to start.
"""

import ctypes
import sys
import threading
from functools import cache

import numpy as np

from ..vm.jit_cache import EntryPoint, jitable
from ..vm.primitives import atomic_add, atomic_compare_and_swap, atomic_read, call
from ..vm.structs import offset_of
from .launch_args import Job, ThreadContext

_TAKEN = offset_of(Job, "taken")
_ISSUED = offset_of(Job, "issued")
_DONE = offset_of(Job, "done")
_STOP = offset_of(Job, "stop")
_MAX_SPINS = 2000  # After this many polls, a waiting thread yields its core.


@jitable
def run_phase(
    job: Job, thread: ThreadContext, phase: int, low: int, high: int, per_item: int
) -> None:
    """Run a phase on the tiles, rows or blocks from `low` to `high`, and wait for it to end."""
    job.phase = phase
    job.low = low
    job.high = high
    job.per_item = per_item
    items = (high - low + per_item - 1) // per_item
    if not job.has_helpers or items == 1:
        for item in range(items):
            call(job.item_function, thread.self_address, item)
        return
    job.first_ticket = job.issued
    issued = atomic_add(thread.job + _ISSUED, items) + items
    spins = 0
    while atomic_read(thread.job + _DONE) < issued:
        spins = _run_item_or_wait(job, thread, spins)


@jitable
def help_leader(job: Job, thread: ThreadContext) -> None:
    """Run work items until the job stops."""
    spins = 0
    while not atomic_read(thread.job + _STOP):
        spins = _run_item_or_wait(job, thread, spins)


@jitable
def _run_item_or_wait(job: Job, thread: ThreadContext, spins: int) -> int:
    """Run a work item if one is available. Return the number of consecutive polls that found none.

    The leader does not change the job while any item is unfinished.
    """
    ticket = atomic_read(thread.job + _TAKEN)
    if ticket >= atomic_read(thread.job + _ISSUED):
        if spins > _MAX_SPINS:
            call(job.pause, 0, 0)
        return spins + 1
    if atomic_compare_and_swap(thread.job + _TAKEN, ticket, ticket + 1) == ticket:
        call(job.item_function, thread.self_address, ticket - job.first_ticket)
        atomic_add(thread.job + _DONE, 1)
    return 0


@cache
def pause() -> int:
    """Return the address of the system function that yields the processor."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def run_threads(
    enter: EntryPoint, jobs: np.ndarray, threads: np.ndarray, is_long: bool, keep_alive: object
) -> None:
    """Call the kernel once for each thread context, and leave the jobs stopped.

    Args:
        enter: The kernel's entry point.
        jobs: The structs whose `stop` fields make the threads return.
        threads: The thread contexts.
        is_long: Whether the calling thread should only wait, so that it can respond to Ctrl-C.
        keep_alive: The memory that the kernel uses. Every thread holds a reference to it, since a
            second Ctrl-C can leave a thread running.
    """
    addresses = threads["self_address"].tolist()
    workers: list[_Worker] = []
    jobs["stop"] = False
    try:
        for address in addresses if is_long else addresses[1:]:
            workers.append(_Worker(enter, address, keep_alive))
            try:
                workers[-1].start()
            except RuntimeError:  # No more threads can be started. Fewer can do the same work.
                workers.pop()
                break
        leads_here = not (is_long and workers)
        if leads_here:
            enter(addresses[0], 0)
        if not jobs["has_helpers"][0]:
            for leader in workers:
                leader.wait()
        elif not leads_here:
            workers[0].wait()
    finally:
        jobs["stop"] = True
        for worker in workers:
            worker.wait()


class _Worker(threading.Thread):
    """A thread that makes one call to the kernel."""

    def __init__(self, enter: EntryPoint, thread: int, keep_alive: object) -> None:
        super().__init__(daemon=True)
        self._enter = enter
        self._thread = thread
        self._keep_alive = keep_alive
        self._has_left = threading.Event()

    def run(self) -> None:
        try:
            self._enter(self._thread, 0)
        finally:
            self._has_left.set()

    def wait(self) -> None:
        """Wait until the thread has returned from the kernel.

        `join` alone is not enough: in Python 3.11, Ctrl-C during it marks the thread as ended.
        """
        while not self._has_left.wait(0.05) and self.ident is not None:
            pass
        if self._has_left.is_set():
            self.join()
