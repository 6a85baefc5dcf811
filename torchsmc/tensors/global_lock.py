"""The lock that protects PyTorch's global defaults and generators from runs in other threads."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TypeVar

T = TypeVar("T")

_lock = threading.RLock()
_restorers: list[Callable[[], object]] = []


def global_lock() -> AbstractContextManager[bool]:
    """Return the reentrant lock to hold while using PyTorch's global settings or generators."""
    return _lock


@contextmanager
def override_global(
    read: Callable[[], T], write: Callable[[T], object], value: T
) -> Iterator[None]:
    """Set a global setting to `value` inside the block, holding the lock throughout.

    `read` and `write` are the setting's getter and setter. The previous value is restored even if
    the block raises.
    """
    with _lock:
        before = read()
        _restorers.append(lambda: write(before))
        try:
            write(value)
            yield
        finally:
            _restorers.pop()()


def _reset_after_fork() -> None:
    """Replace the lock and restore the settings, if another thread held the lock at the fork.

    Only the forking thread exists in the child process, so the lock would never be released.
    """
    global _lock
    if _lock.acquire(blocking=False):
        _lock.release()
        return
    _lock = threading.RLock()
    while _restorers:
        _restorers.pop()()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)
