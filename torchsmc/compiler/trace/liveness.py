"""Which of the traced operations must run at every step."""

import math
from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Parameter

from ..errors import HOST_READ_MESSAGE, Unsupported
from ..nests import flatten
from ..torch_compat import storage_of, written_by
from .cache_key import family
from .raising_ops import can_fail
from .recorder import HOST_READ, Call

aten = torch.ops.aten

FILLS: dict[object, int | None] = {
    **dict.fromkeys((aten.zeros, aten.zeros_like, aten.new_zeros), 0),
    **dict.fromkeys((aten.empty, aten.empty_like, aten.new_empty, aten.empty_strided), 0),
    **dict.fromkeys((aten.ones, aten.ones_like, aten.new_ones), 1),
    **dict.fromkeys((aten.full, aten.full_like, aten.new_full), None),
}
"""The operations that fill a new tensor, and their value. None is their last argument."""

_WORTH_A_KERNEL = 256  # A constant larger than this is cheaper to make than to read.


def is_random(call: Call) -> bool:
    """Whether a call draws random numbers."""
    return torch.Tag.nondeterministic_seeded in getattr(call.target, "tags", ())


def tensors_read(call: Call) -> list[Tensor]:
    """The tensors whose values a call uses."""
    return [] if family(call) in FILLS else flatten((call.args, call.kwargs))


def live_calls(
    calls: list[Call], inputs: list[Tensor], outputs: list[Tensor], fuse_fills: bool
) -> list[int]:
    """The places of the calls that lead to `outputs` and depend on `inputs` or on chance.

    The others have already given their results, which hold for the whole run. Dependence is
    followed by storage, so that views and in-place writes are covered. With `fuse_fills`, large
    tensors of one value are made at every step too. Without it, calls that can fail are kept.
    """
    uses = [_Use.of(call) for call in calls]
    own = set().union(*(use.made - use.read for use in uses))
    if any(use.written - own for use in uses):
        raise Unsupported("the model writes in place to a tensor that it did not make in this step")
    seeds = [is_random(call) or (fuse_fills and _is_large_factory(call)) for call in calls]
    varying = _varying(uses, seeds, set(map(storage_of, inputs)))

    kept = []
    wanted = set(map(id, outputs))
    needed = set(map(storage_of, outputs))
    twinned: set[int] = set()  # The memory of Parameters, which are made out of the trace's sight.
    for place in reversed(varying):
        call, use = calls[place], uses[place]
        _check(call)
        is_wanted = not wanted.isdisjoint(map(id, flatten(call.result)))
        is_wanted = is_wanted or (not fuse_fills and _can_fail(call))
        if is_wanted or use.written & needed or use.made & twinned:
            kept.append(place)
            needed |= use.read
            read = tensors_read(call)
            wanted.update(map(id, read))
            twinned.update(storage_of(x) for x in read if isinstance(x, Parameter))
    return kept[::-1]


class _Use(NamedTuple):
    """The memory that a call touches."""

    read: set[int]
    made: set[int]
    written: set[int]

    @classmethod
    def of(cls, call: Call) -> "_Use":
        parts = tensors_read(call), flatten(call.result), written_by(call.target, call.args)
        return cls(*(set(map(storage_of, tensors)) for tensors in parts))


def _varying(uses: list[_Use], seeds: list[bool], inputs: set[int]) -> list[int]:
    """The calls that touch memory which varies, or write to what such a call has read."""
    touching, writing = defaultdict(list), defaultdict(list)
    for place, use in enumerate(uses):
        for storage in use.read | use.made:
            touching[storage].append(place)
        for storage in use.written:
            writing[storage].append(place)
    pending = [place for place, is_seed in enumerate(seeds) if is_seed]
    pending += [place for storage in inputs for place in touching.pop(storage, ())]
    live = set()
    while pending:
        if (place := pending.pop()) in live:
            continue
        live.add(place)
        for storage in uses[place].made | uses[place].written:
            pending += touching.pop(storage, ())
        for storage in uses[place].read:
            while writing[storage] and writing[storage][-1] > place:
                pending.append(writing[storage].pop())
    return sorted(live)


def _can_fail(call: Call) -> bool:
    dtypes = (x.dtype for x in flatten(call.result))
    return can_fail(getattr(family(call), "__name__", ""), next(dtypes, None))


def _is_large_factory(call: Call) -> bool:
    makes = family(call) in FILLS or family(call) is aten.arange
    return makes and math.prod(call.shapes[0]) > _WORTH_A_KERNEL


def _check(call: Call) -> None:
    if call.target is HOST_READ or isinstance(call.result, bool | int | float):
        raise Unsupported(HOST_READ_MESSAGE)
    masked = any(index.dtype == torch.bool for index in flatten(call.args[1:2]))
    dynamic = torch.Tag.dynamic_output_shape in getattr(call.target, "tags", ())
    if dynamic and (family(call) is not aten.index or masked):
        raise Unsupported(f"the shape that {family(call)} returns depends on the data")
    if family(call) is aten.as_strided:
        raise Unsupported("the model depends on the memory layout of a tensor")
    if call.kwargs.get("generator") is not None:
        raise Unsupported("the model draws from a generator of its own")
