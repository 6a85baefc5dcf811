"""Progress bars."""

from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

from tqdm import tqdm


class ProgressBar(Protocol):
    """What is asked of a progress bar."""

    def update(self, n: int = 1, /) -> object:
        """Count that many more steps as done."""


class _NoBar:
    def update(self, n: int = 1, /) -> None:
        pass


_SILENT = nullcontext(_NoBar())


def progress_bar(total: int, show: bool | None, name: str) -> AbstractContextManager[ProgressBar]:
    """A bar to use in a `with` block. For None it shows on a terminal, after two seconds."""
    if show is None:
        return tqdm(total=total, desc=name, disable=None, delay=2.0, leave=False)
    return tqdm(total=total, desc=name) if show else _SILENT
