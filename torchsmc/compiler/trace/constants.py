"""The numbers that hold for a run: how a graph refers to them, and where a trace has them."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from ...tensors.pytree import unbroadcast
from ..torch_compat import storage_of
from .cache_key import KeyedTrace


@dataclass(frozen=True)
class Constant:
    """A tensor that holds for a run: a part of `constants[slot]`, in the shape `shape`.

    Attributes:
        entry: Where in the slot it starts. None takes the whole slot.
        strides: Its layout in the slot. None broadcasts the entry, or the slot.
    """

    slot: int
    entry: int | None
    shape: tuple[int, ...]
    strides: tuple[int, ...] | None = None

    def resolve(self, constants: Sequence[Tensor]) -> Tensor:
        """This one, given all."""
        held = constants[self.slot]
        if self.strides is not None:
            return held[self.entry :].as_strided(self.shape, self.strides)
        return (held if self.entry is None else held[self.entry]).expand(self.shape)


class Argument(NamedTuple):
    """The place of a plain number in a trace."""

    call: int
    place: int

    def of(self, keyed: KeyedTrace) -> float:
        """Its value there."""
        return keyed.trace.calls[self.call].args[self.place]


class _Numbers(NamedTuple):
    """A slot of plain numbers: arguments, or the zeros and ones that fill new tensors."""

    dtype: torch.dtype
    numbers: list[Argument | int]

    def of(self, keyed: KeyedTrace) -> Tensor:
        values = [x.of(keyed) if isinstance(x, Argument) else x for x in self.numbers]
        return torch.tensor(values, dtype=self.dtype, device=keyed.tensors[0].device)


class _Singles(NamedTuple):
    """A slot of tensors that hold one number each."""

    tensors: list[int]

    def of(self, keyed: KeyedTrace) -> Tensor:
        device = keyed.tensors[0].device
        singles = (keyed.tensors[place] for place in self.tensors)
        return torch.stack([(_small(x).reshape(()) if x.dim() else x).to(device) for x in singles])


class _Whole(NamedTuple):
    """A slot of one tensor."""

    tensor: int

    def of(self, keyed: KeyedTrace) -> Tensor:
        return _small(keyed.tensors[self.tensor]).to(keyed.tensors[0].device).contiguous()


class _Span(NamedTuple):
    """A slot of `size` numbers in memory, from the first of a tensor on, that many views share."""

    tensor: int
    size: int

    def of(self, keyed: KeyedTrace) -> Tensor:
        span = keyed.tensors[self.tensor].as_strided((self.size,), (1,))
        return span.to(keyed.tensors[0].device)


_Slot = _Numbers | _Singles | _Whole | _Span
P = TypeVar("P", _Numbers, _Singles)


class ConstantExtractor(NamedTuple):
    """How to take a graph's constants from any trace of its structure. It holds no tensor.

    Attributes:
        slots: Where each constant comes from.
        fixed: The plain numbers that are written into the graph's operations.
    """

    slots: tuple[_Slot, ...]
    fixed: tuple[tuple[Argument, float], ...]

    def fits(self, keyed: KeyedTrace) -> bool:
        """Whether a trace has the `fixed` numbers."""
        return all(argument.of(keyed) == value for argument, value in self.fixed)

    def constants(self, keyed: KeyedTrace) -> list[Tensor]:
        """Those of a trace."""
        return [slot.of(keyed) for slot in self.slots]


class Slots:
    """Gives each constant of a graph its place, as the graph is made.

    Args:
        outline: The trace.
        tensors: All the constant tensors that the graph will ask for.
    """

    def __init__(self, keyed: KeyedTrace, tensors: Sequence[Tensor]) -> None:
        self._places = {id(x): place for place, x in enumerate(keyed.tensors)}
        self._slots: list[_Slot] = []
        self._packs: dict[Hashable, int] = {}
        self._known: dict[int, Constant] = {}
        self._fixed: list[tuple[Argument, float]] = []
        views = defaultdict(list)
        for x in {id(x): x for x in tensors if not x.requires_grad}.values():
            if _small(x).numel() > 1:
                views[storage_of(x), x.dtype].append(x)
        for group in views.values():
            self._share(group)

    def number(self, number: Argument | int, dtype: torch.dtype) -> Constant:
        """A plain number. Those of one dtype share a slot."""
        slot, pack = self._pack(dtype, _Numbers(dtype, []))
        pack.numbers.append(number)
        return Constant(slot, len(pack.numbers) - 1, ())

    def tensor(self, x: Tensor) -> Constant:
        """A tensor. Those of one number share a slot for each dtype."""
        if id(x) not in self._known:
            place, shape = self._places[id(x)], tuple(x.shape)
            if _small(x).numel() == 1:
                slot, pack = self._pack((x.dtype, x.requires_grad), _Singles([]))
                pack.tensors.append(place)
                self._known[id(x)] = Constant(slot, len(pack.tensors) - 1, shape)
            else:
                self._known[id(x)] = Constant(len(self._slots), None, shape)
                self._slots.append(_Whole(place))
        return self._known[id(x)]

    def fix(self, argument: Argument, value: float) -> None:
        """Note a number that stays in its operation."""
        self._fixed.append((argument, value))

    def extractor(self) -> ConstantExtractor:
        """All that was asked for."""
        return ConstantExtractor(tuple(self._slots), tuple(self._fixed))

    def _pack(self, kind: Hashable, empty: P) -> tuple[int, P]:
        if kind not in self._packs:
            self._packs[kind] = len(self._slots)
            self._slots.append(empty)
        return self._packs[kind], cast(P, self._slots[self._packs[kind]])

    def _share(self, views: list[Tensor]) -> None:
        """Views that overlap, as of a table that every sub-step reads, are kept once."""
        first = min(views, key=Tensor.storage_offset)
        start = int(first.storage_offset())
        size = max(map(_end, views)) - start
        if size < sum(_small(x).numel() for x in views):
            for x in views:
                entry = int(x.storage_offset()) - start
                self._known[id(x)] = Constant(len(self._slots), entry, tuple(x.shape), x.stride())
            self._slots.append(_Span(self._places[id(first)], size))


def _small(x: Tensor) -> Tensor:
    """Without its broadcasting, unless it is a leaf: each entry then has a gradient of its own."""
    return x if x.requires_grad and x.is_leaf else unbroadcast(x)


def _end(x: Tensor) -> int:
    """The place in memory after a tensor's last number."""
    reach = sum((size - 1) * stride for size, stride in zip(x.shape, x.stride(), strict=True))
    return int(x.storage_offset()) + reach + 1
