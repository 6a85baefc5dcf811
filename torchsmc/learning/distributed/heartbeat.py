"""How ranks that work at their own pace hear of one another's errors, deaths and Ctrl-Cs.

They answer a series of roll calls. A busy rank answers now and then without waiting for the
result, and one that needs the others answers until nobody is busy. All hear the same results in
the same order, so all agree on which message comes next.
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

_SECONDS_BETWEEN_CALLS = 0.1
_KINDS = (ModelError, ValueError, TypeError, KeyboardInterrupt)
"""The errors that keep their kind on the other ranks."""


class _Interrupted(KeyboardInterrupt):
    """A Ctrl-C of which all the ranks have heard."""


class RollCall:
    """A block that all the ranks leave together: with an error, if any of them has one.

    Attributes:
        device: Where the group wants its messages.
    """

    def __init__(self, group: "dist.ProcessGroup") -> None:
        self.group = group
        self.device = torch.device("cuda" if dist.get_backend(group) == "nccl" else "cpu")
        self._open: tuple[dist.Work, Tensor] | None = None
        self._due = 0.0
        self._stopping = False
        self._failure: BaseException | None = None
        self._is_over = False

    def __enter__(self) -> None:
        pass

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if error is None:
            self.meet()
            return
        self._failure = error
        while not self._is_over:
            with suppress(RuntimeError, *_KINDS):  # This rank has an error of its own to raise.
                self.meet()

    def poll(self) -> None:
        """Say that this rank is busy, and raise what the others have reported. It never waits."""
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _SECONDS_BETWEEN_CALLS
        with self._undisturbed():
            if self._open is not None and self._open[0].is_completed():
                self._hear()
            if self._open is None:
                self._answer(busy=True)

    def meet(self) -> None:
        """Wait until no rank is busy."""
        with self.meeting():
            pass

    @contextmanager
    def meeting(self) -> Iterator[None]:
        """A block that all the ranks are in at once, in which they may send messages."""
        with self._undisturbed():
            if self._open is not None:
                self._hear()
            self._answer(busy=False)
            while self._hear():
                self._answer(busy=False)
            with self._sending():
                yield

    def tell_of(self, interrupt: KeyboardInterrupt) -> None:
        """See that all the ranks have heard of a Ctrl-C. If one has left already, raise it."""
        if self._is_over:
            raise interrupt
        if isinstance(interrupt, _Interrupted):
            return
        self._stopping = True
        with suppress(_Interrupted):
            self.meet()

    def _answer(self, busy: bool) -> None:
        flags = [busy, self._stopping, self._failure is not None]
        answer = torch.tensor(flags, dtype=torch.int32, device=self.device)
        with self._sending():
            work = dist.all_reduce(answer, dist.ReduceOp.MAX, self.group, async_op=True)
        self._open = work, answer

    def _hear(self) -> bool:
        """Wait for the open call, and give whether any rank was busy."""
        assert self._open is not None
        work, answers = self._open
        self._open = None
        with self._sending():
            work.wait()
        busy, stopping, failed = answers.tolist()
        if failed:
            self._is_over = True
            raise self._first_failure()
        if stopping:
            self._stopping = False
            raise _Interrupted
        return bool(busy)

    def _first_failure(self) -> BaseException:
        own = None
        if (error := self._failure) is not None:
            kind = next((kind for kind in _KINDS if isinstance(error, kind)), RuntimeError)
            own = kind(f"rank {self.group.rank()} stopped with {type(error).__name__}: {error}")
        failures: list[BaseException | None] = [None] * self.group.size()
        dist.all_gather_object(failures, own, self.group)
        return next(failure for failure in failures if failure is not None)

    @contextmanager
    def _sending(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            self._is_over = True
            raise RuntimeError(
                f"rank {self.group.rank()} lost touch with the group: another rank has died, or "
                f"was silent for longer than the group's timeout. {error}"
            ) from error

    @contextmanager
    def _undisturbed(self) -> Iterator[None]:
        """Put off a Ctrl-C, which would leave a message half sent."""
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def note(*_: object) -> None:
            self._stopping = True

        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._stopping:
            raise KeyboardInterrupt
