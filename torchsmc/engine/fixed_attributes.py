"""Notices, in microseconds, that an attribute of a filter or of its model has changed."""

from collections.abc import Collection, Iterator
from operator import is_
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.nn import Module

from ..compiler.torch_compat import storage_of
from ..tensors.snapshot import Snapshot

_MAX_DEPTH = 3  # How far to follow containers and plain objects from a module or the filter.
_MAX_ITEMS = 256  # A longer container, or a larger array, is left to the retrace.
_BOOKKEEPING = vars(Module()).keys() - {"training", "_modules"}
_PLAIN_VALUES = (bool, int, float, complex, str, np.number)


class _Holder(NamedTuple):
    """A dict or a list, and its contents. `owner` is the object whose attributes they are."""

    path: str
    owner: object
    container: Any
    keys: list[Any]
    values: list[Any]

    def changed_path(self) -> str | None:
        container = self.container
        now = container if isinstance(container, list) else container.values()
        if len(now) == len(self.values) and all(map(is_, now, self.values)):
            return None
        items = _items_of(container)
        for key, value in zip(self.keys, self.values, strict=True):
            is_ignored = isinstance(self.owner, Module) and key in _BOOKKEEPING
            if not is_ignored and (key not in items or not _is_same(items[key], value)):
                return self.path_of(key)
        added = (key for key in items.keys() - self.keys if self._matters_if_added(key))
        return next(map(self.path_of, added), None)

    def path_of(self, key: object) -> str:
        if self.owner is None and self.path.endswith("._modules"):
            return f"{self.path.removesuffix('._modules')}.{key}"
        return f"{self.path}[{key!r}]" if self.owner is None else f"{self.path}.{key}"

    def _matters_if_added(self, key: Any) -> bool:
        """Return whether a new entry matters. A new attribute does if it hides one of the class."""
        if self.owner is None:
            return True
        hidden = [vars(cls)[key] for cls in type(self.owner).__mro__ if key in vars(cls)]
        is_cached_property = hidden and hasattr(hidden[0], "__get__") and not callable(hidden[0])
        return bool(hidden) and not is_cached_property


class FixedAttributes:
    """The attributes of a filter, its model and the objects that they hold, as they are now.

    The parameters and buffers of modules are left out.

    Attributes:
        modules: The modules that were found.
    """

    def __init__(self, pf: Any) -> None:
        self.modules: list[Module] = []
        self._holders: list[_Holder] = []
        self._seen: set[int] = set()
        found = [*self._visit("model", pf.model, 0), *self._visit("filter", pf, 0)]
        registered = storages_of(self.modules)
        self._tensors = {
            path: x
            for path, x in found
            if isinstance(x, Tensor) and storage_of(x) not in registered
        }
        self._snapshot = Snapshot(self._tensors.values())
        self._each = {path: Snapshot([x]) for path, x in self._tensors.items()}
        self._arrays = [(path, x, x.tobytes()) for path, x in found if isinstance(x, np.ndarray)]

    def changed_path(self) -> str | None:
        """Return the path of an attribute that has changed, such as `model.scale`, or None."""
        for holder in self._holders:
            if (path := holder.changed_path()) is not None:
                return path
        for path, array, saved in self._arrays:
            if array.tobytes() != saved:
                return path
        if self._tensors and self._snapshot.has_changed():
            return next(path for path, snapshot in self._each.items() if snapshot.has_changed())
        return None

    def _visit(self, path: str, x: Any, depth: int) -> Iterator[tuple[str, Tensor | np.ndarray]]:
        """Record the containers within `x`, and yield its tensors and arrays."""
        if id(x) in self._seen or isinstance(x, type | ModuleType):
            return
        self._seen.add(id(x))
        if isinstance(x, Tensor) or (isinstance(x, np.ndarray) and x.size <= _MAX_ITEMS):
            yield path, x
            return
        if isinstance(x, Module):
            self.modules.append(x)
            depth = 0
        is_container = isinstance(x, dict | list | tuple)
        container = x if is_container else getattr(x, "__dict__", None)
        if not isinstance(container, dict | list | tuple):
            return
        if depth > _MAX_DEPTH or len(container) > _MAX_ITEMS:
            return
        items = _items_of(container)
        holder = _Holder(path, None if is_container else x, container, [*items], [*items.values()])
        if not isinstance(x, tuple) and (items or not callable(x)):
            self._holders.append(holder)
        for key, value in items.items():
            if not (isinstance(x, Module) and key in _BOOKKEEPING):
                yield from self._visit(holder.path_of(key), value, depth + 1)


def storages_of(modules: Collection[Module]) -> set[int]:
    """Return the storages of the modules' own parameters and buffers."""
    tensors = (x for m in modules for x in (*m.parameters(False), *m.buffers(False)))
    return set(map(storage_of, tensors))


def _items_of(container: Any) -> dict[Any, Any]:
    return dict(container if isinstance(container, dict) else enumerate(container))


def _is_same(new: object, old: object) -> bool:
    return new is old or (isinstance(old, _PLAIN_VALUES) and type(new) is type(old) and new == old)
