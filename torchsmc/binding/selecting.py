"""Remembers which functions were seen to choose between values, as `torch.where` does.

It counts those that take a root of what may be a gap of zero, which leaves their noise unused.
Only their gradients need `sparing`, which is too slow to give to all.
"""

from types import FunctionType
from weakref import WeakSet

SELECTORS = frozenset({"where", "masked_fill", "nan_to_num", "nansum", "nanmean", "fmax", "fmin"})

_SEEN: WeakSet[FunctionType] = WeakSet()


def note_selecting(method: object) -> None:
    """Remember that this method of a model may leave a value unused."""
    if isinstance(function := getattr(method, "__func__", method), FunctionType):
        _SEEN.add(function)


def is_selecting(method: object) -> bool:
    """Whether it was seen to."""
    function = getattr(method, "__func__", method)
    return isinstance(function, FunctionType) and function in _SEEN
