"""Runs a function once on real tensors, and records what it does."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.distributions import VonMises

from ...data.series import Step
from ...tensors.context import widest_float
from ...tensors.global_lock import override_global
from ..errors import HOST_READ_MESSAGE, Unsupported
from ..nests import flatten, map_nest
from ..torch_compat import storage_of, written_by
from .function_rewrites import Idioms
from .recorder import Call, Recorder
from .symbolic_numbers import MATH, Number, apply
from .time_expressions import Entry, TimeExpressions


class Trace(NamedTuple):
    """What a function did.

    Attributes:
        inputs: The tensors among its arguments, and then those that follow from `step.t`.
        calls: The operations, in order.
        result: What it returned.
        timetable: How the last inputs follow from the step number.
    """

    inputs: list[Tensor]
    calls: list[Call]
    result: Any
    time_expressions: TimeExpressions


class _Tracing(threading.local):
    recorder: Recorder | None = None


_TRACING = _Tracing()


def trace(function: Callable[..., object], args: tuple[object, ...]) -> Trace:
    """Run `function(*args)`. The `t` of each `Step` among `args` is followed."""
    inputs = flatten(args)
    recorder = Recorder(inputs[0].device)
    idioms = Idioms(recorder)
    followed = map_nest(
        lambda step: step._replace(t=Number(step.t, Entry(0), recorder)), args, Step
    )
    with standing_in(recorder), idioms, recorder:
        result = function(*followed)
    if recorder.has_read_t:
        raise Unsupported(HOST_READ_MESSAGE)
    written = (storage_of(x) for call in recorder.calls for x in written_by(call.target, call.args))
    if idioms.copies and not set(map(storage_of, idioms.copies)).isdisjoint(written):
        raise Unsupported("the model writes in place to a tensor that it indexed by step.t")
    return Trace(
        inputs + recorder.timed_inputs, recorder.calls, result, recorder.time_expressions()
    )


@contextmanager
def standing_in(recorder: Recorder) -> Iterator[None]:
    """A block in which the functions of `math` hand their numbers to this recorder."""
    with (
        override_global(lambda: _TRACING.recorder, _set_recorder, cast(Recorder | None, recorder)),
        override_global(_installed, _install, _STAND_INS),
    ):
        yield


def entering(method: str) -> None:
    """Tell the trace, if one is being made, that this method of the model is about to run."""
    if _TRACING.recorder is not None:
        _TRACING.recorder.method = method


def _set_recorder(recorder: Recorder | None) -> None:
    _TRACING.recorder = recorder


# What would not reach PyTorch, such as `math.cos(1.2 * step.t)`, has a stand-in during a trace.
# Anywhere else each acts as the original, since a module imported meanwhile may keep it for good.


def _stand_in(original: Callable[..., float]) -> Callable[..., object]:
    @wraps(original)
    def function(*operands: object) -> object:
        if (recorder := _TRACING.recorder) is not None:
            operands = tuple(_as_number(x, recorder) for x in operands)
        if any(type(x) is Number for x in operands) and not flatten(operands):
            return apply(original, *operands)
        return original(*operands)

    return function


def _as_number(x: object, recorder: Recorder) -> object:
    if not isinstance(x, Tensor) or x.numel() != 1:
        return x
    origin = x.detach().reshape(()).to(widest_float(x.device))
    return Number(recorder.unseen(Tensor.item, origin), origin, recorder)  # type: ignore[arg-type]


def von_mises(loc: Tensor, concentration: Tensor) -> Tensor:
    """A draw as one operation. PyTorch's own is a loop that reads the host."""
    return _VON_MISES(VonMises(loc, concentration, validate_args=False))


def _sample_von_mises(self: VonMises, sample_shape: tuple[int, ...] = ()) -> Tensor:
    if _TRACING.recorder is None:
        return _VON_MISES(self, sample_shape)
    parameters = (x.expand(*sample_shape, *x.shape) for x in (self.loc, self.concentration))
    return _TRACING.recorder.as_one(von_mises, *parameters)


von_mises.tags = (torch.Tag.nondeterministic_seeded,)  # type: ignore[attr-defined]
_VON_MISES = VonMises.sample

_Places = dict[tuple[object, str], object]
_STAND_INS: _Places = {(math, name): _stand_in(getattr(math, name)) for name in MATH}
_STAND_INS[VonMises, "sample"] = _sample_von_mises


def _installed() -> _Places:
    return {place: getattr(*place) for place in _STAND_INS}


def _install(functions: _Places) -> None:
    for (owner, name), function in functions.items():
        setattr(owner, name, function)
