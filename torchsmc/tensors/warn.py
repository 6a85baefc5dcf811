"""Issuing warnings: at the user's line of code, once of each kind, or into a list."""

import os
import sys
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import torch

from .context import set_variable
from .side_table import SideTable

# Decorators and context managers put PyTorch's and contextlib's stack frames between torchsmc's.
_LIBRARY_PATHS = (
    str(Path(__file__).parents[1]) + os.sep,
    str(Path(torch.__file__).parent) + os.sep,
    contextmanager.__code__.co_filename,
)
_Capture = tuple[tuple[type[Warning], ...], list[str]]
_CAPTURES: ContextVar[tuple[_Capture, ...]] = ContextVar("captures", default=())


class WarningLog(set[Hashable]):
    """The kinds of warning that have been issued. Calls that share a log give each kind once."""

    def warn_once(
        self, kind: Hashable, message: str, category: type[Warning] = UserWarning
    ) -> None:
        """Issue a warning, unless one of this `kind` is in the log."""
        if kind not in self:
            self.add(kind)
            warn(message, category)


_LOGS = SideTable(WarningLog)


def warning_log_of(owner: object) -> WarningLog:
    """Return the log that lasts as long as `owner`, such as a filter. A copy has its own."""
    return _LOGS[owner]


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning, attributed to the first caller outside torchsmc and PyTorch."""
    for categories, messages in _CAPTURES.get():
        if category in categories:
            messages.append(message)
            return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_LIBRARY_PATHS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def capture_warnings(*categories: type[Warning]) -> Iterator[list[str]]:
    """Collect the messages that `warn` is given in these categories, instead of issuing them.

    Unlike `warnings.catch_warnings`, this does not affect other threads, and does not reset
    Python's record of the warnings that it has shown.
    """
    messages: list[str] = []
    with set_variable(_CAPTURES, ((categories, messages), *_CAPTURES.get())):
        yield messages
