"""PyTorch's defaults and generators are global, so runs in different threads take turns at them."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TypeVar

T = TypeVar("T")

_lock = threading.RLock()
_restorers: list[Callable[[], object]] = []


def global_lock() -> AbstractContextManager[bool]:
    """A block that no other thread is in."""
    return _lock


@contextmanager
def override_global(
    read: Callable[[], T], write: Callable[[T], object], value: T
) -> Iterator[None]:
    """Take a turn in which a global setting has this value. It is restored however that ends."""
    with _lock:
        before = read()
        _restorers.append(lambda: write(before))
        try:
            write(value)
            yield
        finally:
            _restorers.pop()()


def _end_the_turn_of_a_lost_thread() -> None:
    """Only the thread that forks lives on in the child. Another's turn would never end."""
    global _lock
    if _lock.acquire(blocking=False):
        _lock.release()
        return
    _lock = threading.RLock()
    while _restorers:
        _restorers.pop()()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_end_the_turn_of_a_lost_thread)
