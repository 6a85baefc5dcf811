"""Finds the traced operations that must run at every step. The rest are constant or dead code."""

import math
from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Parameter

from ...tensors.pytree import find_instances
from ..errors import HOST_READ_MESSAGE, Unsupported
from ..torch_compat import storage_of, written_by
from .cache_key import overload_packet
from .raising_ops import can_fail
from .recorder import HOST_READ, Call

aten = torch.ops.aten

FILLS: dict[object, int | None] = {
    **dict.fromkeys((aten.zeros, aten.zeros_like, aten.new_zeros), 0),
    **dict.fromkeys((aten.empty, aten.empty_like, aten.new_empty, aten.empty_strided), 0),
    **dict.fromkeys((aten.ones, aten.ones_like, aten.new_ones), 1),
    **dict.fromkeys((aten.full, aten.full_like, aten.new_full), None),
}
"""The operations that fill a new tensor, and their value. None means their last argument."""

_LARGE_FILL = 256  # A constant larger than this is cheaper to make than to read.


def is_random(call: Call) -> bool:
    """Return whether a call draws random numbers."""
    return torch.Tag.nondeterministic_seeded in getattr(call.target, "tags", ())


def tensors_read(call: Call) -> list[Tensor]:
    """Return the tensors whose values a call uses."""
    return [] if overload_packet(call) in FILLS else find_instances((call.args, call.kwargs))


def live_calls(
    calls: list[Call], inputs: list[Tensor], outputs: list[Tensor], fuse_fills: bool
) -> list[int]:
    """Return the indices of the calls that lead to `outputs` and depend on `inputs` or on a draw.

    The other calls have already given their results, which hold for the whole run. Dependence is
    followed by storage, so that views and in-place writes are covered.

    With `fuse_fills`, large tensors of one value are made at every step too. Without it, calls that
    can raise are kept even if their results are unused.
    """
    uses = [_StorageUse.of(call) for call in calls]
    allocated = set().union(*(use.made - use.read for use in uses))
    if any(use.written - allocated for use in uses):
        raise Unsupported("the model writes in place to a tensor that it did not make in this step")
    seeds = [is_random(call) or (fuse_fills and _is_large_factory(call)) for call in calls]
    varying = _varying(uses, seeds, set(map(storage_of, inputs)))

    kept = []
    wanted = set(map(id, outputs))
    needed = set(map(storage_of, outputs))
    of_parameters: set[int] = set()  # The storages of Parameters, whose making is not traced.
    for position in reversed(varying):
        call, use = calls[position], uses[position]
        _require_traceable(call)
        is_wanted = not wanted.isdisjoint(map(id, find_instances(call.result)))
        is_wanted = is_wanted or (not fuse_fills and _can_fail(call))
        if is_wanted or use.written & needed or use.made & of_parameters:
            kept.append(position)
            needed |= use.read
            read = tensors_read(call)
            wanted.update(map(id, read))
            of_parameters.update(storage_of(x) for x in read if isinstance(x, Parameter))
    return kept[::-1]


class _StorageUse(NamedTuple):
    """The storages that a call reads, returns and writes in place."""

    read: set[int]
    made: set[int]
    written: set[int]

    @classmethod
    def of(cls, call: Call) -> "_StorageUse":
        parts = tensors_read(call), find_instances(call.result), written_by(call.target, call.args)
        return cls(*(set(map(storage_of, tensors)) for tensors in parts))


def _varying(uses: list[_StorageUse], seeds: list[bool], inputs: set[int]) -> list[int]:
    """Return the calls whose results may change from step to step.

    These are the `seeds`, the calls that touch an input or a storage that varies, and the calls
    that later overwrite what such a call has read.
    """
    touching, writing = defaultdict(list), defaultdict(list)
    for position, use in enumerate(uses):
        for storage in use.read | use.made:
            touching[storage].append(position)
        for storage in use.written:
            writing[storage].append(position)
    pending = [position for position, is_seed in enumerate(seeds) if is_seed]
    pending += [position for storage in inputs for position in touching.pop(storage, ())]
    live = set()
    while pending:
        if (position := pending.pop()) in live:
            continue
        live.add(position)
        for storage in uses[position].made | uses[position].written:
            pending += touching.pop(storage, ())
        for storage in uses[position].read:
            while writing[storage] and writing[storage][-1] > position:
                pending.append(writing[storage].pop())
    return sorted(live)


def _can_fail(call: Call) -> bool:
    dtypes = (x.dtype for x in find_instances(call.result))
    return can_fail(getattr(overload_packet(call), "__name__", ""), next(dtypes, None))


def _is_large_factory(call: Call) -> bool:
    makes = overload_packet(call) in FILLS or overload_packet(call) is aten.arange
    return makes and math.prod(call.shapes[0]) > _LARGE_FILL


def _require_traceable(call: Call) -> None:
    """Raise `Unsupported` for a call that cannot be replayed at another step."""
    if call.target is HOST_READ or isinstance(call.result, bool | int | float):
        raise Unsupported(HOST_READ_MESSAGE)
    is_masked = any(index.dtype == torch.bool for index in find_instances(call.args[1:2]))
    dynamic = torch.Tag.dynamic_output_shape in getattr(call.target, "tags", ())
    if dynamic and (overload_packet(call) is not aten.index or is_masked):
        raise Unsupported(f"the shape that {overload_packet(call)} returns depends on the data")
    if overload_packet(call) is aten.as_strided:
        raise Unsupported("the model depends on the memory layout of a tensor")
    if call.kwargs.get("generator") is not None:
        raise Unsupported("the model draws from a generator of its own")
