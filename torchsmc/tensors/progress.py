"""Progress bars."""

from contextlib import nullcontext
from types import SimpleNamespace
from typing import Any

from tqdm import tqdm

_SILENT = nullcontext(SimpleNamespace(update=lambda *_: None))


def progress_bar(total: int, show: bool | None, name: str) -> Any:
    """A bar to use in a `with` block. For None it shows on a terminal, after two seconds."""
    if show is None:
        return tqdm(total=total, desc=name, disable=None, delay=2.0, leave=False)
    return tqdm(total=total, desc=name) if show else _SILENT
