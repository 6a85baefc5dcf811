"""Tells the user what is being built, if that takes long or cannot be kept."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from ..tensors.warn import warn

PATIENCE = 2.0
"""The seconds after which a wait is announced."""


class _LastWait:
    """The last wait that was announced, and when it ended."""

    what = ""
    end = 0.0


@contextmanager
def announced(what: str) -> Iterator[None]:
    """Write one line to stderr if the block takes longer than `PATIENCE`.

    It is no warning, since nothing is wrong, and a warning filter could turn it into an error.
    Blocks that follow one another closely with the same `what` share the line.
    """
    is_continued = what == _LastWait.what and time.monotonic() < _LastWait.end + PATIENCE

    def announce() -> None:
        _LastWait.what = what
        if not is_continued:
            print(f"torchsmc: {what}", file=sys.stderr, flush=True)

    timer = threading.Timer(PATIENCE, announce)
    start = time.monotonic()
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        if is_continued or time.monotonic() > start + PATIENCE:
            _LastWait.end = time.monotonic()


@cache
def warn_of_no_cache(what: str, variable: str) -> None:
    """Warn, once in a process, that `what` cannot be stored. `variable` chooses the folder."""
    warn(
        f"there is no folder in which {what} can be cached, so each process builds it again. "
        f"Set {variable} to a folder that can be written to."
    )
