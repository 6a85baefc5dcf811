"""Runs a function once on real tensors, and records what it does."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import wraps
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.distributions import VonMises

from ...data.series import Step
from ...tensors.context import widest_float
from ...tensors.global_lock import override_global
from ...tensors.pytree import find_instances, map_instances
from ..errors import HOST_READ_MESSAGE, Unsupported
from ..torch_compat import storage_of, written_by
from .function_rewrites import FunctionRewriter
from .recorder import Call, Recorder
from .symbolic_numbers import MATH, TracedNumber, apply_traced
from .time_expressions import TimeExpressions, TimeValue


class Trace(NamedTuple):
    """The record of one call of a function.

    Attributes:
        inputs: The tensors among its arguments, and then those that are functions of `step.t`.
        calls: The operations, in order.
        result: What it returned.
        time_expressions: How the last inputs are computed from `step.t`.
    """

    inputs: list[Tensor]
    calls: list[Call]
    result: Any
    time_expressions: TimeExpressions


class _CurrentTrace(threading.local):
    recorder: Recorder | None = None


_CURRENT = _CurrentTrace()


def trace(function: Callable[..., object], args: tuple[object, ...]) -> Trace:
    """Run `function(*args)` and return its trace. The `t` of each `Step` in `args` is symbolic."""
    inputs = find_instances(args)
    recorder = Recorder(inputs[0].device)
    rewriter = FunctionRewriter(recorder)
    followed = map_instances(
        lambda step: step._replace(t=TracedNumber(step.t, TimeValue(0), recorder)), args, Step
    )
    with patch_functions(recorder), rewriter, recorder:
        result = function(*followed)
    if recorder.has_read_t:
        raise Unsupported(HOST_READ_MESSAGE)
    written = (storage_of(x) for call in recorder.calls for x in written_by(call.target, call.args))
    if rewriter.copies and not set(map(storage_of, rewriter.copies)).isdisjoint(written):
        raise Unsupported("the model writes in place to a tensor that it indexed by step.t")
    return Trace(
        inputs + recorder.timed_inputs, recorder.calls, result, recorder.time_expressions()
    )


@contextmanager
def patch_functions(recorder: Recorder) -> Iterator[None]:
    """Patch `math` and `VonMises.sample` in the block, so that `recorder` sees their calls."""
    with (
        override_global(lambda: _CURRENT.recorder, _set_recorder, cast(Recorder | None, recorder)),
        patch_math(),
    ):
        yield


def patch_math() -> AbstractContextManager[None]:
    """Patch `math` in a block, so that its functions follow a `TracedNumber`."""
    return override_global(_installed, _install, _PATCHES)


def set_current_method(method: str) -> None:
    """Tell the current trace, if there is one, that this method of the model is about to run."""
    if _CURRENT.recorder is not None:
        _CURRENT.recorder.method = method


def unrecorded(function: Callable[..., object], *args: object) -> object:
    """Return `function(*args)`, and keep the call out of the current trace, if there is one."""
    recorder = _CURRENT.recorder
    return function(*args) if recorder is None else recorder.unrecorded(function, *args)


def _set_recorder(recorder: Recorder | None) -> None:
    _CURRENT.recorder = recorder


# Functions whose calls would not reach PyTorch, as in `math.cos(1.2 * step.t)`, are patched during
# a trace. Outside one a patch acts as the original, since a module imported meanwhile may keep it.


def _patched(original: Callable[..., float]) -> Callable[..., object]:
    @wraps(original)
    def function(*operands: object) -> object:
        if (recorder := _CURRENT.recorder) is not None:
            operands = tuple(_as_number(x, recorder) for x in operands)
        if any(type(x) is TracedNumber for x in operands) and not find_instances(operands):
            return apply_traced(original, *operands)
        return original(*operands)

    return function


def _as_number(x: object, recorder: Recorder) -> object:
    if not isinstance(x, Tensor) or x.numel() != 1:
        return x
    origin = x.detach().reshape(()).to(widest_float(x.device))
    return TracedNumber(recorder.unrecorded(Tensor.item, origin), origin, recorder)


def von_mises(loc: Tensor, concentration: Tensor) -> Tensor:
    """Draw from a von Mises as one operation. PyTorch's sampler is a loop that reads the host."""
    return _VON_MISES(VonMises(loc, concentration, validate_args=False))


def _sample_von_mises(self: VonMises, sample_shape: tuple[int, ...] = ()) -> Tensor:
    if _CURRENT.recorder is None:
        return _VON_MISES(self, sample_shape)
    parameters = (x.expand(*sample_shape, *x.shape) for x in (self.loc, self.concentration))
    return _CURRENT.recorder.record_as_one(von_mises, *parameters)


von_mises.tags = (torch.Tag.nondeterministic_seeded,)  # type: ignore[attr-defined]
_VON_MISES = VonMises.sample

_Patches = tuple[dict[str, object], object]  # Functions of `math`, and `VonMises.sample`.
_PATCHES: _Patches = {name: _patched(getattr(math, name)) for name in MATH}, _sample_von_mises


def _installed() -> _Patches:
    return vars(math).copy(), VonMises.sample


def _install(patches: _Patches) -> None:
    functions, VonMises.sample = patches  # type: ignore[method-assign, assignment]
    vars(math).update(functions)
