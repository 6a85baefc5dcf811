"""The cache that keeps programs and model signatures between runs."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

from ...tensors.global_lock import global_lock

T = TypeVar("T")


class LRUCache(Generic[T]):
    """Keeps the `size` entries that were used last. It is thread-safe, and survives a `fork`."""

    def __init__(self, size: int = 256) -> None:
        self._size = size
        self._entries: OrderedDict[Hashable, T] = OrderedDict()

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, key: Hashable) -> T | None:
        """Return the entry for `key`, or None."""
        with global_lock():
            entry = self._entries.get(key)
            if entry is not None:
                self._entries.move_to_end(key)
            return entry

    def put(self, key: Hashable, entry: T) -> T:
        """Store an entry, and return it."""
        with global_lock():
            self._entries[key] = entry
            self._entries.move_to_end(key)
            while len(self._entries) > self._size:
                self._entries.popitem(last=False)
        return entry
