"""Failure detection: ranks that work at their own pace learn of errors, crashes and Ctrl-C.

The ranks take part in a series of heartbeats. Each is an asynchronous all-reduce of three flags:
busy, interrupted and failed. A busy rank sends one now and then, without waiting for the result. A
rank that needs the others keeps sending until no rank is busy. All ranks see the same results in
the same order, so they agree on which collective operation comes next.
"""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import TracebackType

import torch
import torch.distributed as dist
from torch import Tensor

from ...errors import ModelError

_INTERVAL_SECONDS = 0.1
_FORWARDED_ERRORS = (ModelError, ValueError, TypeError, KeyboardInterrupt)
"""These keep their type on the other ranks. Any other error becomes a `RuntimeError`."""


class _Interrupted(KeyboardInterrupt):
    """A Ctrl-C that all the ranks already know of."""


class Heartbeat:
    """A context manager that all the ranks leave together, and with an error if any has one.

    Attributes:
        device: The device on which the group's back end needs its messages.
    """

    def __init__(self, group: "dist.ProcessGroup") -> None:
        self.group = group
        self.device = torch.device("cuda" if dist.get_backend(group) == "nccl" else "cpu")
        self._pending: tuple[dist.Work, Tensor] | None = None
        self._due = 0.0
        self._stopping = False
        self._failure: BaseException | None = None
        self._has_failed = False

    def __enter__(self) -> None:
        pass

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if error is None:
            self.barrier()
            return
        self._failure = error
        while not self._has_failed:
            with suppress(
                RuntimeError, *_FORWARDED_ERRORS
            ):  # This rank has an error of its own to raise.
                self.barrier()

    def poll(self) -> None:
        """Report that this rank is busy, and raise what others have reported. Never blocks."""
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _INTERVAL_SECONDS
        with self._deferring_interrupts():
            if self._pending is not None and self._pending[0].is_completed():
                self._receive()
            if self._pending is None:
                self._send(busy=True)

    def barrier(self) -> None:
        """Wait until no rank is busy."""
        with self.synchronised():
            pass

    @contextmanager
    def synchronised(self) -> Iterator[None]:
        """Enter a block that all the ranks are in at once, where collectives are safe."""
        with self._deferring_interrupts():
            if self._pending is not None:
                self._receive()
            self._send(busy=False)
            while self._receive():
                self._send(busy=False)
            with self._reporting_lost_ranks():
                yield

    def broadcast_interrupt(self, interrupt: KeyboardInterrupt) -> None:
        """Tell all the ranks of a Ctrl-C. If the group has already failed, raise it."""
        if self._has_failed:
            raise interrupt
        if isinstance(interrupt, _Interrupted):
            return
        self._stopping = True
        with suppress(_Interrupted):
            self.barrier()

    def _send(self, busy: bool) -> None:
        """Start a heartbeat with this rank's flags."""
        flags = [busy, self._stopping, self._failure is not None]
        message = torch.tensor(flags, dtype=torch.int32, device=self.device)
        with self._reporting_lost_ranks():
            work = dist.all_reduce(message, dist.ReduceOp.MAX, self.group, async_op=True)
        self._pending = work, message

    def _receive(self) -> bool:
        """Wait for the pending heartbeat, and return whether any rank was busy."""
        assert self._pending is not None
        work, flags = self._pending
        self._pending = None
        with self._reporting_lost_ranks():
            work.wait()
        busy, stopping, failed = flags.tolist()
        if failed:
            self._has_failed = True
            raise self._first_failure()
        if stopping:
            self._stopping = False
            raise _Interrupted
        return bool(busy)

    def _first_failure(self) -> BaseException:
        """Exchange errors, and return that of the lowest rank that has one."""
        own = None
        if (error := self._failure) is not None:
            kind = next(
                (kind for kind in _FORWARDED_ERRORS if isinstance(error, kind)), RuntimeError
            )
            own = kind(f"rank {self.group.rank()} stopped with {type(error).__name__}: {error}")
        failures: list[BaseException | None] = [None] * self.group.size()
        dist.all_gather_object(failures, own, self.group)
        return next(failure for failure in failures if failure is not None)

    @contextmanager
    def _reporting_lost_ranks(self) -> Iterator[None]:
        """Turn a communication error into one that names the likely cause."""
        try:
            yield
        except RuntimeError as error:
            self._has_failed = True
            raise RuntimeError(
                f"rank {self.group.rank()} lost touch with the group: another rank has died, or "
                f"was silent for longer than the group's timeout. {error}"
            ) from error

    @contextmanager
    def _deferring_interrupts(self) -> Iterator[None]:
        """Defer Ctrl-C to the end of the block, so that no message is left half sent."""
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def record(*_: object) -> None:
            self._stopping = True

        signal.signal(signal.SIGINT, record)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._stopping:
            raise KeyboardInterrupt
