"""PyTorch's dtypes, on a machine that has only float32 and float64."""

from collections.abc import Callable, Sequence
from functools import cache, reduce

import torch

from .scalarize import Shadow, needs_float64
from .terms import Term


def is_integer(dtype: torch.dtype) -> bool:
    """A truth value is not one."""
    return not dtype.is_floating_point and dtype != torch.bool


def promoted(operands: Sequence[Shadow]) -> torch.dtype:
    """The dtype in which PyTorch combines these. One with no dimensions counts for less."""
    groups = [[x.dtype for x in operands if bool(x.ids.dim()) == full] for full in (True, False)]
    dtypes = [reduce(torch.promote_types, group) for group in groups if group]
    if dtypes[0] == dtypes[-1]:
        return dtypes[0]
    return torch.result_type(torch.empty(1, dtype=dtypes[0]), torch.empty((), dtype=dtypes[1]))


@cache
def converter(source: torch.dtype, target: torch.dtype) -> Callable[[Term], Term]:
    """The cast from one dtype to another. A truth value may be held in either width."""
    is_f64 = needs_float64(target)
    if target == torch.bool:
        return (lambda x: x) if source == target else lambda x: x.ne(0)
    if source in (target, torch.bool):
        return lambda x: x.to(is_f64)
    if source.is_floating_point:
        held = needs_float64(source)
        if target.is_floating_point:
            return lambda x: x.to(held).to(is_f64)
        return lambda x: _truncated(x.to(held), target)
    if target.is_floating_point:
        return lambda x: _without_minus_zero(x.to(is_f64))
    given, room = torch.iinfo(source), torch.iinfo(target)
    if room.min <= given.min and given.max <= room.max:
        return lambda x: x.to(True)
    return lambda x: wrapped(x.to(True), target)


def as_stored(number: float, dtype: torch.dtype) -> float:
    """A plain number, once it is written to a tensor."""
    if dtype.is_floating_point:
        return number
    return bool(number) if dtype == torch.bool else int(number)


def wrapped(x: Term, dtype: torch.dtype) -> Term:
    """A whole number in the range of a small integer dtype."""
    if dtype.itemsize == 8:
        return x
    span = 2 ** (8 * dtype.itemsize)
    rest = x - (x / span).floor() * span
    return (rest >= span // 2).where(rest - span, rest) if dtype.is_signed else rest


def _truncated(x: Term, dtype: torch.dtype) -> Term:
    """What does not fit is undefined, but is no error. This is what PyTorch gives on x86."""
    limit = 2.0 ** (63 if dtype.itemsize == 8 or not dtype.is_signed else 31)
    whole = (abs(x) < limit).where(x.trunc(), -limit).to(True)
    return whole if dtype == torch.int32 else wrapped(whole, dtype)


def _without_minus_zero(x: Term) -> Term:
    """`-3 * 0` leaves one among integers, which a division would show."""
    return x.builder.make("add", x.is_f64, x, x.builder.number(0, x.is_f64))
