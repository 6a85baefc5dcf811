"""Emulates PyTorch's dtypes in the IR, which has only float32 and float64."""

from collections.abc import Callable, Sequence
from functools import cache, reduce

import torch

from .scalarize import IdTensor, needs_float64
from .terms import Term


def is_integer(dtype: torch.dtype) -> bool:
    """Return whether a dtype is an integer type. `torch.bool` is not."""
    return not dtype.is_floating_point and dtype != torch.bool


def promoted(operands: Sequence[IdTensor]) -> torch.dtype:
    """Return the dtype in which PyTorch combines operands. Zero-dimensional ones rank lower."""
    groups = [[x.dtype for x in operands if bool(x.ids.dim()) == full] for full in (True, False)]
    dtypes = [reduce(torch.promote_types, group) for group in groups if group]
    if dtypes[0] == dtypes[-1]:
        return dtypes[0]
    return torch.result_type(torch.empty(1, dtype=dtypes[0]), torch.empty((), dtype=dtypes[1]))


@cache
def converter(source: torch.dtype, target: torch.dtype) -> Callable[[Term], Term]:
    """Return the function that casts a term between dtypes. A boolean may be in either float."""
    is_f64 = needs_float64(target)
    if target == torch.bool:
        return (lambda x: x) if source == target else lambda x: x.ne(0)
    if source in (target, torch.bool):
        return lambda x: x.to(is_f64)
    if source.is_floating_point:
        source_is_f64 = needs_float64(source)
        if target.is_floating_point:
            return lambda x: x.to(source_is_f64).to(is_f64)
        return lambda x: _truncated(x.to(source_is_f64), target)
    if target.is_floating_point:
        return lambda x: _without_minus_zero(x.to(is_f64))
    source_range, target_range = torch.iinfo(source), torch.iinfo(target)
    if target_range.min <= source_range.min and source_range.max <= target_range.max:
        return lambda x: x.to(True)
    return lambda x: wrapped(x.to(True), target)


def as_stored(number: float, dtype: torch.dtype) -> float:
    """Return the value that a Python number has once it is written to a tensor of `dtype`."""
    if dtype.is_floating_point:
        return number
    return bool(number) if dtype == torch.bool else int(number)


def wrapped(x: Term, dtype: torch.dtype) -> Term:
    """Wrap an integer into the range of `dtype`, as overflow does. int64 is left as it is."""
    if dtype.itemsize == 8:
        return x
    span = 2 ** (8 * dtype.itemsize)
    rest = x - (x / span).floor() * span
    return (rest >= span // 2).where(rest - span, rest) if dtype.is_signed else rest


def _truncated(x: Term, dtype: torch.dtype) -> Term:
    """Cast a float to an integer. Out of range, the result is what PyTorch gives on x86.

    That case is undefined, but is no error.
    """
    limit = 2.0 ** (63 if dtype.itemsize == 8 or not dtype.is_signed else 31)
    whole = (abs(x) < limit).where(x.trunc(), -limit).to(True)
    return whole if dtype == torch.int32 else wrapped(whole, dtype)


def _without_minus_zero(x: Term) -> Term:
    """Turn -0.0 into 0.0. The integer `-3 * 0` is held as -0.0, which a division would reveal."""
    return x.builder.make("add", x.is_f64, x, x.builder.number(0, x.is_f64))
