"""Records the operations that reach PyTorch's dispatcher."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ...tensors.pytree import find_instances
from ..torch_compat import DispatchMode
from .time_expressions import Scalar, TimeExpressions, TimeOperation, TimeValue

T = TypeVar("T")

HOST_READ = "host read"
"""The target of a call in which Python read the values of a tensor."""

_LITERAL, _CLONE = torch.ops.aten.lift_fresh.default, torch.ops.aten.clone.default


class Call(NamedTuple):
    """One operation that ran.

    Attributes:
        target: An operation of PyTorch's, a function that was recorded as one, or `HOST_READ`.
        shapes: The shapes of its results at the time of the call.
        strides: Their strides. Both may later change in place, as by `squeeze_` inside `matmul`.
        grad_enabled: Whether autograd was on.
        method: The model's method that was running, if any.
    """

    target: Any
    args: tuple[Any, ...]
    kwargs: dict[str, object]
    result: object
    shapes: list[tuple[int, ...]]
    strides: list[tuple[int, ...]]
    grad_enabled: bool
    method: str | None


class Recorder(DispatchMode):
    """Records the calls of one trace, and the arithmetic that the model does on `step.t`.

    Attributes:
        timed_inputs: The graph's inputs that are functions of `step.t`.
        has_read_t: Whether Python read such a value, so that the trace holds for one step only.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device
        self.is_for_gradients = torch.is_grad_enabled()
        self.calls: list[Call] = []
        self.method: str | None = None
        self.timed_inputs: list[Tensor] = []
        self.has_read_t = False
        self._operations: list[TimeOperation] = []
        self._timed: list[tuple[TimeValue, torch.dtype]] = []
        self._paused = False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # True would import Dynamo, which takes seconds.

    def __torch_dispatch__(
        self, func: Callable[..., Any], types: object, args: Any = (), kwargs: Any = None
    ) -> object:
        result = func(*args, **kwargs) if kwargs else func(*args)
        if func is _LITERAL:  # The model may write to the literal later, so record a copy.
            func, args = _CLONE, (result.clone(),)
        self.record(func, args, kwargs or {}, result)
        return result

    def record(
        self, target: object, args: tuple[object, ...], kwargs: dict[str, object], result: object
    ) -> None:
        """Append a call, unless recording is paused."""
        if self._paused:
            return
        shapes, strides = [], []
        for x in (result,) if type(result) is Tensor else find_instances(result):
            shapes.append(tuple(x.shape))
            strides.append(x.stride() if x.layout is torch.strided else ())
        grad = torch.is_grad_enabled()
        self.calls.append(Call(target, args, kwargs, result, shapes, strides, grad, self.method))

    def unrecorded(self, function: Callable[..., T], *args: object, **kwargs: object) -> T:
        """Call `function` without recording anything."""
        before = self._paused
        self._paused = True
        try:
            return function(*args, **kwargs)
        finally:
            self._paused = before

    def record_as_one(self, function: Callable[..., Tensor], *args: Tensor) -> Tensor:
        """Call `function`, and record it as one operation in place of those inside it."""
        result = self.unrecorded(function, *args)
        self.record(function, args, {}, result)
        return result

    def record_time_operation(self, line: TimeOperation) -> TimeValue:
        """Record an operation on `step.t`, and return the reference to its result."""
        self._operations.append(line)
        return TimeValue(len(self._operations))

    def add_time_input(self, entry: TimeValue, value: Scalar, dtype: torch.dtype | None) -> Tensor:
        """Return a new input of the graph, which holds a function of `step.t`."""
        tensor = self.unrecorded(torch.tensor, value, dtype=dtype, device=self.device)
        self.timed_inputs.append(tensor)
        self._timed.append((entry, tensor.dtype))
        return tensor

    def note_read(self, origin: TimeValue | Tensor) -> None:
        """Note that Python read a value. That is harmless for a tensor that proves constant."""
        if isinstance(origin, TimeValue):
            self.has_read_t = True
        else:
            self.record(HOST_READ, (origin,), {}, True)

    def time_expressions(self) -> TimeExpressions:
        """Return the arithmetic on `step.t` that has been recorded so far."""
        return TimeExpressions(tuple(self._operations), tuple(self._timed))
