"""Progress bars."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

from tqdm import tqdm


class ProgressBar(Protocol):
    """The part of tqdm's interface that torchsmc uses."""

    def update(self, n: int = 1, /) -> object:
        """Count `n` more steps as done."""


class _NoBar:
    def update(self, n: int = 1, /) -> None:
        pass


_SILENT = nullcontext(_NoBar())


def progress_bar(total: int, show: bool | None, name: str) -> AbstractContextManager[ProgressBar]:
    """Return a progress bar to use in a `with` block.

    If `show` is None, the bar appears only on a terminal, and only after two seconds.
    """
    if show is None:
        return tqdm(total=total, desc=name, disable=None, delay=2.0, leave=False)
    return tqdm(total=total, desc=name) if show else _SILENT


def with_progress(steps: range, show: bool | None, name: str) -> Iterator[int]:
    """Yield the steps, and count each on a `progress_bar`."""
    with progress_bar(len(steps), show, name) as bar:
        for step in steps:
            yield step
            bar.update()
