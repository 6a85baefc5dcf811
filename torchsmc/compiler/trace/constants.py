"""The constants of a run: how a graph refers to them, and how to extract them from a trace.

A graph holds no values. Its constants are lifted into a list of tensors, each called a slot, so
that one program serves every value of the model's parameters.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from ...tensors.shapes import unbroadcast
from ..torch_compat import storage_of
from .cache_key import KeyedTrace


@dataclass(frozen=True)
class Constant:
    """A reference to a tensor that is fixed for a run: a view of `constants[slot]`.

    Attributes:
        entry: The index in the slot at which it starts. None takes the whole slot.
        shape: The shape of the view.
        strides: Its strides in the slot. None broadcasts the entry, or the slot.
    """

    slot: int
    entry: int | None
    shape: tuple[int, ...]
    strides: tuple[int, ...] | None = None

    def resolve(self, constants: Sequence[Tensor]) -> Tensor:
        """Return this tensor, given the graph's constants."""
        tensor = constants[self.slot]
        if self.strides is not None:
            return tensor[self.entry :].as_strided(self.shape, self.strides)
        return (tensor if self.entry is None else tensor[self.entry]).expand(self.shape)


class Argument(NamedTuple):
    """The position of a Python number in a trace: which call, and which of its arguments."""

    call: int
    position: int

    def of(self, keyed: KeyedTrace) -> float:
        """Return the Python number at this position in a trace."""
        return keyed.trace.calls[self.call].args[self.position]


class _NumbersSlot(NamedTuple):
    """A slot of Python numbers: arguments, or the zeros and ones that fill new tensors."""

    dtype: torch.dtype
    numbers: list[Argument | int]

    def of(self, keyed: KeyedTrace) -> Tensor:
        values = [x.of(keyed) if isinstance(x, Argument) else x for x in self.numbers]
        return torch.tensor(values, dtype=self.dtype, device=keyed.tensors[0].device)


class _ScalarTensorsSlot(NamedTuple):
    """A slot of tensors that hold one number each, given by their indices in the trace."""

    tensors: list[int]

    def of(self, keyed: KeyedTrace) -> Tensor:
        device = keyed.tensors[0].device
        singles = (keyed.tensors[position] for position in self.tensors)
        return torch.stack(
            [(_unbroadcast(x).reshape(()) if x.dim() else x).to(device) for x in singles]
        )


class _TensorSlot(NamedTuple):
    """A slot of one tensor, given by its index in the trace."""

    tensor: int

    def of(self, keyed: KeyedTrace) -> Tensor:
        return _unbroadcast(keyed.tensors[self.tensor]).to(keyed.tensors[0].device).contiguous()


class _SharedMemorySlot(NamedTuple):
    """A slot that overlapping views share: `size` entries of memory, from a tensor's first on."""

    tensor: int
    size: int

    def of(self, keyed: KeyedTrace) -> Tensor:
        span = keyed.tensors[self.tensor].as_strided((self.size,), (1,))
        return span.to(keyed.tensors[0].device)


_Slot = _NumbersSlot | _ScalarTensorsSlot | _TensorSlot | _SharedMemorySlot
_Packed = TypeVar("_Packed", _NumbersSlot, _ScalarTensorsSlot)


class ConstantExtractor(NamedTuple):
    """Extracts a graph's constants from any trace of the same structure. It holds no tensor.

    Attributes:
        slots: Where in a trace each constant comes from.
        fixed: The Python numbers that are written into the graph's operations, with their values.
    """

    slots: tuple[_Slot, ...]
    fixed: tuple[tuple[Argument, float], ...]

    def fits(self, keyed: KeyedTrace) -> bool:
        """Return whether a trace has the same values for the `fixed` numbers."""
        return all(argument.of(keyed) == value for argument, value in self.fixed)

    def constants(self, keyed: KeyedTrace) -> list[Tensor]:
        """Return the constants of a trace."""
        return [slot.of(keyed) for slot in self.slots]


class SlotAllocator:
    """Assigns each constant of a graph to a slot, while the graph is built.

    Args:
        keyed: The trace.
        tensors: All the constant tensors that the graph will ask for.
    """

    def __init__(self, keyed: KeyedTrace, tensors: Sequence[Tensor]) -> None:
        self._positions = {id(x): position for position, x in enumerate(keyed.tensors)}
        self._slots: list[_Slot] = []
        self._packs: dict[Hashable, int] = {}
        self._known: dict[int, Constant] = {}
        self._fixed: list[tuple[Argument, float]] = []
        views = defaultdict(list)
        for x in {id(x): x for x in tensors if not x.requires_grad}.values():
            if _unbroadcast(x).numel() > 1:
                views[storage_of(x), x.dtype].append(x)
        for group in views.values():
            self._share(group)

    def number(self, number: Argument | int, dtype: torch.dtype) -> Constant:
        """Return the constant for a Python number. Numbers of one dtype share a slot."""
        slot, pack = self._pack(dtype, _NumbersSlot(dtype, []))
        pack.numbers.append(number)
        return Constant(slot, len(pack.numbers) - 1, ())

    def tensor(self, x: Tensor) -> Constant:
        """Return a tensor's constant. One-element tensors of one dtype are stacked in one slot."""
        if id(x) not in self._known:
            position, shape = self._positions[id(x)], tuple(x.shape)
            if _unbroadcast(x).numel() == 1:
                slot, pack = self._pack((x.dtype, x.requires_grad), _ScalarTensorsSlot([]))
                pack.tensors.append(position)
                self._known[id(x)] = Constant(slot, len(pack.tensors) - 1, shape)
            else:
                self._known[id(x)] = Constant(len(self._slots), None, shape)
                self._slots.append(_TensorSlot(position))
        return self._known[id(x)]

    def fix(self, argument: Argument, value: float) -> None:
        """Record a number that stays written into its operation."""
        self._fixed.append((argument, value))

    def extractor(self) -> ConstantExtractor:
        """Return the extractor of all the constants asked for so far."""
        return ConstantExtractor(tuple(self._slots), tuple(self._fixed))

    def _pack(self, kind: Hashable, empty: _Packed) -> tuple[int, _Packed]:
        """Return the index and the slot that scalars of this kind share, which starts `empty`."""
        if kind not in self._packs:
            self._packs[kind] = len(self._slots)
            self._slots.append(empty)
        return self._packs[kind], cast(_Packed, self._slots[self._packs[kind]])

    def _share(self, views: list[Tensor]) -> None:
        """Give overlapping views one slot, as for a table that every sub-step reads."""
        first = min(views, key=Tensor.storage_offset)
        start = int(first.storage_offset())
        size = max(map(_storage_end, views)) - start
        if size < sum(_unbroadcast(x).numel() for x in views):
            for x in views:
                entry = int(x.storage_offset()) - start
                self._known[id(x)] = Constant(len(self._slots), entry, tuple(x.shape), x.stride())
            self._slots.append(_SharedMemorySlot(self._positions[id(first)], size))


def _unbroadcast(x: Tensor) -> Tensor:
    """Undo a tensor's broadcasting, unless it is a leaf, whose entries have separate gradients."""
    return x if x.requires_grad and x.is_leaf else unbroadcast(x)


def _storage_end(x: Tensor) -> int:
    """Return the storage offset just past a tensor's last entry."""
    reach = sum((size - 1) * stride for size, stride in zip(x.shape, x.stride(), strict=True))
    return int(x.storage_offset()) + reach + 1
