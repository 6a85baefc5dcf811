"""The cache that keeps programs and model signatures between runs."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

from ...tensors.global_lock import global_lock

T = TypeVar("T")

_MAX_VARIANTS = 4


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


class VariantCache(Generic[T]):
    """Keeps a few entries for each key, so that two models with one key do not evict each other."""

    def __init__(self) -> None:
        self._variants: LRUCache[list[T]] = LRUCache()

    def get(self, key: Hashable) -> list[T]:
        """Return the entries for `key`, starting with the one that was put last."""
        return self._variants.get(key) or []

    def put(self, key: Hashable, entry: T) -> T:
        """Store an entry, or move it to the front, and return it."""
        others = (x for x in self.get(key) if x is not entry)
        self._variants.put(key, [entry, *others][:_MAX_VARIANTS])
        return entry
