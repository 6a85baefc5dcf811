"""Which of the traced operations must run at every step."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter

from .nests import flatten
from .private import storage_of, written_by
from .refusals import Unsupported
from .tracing import HOST_READ, INTO_PYTHON, Call

aten = torch.ops.aten

FILLS: dict[Any, Any] = {
    **dict.fromkeys((aten.zeros, aten.zeros_like, aten.new_zeros), 0),
    **dict.fromkeys((aten.empty, aten.empty_like, aten.new_empty, aten.empty_strided), 0),
    **dict.fromkeys((aten.ones, aten.ones_like, aten.new_ones), 1),
    **dict.fromkeys((aten.full, aten.full_like, aten.new_full), None),
}
"""The operations that fill a new tensor, and their value. None is their last argument."""

_WORTH_A_KERNEL = 256  # A constant larger than this is cheaper to make than to read.


def family(call: Call) -> Any:
    """The operation of a call, whatever its overload."""
    return getattr(call.target, "overloadpacket", call.target)


def is_random(call: Call) -> bool:
    """Whether a call draws random numbers."""
    return torch.Tag.nondeterministic_seeded in getattr(call.target, "tags", ())


def reads(call: Call) -> list[Tensor]:
    """The tensors whose values a call uses."""
    return [] if family(call) in FILLS else flatten((call.args, call.kwargs))


def live_calls(
    calls: list[Call], inputs: list[Tensor], outputs: list[Tensor], fuse_fills: bool
) -> list[Call]:
    """The calls that lead to `outputs` and depend on `inputs` or on chance.

    The others have already given their results, which hold for the whole run. Dependence is
    followed by storage, so that views and in-place writes are covered. With `fuse_fills`, large
    tensors of one value are made at every step too.
    """
    read = [set(map(storage_of, reads(call))) for call in calls]
    made = [set(map(storage_of, flatten(call.result))) for call in calls]
    written = [set(map(storage_of, written_by(call.target, call.args))) for call in calls]
    own = set().union(*(new - old for new, old in zip(made, read, strict=True)))
    if set().union(*written) - own:
        raise Unsupported("the model writes in place to a tensor that it did not make in this step")

    live = [is_random(call) or (fuse_fills and _is_large_factory(call)) for call in calls]
    varying, settled = set(map(storage_of, inputs)), False
    while not settled:
        size, used = len(varying), set[int]()
        for place in range(len(calls)):
            touched = read[place] | made[place]
            if live[place] or not varying.isdisjoint(touched) or written[place] & used:
                live[place] = True
                varying |= made[place] | written[place]
                used |= read[place]
        settled = len(varying) == size

    kept, needed = [], set(map(storage_of, outputs))
    wanted, twinned = set(map(id, outputs)), set[int]()
    mutated = set().union(*written)
    for place in reversed(range(len(calls))):
        if live[place]:
            call = calls[place]
            _check(call)
            results = flatten(call.result)
            if (
                not wanted.isdisjoint(map(id, results))
                or written[place] & needed & mutated
                or twinned & made[place]
            ):
                kept.append(call)
                needed |= read[place]
                wanted.update(map(id, reads(call)))
                twinned |= {storage_of(x) for x in reads(call) if isinstance(x, Parameter)}
    return kept[::-1]


def _is_large_factory(call: Call) -> bool:
    makes = family(call) in FILLS or family(call) is aten.arange
    return makes and call.result.numel() > _WORTH_A_KERNEL


def _check(call: Call) -> None:
    if call.target is HOST_READ or isinstance(call.result, bool | int | float):
        raise Unsupported(INTO_PYTHON)
    masked = any(index.dtype == torch.bool for index in flatten(call.args[1:2]))
    dynamic = torch.Tag.dynamic_output_shape in getattr(call.target, "tags", ())
    if dynamic and (family(call) is not aten.index or masked):
        raise Unsupported(f"the shape that {family(call)} returns depends on the data")
    if family(call) is aten.as_strided:
        raise Unsupported("the model depends on the memory layout of a tensor")
    if call.kwargs.get("generator") is not None:
        raise Unsupported("the model draws from a generator of its own")
