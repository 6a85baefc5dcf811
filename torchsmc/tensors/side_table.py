"""Data kept about an object, outside it, for as long as it lives."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Generic, TypeVar

T = TypeVar("T")


class SideTable(Generic[T]):
    """A weak dict that compares its keys by identity, and creates a missing value on demand.

    Unlike `weakref.WeakKeyDictionary`, it runs no Python code when a key dies. Python ignores an
    exception in such code, so a Ctrl-C that arrived there would be lost.
    """

    def __init__(self, make_value: Callable[[], T]) -> None:
        self._make_value = make_value
        self._entries: dict[int, tuple[weakref.ref[object], T]] = {}

    def __contains__(self, key: object) -> bool:
        return id(key) in self._entries

    def __getitem__(self, key: object) -> T:
        if key not in self:
            remove = partial(self._entries.pop, id(key))
            self._entries[id(key)] = weakref.ref(key, remove), self._make_value()
        return self._entries[id(key)][1]
