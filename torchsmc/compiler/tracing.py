"""Records the tensor operations of a function as it runs."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import wraps
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import VonMises
from torch.overrides import TorchFunctionMode

from ..data.series import Step
from ..tensors.context import widest_float
from ..tensors.linalg import matvec
from .nests import flatten, map_nest
from .numbers import Number, Rule, apply
from .private import DispatchMode, storage_of, written_by
from .refusals import Unsupported

HOST_READ = "host read"
INTO_PYTHON = (
    "the model reads a value that changes from step to step into Python (an `if` on step.t or on "
    "a tensor, .item(), .numpy(), a list index or dict key, or validate_args=True); torch.where "
    "and tensor indexing can be compiled"
)
_READS = {"numpy", "tolist", "__array__", "data_ptr", "__dlpack__", "__repr__"}
_MATH = (
    *("sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "log1p", "expm1", "atan", "pow"),
    *("sinh", "cosh", "log2", "log10", "erf", "lgamma"),
)
_INDICES = (torch.int64, torch.int32)
_SMALL = 8
_SIMPLE = frozenset({Tensor, int, float, torch.Size, torch.dtype})
_SPECIAL = {*_READS, "__getitem__", "one_hot", "einsum", "linear", "matmul", "__matmul__"}
_ASKING = {"__get__", "dim", "size", "numel", "is_floating_point", "stride"}
_WRAPPING = (torch.ops.aten.lift_fresh.default, torch.ops.aten.detach.default)
_TRACING = threading.local()


class Call(NamedTuple):
    """One operation that ran, with the shapes that its results then had."""

    target: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    result: Any
    shapes: list[tuple[int, ...]]
    grad_enabled: bool
    method: str | None


class Trace(NamedTuple):
    """A function's result, the operations behind it, and the inputs that `step.t` gave rise to.

    Attributes:
        outline: The calls that Python made to PyTorch, as (function, args, kwargs, result). They
            decide the operations, unless it is None.
    """

    result: Any
    calls: list[Call]
    timed: list[tuple[Tensor, Rule]]
    outline: list[Any] | None


def trace(function: Callable[..., Any], args: Any, outline_only: bool = False) -> Trace:
    """Run `function(*args)`. The `t` of each `Step` among `args` is followed."""
    recorder, reads = _Recorder(), list[bool]()
    python = _PythonLevel(recorder, flatten(args)[0].device)

    def followed(step: Step) -> Step:
        return step._replace(t=Number(step.t, int, lambda: reads.append(True)))

    with _standing_in(recorder), python, nullcontext() if outline_only else recorder:
        result = function(*map_nest(followed, args, Step))
    if reads:
        raise Unsupported(INTO_PYTHON)
    written = (storage_of(x) for call in recorder.calls for x in written_by(call.target, call.args))
    if python.copies and not set(map(storage_of, python.copies)).isdisjoint(written):
        raise Unsupported("the model writes in place to a tensor that it indexed by step.t")
    return Trace(
        result, recorder.calls, python.timed, recorder.outline if recorder.is_whole else None
    )


def entering(method: str) -> None:
    """Tell the trace, if one is being made, that this method of the model is about to run."""
    if (recorder := getattr(_TRACING, "recorder", None)) is not None:
        recorder.method = method


class _Recorder(DispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Call] = []
        self.paused, self.is_for_gradients = False, torch.is_grad_enabled()
        self.method: str | None = None
        self.outline: list[Any] = []
        self.is_inside, self.is_whole = False, True

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # True would import Dynamo, which takes seconds.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not (self.is_inside or self.paused or func in _WRAPPING):  # From TorchScript, say.
            self.is_whole = False
        if func is torch.ops.aten.lift_fresh.default:  # A literal, which may be written to later.
            func, args = torch.ops.aten.clone.default, (result.clone(),)
        self.record(func, args, kwargs or {}, result)
        return result

    def record(self, target: Any, args: Any, kwargs: Any, result: Any) -> None:
        if not self.paused:
            shapes = [
                tuple(x.shape) for x in ([result] if type(result) is Tensor else flatten(result))
            ]
            grad = torch.is_grad_enabled()
            self.calls.append(Call(target, args, kwargs, result, shapes, grad, self.method))

    def unseen(self, function: Callable[..., Tensor], *args: Any, **kwargs: Any) -> Tensor:
        """Call `function` off the record."""
        before, self.paused = self.paused, True
        try:
            return function(*args, **kwargs)
        finally:
            self.paused = before

    def as_one(self, function: Callable[..., Tensor], *args: Any) -> Tensor:
        """Record `function` whole, not the operations inside it."""
        result = self.unseen(function, *args)
        self.record(function, args, {}, result)
        self.outline.append((function, args, None, result))
        return result


class _PythonLevel(TorchFunctionMode):
    """Catches what goes round the dispatcher, and keeps common idioms from reading the host."""

    def __init__(self, recorder: _Recorder, device: torch.device) -> None:
        super().__init__()
        self.recorder, self.device = recorder, device
        self.copies: list[Tensor] = []  # They stand for views, so a write would be lost.
        self.timed: list[tuple[Tensor, Rule]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, recorder = getattr(func, "__name__", ""), self.recorder
        before, recorder.is_inside = recorder.is_inside, True
        try:
            plain = name == "__get__" or (name not in _SPECIAL and not kwargs and _is_simple(args))
            result = func(*args) if plain else self._call(func, name, args, kwargs or {})
        finally:
            recorder.is_inside = before
        if (name not in _ASKING or isinstance(result, Tensor)) and not recorder.paused:
            given = (args, kwargs) if plain else map_nest(lambda x: x, (args, kwargs))
            recorder.outline.append((func, *given, result))  # With copies of any lists.
        return result

    def _call(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        if name in _READS:
            self.recorder.record(HOST_READ, args[:1], {}, True)
        elif name == "__getitem__":
            return self._index(args[0], map_nest(self._input, args[1], Number))
        elif name in ("tensor", "as_tensor", "new_tensor") and args:
            data, dtype = args[name == "new_tensor"], kwargs.get("dtype")
            dtype = dtype or (args[0].dtype if name == "new_tensor" else None)
            if not isinstance(data, Tensor) and flatten(data, Tensor | Number):
                return self._assemble(data, dtype)
        elif flatten((args, kwargs), Number):
            return self._with_numbers(func, name, args, kwargs)
        elif name == "one_hot" and (classes := [*args[1:], *kwargs.values(), 0][0]) > 0:
            # PyTorch's own reads the labels to check them. Here a negative one is out of range too.
            labels = args[0].where(args[0] >= 0, classes)
            return self._index(torch.eye(classes, dtype=torch.int64, device=self.device), labels)
        elif not kwargs and (product := _as_matvec(name, args, self.recorder)) is not None:
            return product
        return func(*args, **kwargs)

    def _input(self, number: Number, dtype: torch.dtype | None = None) -> Tensor:
        tensor = self.recorder.unseen(torch.tensor, number.value, dtype=dtype, device=self.device)
        self.timed.append((tensor, Rule(number.rule, tensor.dtype)))
        return tensor

    def _with_numbers(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        """Each number becomes a tensor of the dtype that PyTorch would compute with it in."""
        if name in ("full", "full_like", "new_full") and type(args[-1]) is Number:
            filled = func(*args[:-1], type(args[-1].value)(0), **kwargs)
            return filled + self._input(args[-1], filled.dtype)
        if name == "where" and type(args[place := int(func is not torch.where)]) is Number:
            args = (*args[:place], self._input(args[place], torch.bool), *args[place + 1 :])
        beside = [x for x in flatten((args, kwargs)) if name != "where" or x.dtype != torch.bool]

        def converted(number: Number) -> Tensor:
            if name == "broadcast_tensors":  # The parameters of a distribution.
                return self._input(number, beside[0].dtype if beside else torch.get_default_dtype())
            return self._input(
                number, torch.result_type(beside[0], number.value) if beside else None
            )

        if name == "__setitem__":
            args = (args[0], map_nest(self._input, args[1], Number), args[2])
        args, kwargs = map_nest(converted, (args, kwargs), Number)
        return func(*args, **kwargs)

    def _index(self, tensor: Tensor, index: Any) -> Tensor:
        """`A[step.t]` as a gather, since an index with no dimensions is read on the host."""
        parts, dim = list(index) if isinstance(index, tuple) else [index], 0
        for place, part in enumerate(parts):
            if isinstance(part, Tensor) and not part.dim() and part.dtype in _INDICES:
                at: Any = (*[slice(None)] * dim, part[None])
                tensor, parts[place] = tensor[at], 0
                index = tuple(parts)
                self.copies.append(tensor)
            rest = tensor.dim() - sum(map(_dimensions_used, parts))
            dim += rest if part is Ellipsis else _dimensions_used(part)
        return tensor[index]

    def _assemble(self, data: Any, dtype: torch.dtype | None) -> Tensor:
        """`torch.tensor([[1, dt], [0, 1]])` by stacking, since it would copy `dt` on the host."""
        if dtype is None:
            plain = map_nest(lambda x: x.value, data, Number)
            blank = map_nest(lambda x: self.recorder.unseen(torch.zeros, (), dtype=x.dtype), plain)
            dtype = self.recorder.unseen(torch.tensor, blank).dtype

        def build(part: Any) -> Tensor:
            if isinstance(part, list | tuple):
                return torch.stack([build(item) for item in part])
            part = self._input(part, dtype) if type(part) is Number else part
            part = torch.as_tensor(part, dtype=dtype, device=self.device)
            return part.detach().reshape(()).clone()

        return build(data)


def _is_simple(args: Any) -> bool:
    return _SIMPLE.issuperset(map(type, args))


def _dimensions_used(part: Any) -> int:
    """How many dimensions a part of an index takes, other than an ellipsis."""
    if isinstance(part, Tensor) and part.dtype == torch.bool:
        return part.dim()
    return int(part is not None and part is not Ellipsis and not isinstance(part, bool))


def _as_matvec(name: str, args: Any, recorder: _Recorder) -> Tensor | None:
    """A small matrix applied to many vectors, which fuses where a call to BLAS cannot."""

    def product(matrix: Tensor, vector: Tensor) -> Tensor | None:
        fits = matrix.shape[-1] == vector.shape[-1] and max(matrix.shape[-2:]) <= _SMALL
        if torch.is_grad_enabled() and not recorder.is_for_gradients:
            return None  # Its backward pass will be traced too, and needs all that it saves.
        if not fits or matrix.dtype != vector.dtype or matrix.dim() > vector.dim() + 1:
            return None
        return recorder.as_one(matvec, matrix, vector)

    if name == "einsum" and args[0] == "...ij,...j->...i" and len(args) == 3:
        return product(*args[1:])
    if name == "linear" and args[1].dim() == 2:
        result = product(args[1], args[0])
        return result if result is None or len(args) < 3 or args[2] is None else result + args[2]
    if name not in ("matmul", "__matmul__") or len(flatten(args)) != 2 or args[0].dim() < 2:
        return None
    left, right = args
    if right.dim() == 1:
        return None if (result := product(right[None], left)) is None else result[..., 0]
    if right.dim() == 2:
        return product(right.mT, left)
    if right.dim() > 2 and right.shape[-1] == 1:
        return None if (result := product(left, right[..., 0])) is None else result[..., None]
    return None


def _stand_in(original: Callable[..., Any]) -> Callable[..., Any]:
    """A function of `math` that a trace can follow. Anywhere else it is the original.

    That matters, since a module imported during a trace may keep it for good.
    """

    @wraps(original)
    def function(*operands: Any) -> Any:
        if any(type(x) is Number for x in operands) and not flatten(operands):
            return apply(original, *operands)
        if getattr(_TRACING, "recorder", None) is None or len(operands) != 1:
            return original(*operands)
        if not isinstance(x := operands[0], Tensor) or x.dim():
            return original(x)
        result = getattr(torch, original.__name__)(x.detach().to(widest_float(x.device)))
        return result.to(torch.get_default_dtype())

    return function


def von_mises(loc: Tensor, concentration: Tensor) -> Tensor:
    """A draw as one operation. PyTorch's own is a loop that reads the host."""
    return _VON_MISES(VonMises(loc, concentration, validate_args=False))


def _sample_von_mises(self: Any, sample_shape: Any = ()) -> Tensor:
    if (recorder := getattr(_TRACING, "recorder", None)) is None:
        return _VON_MISES(self, sample_shape)
    parameters = (x.expand(*sample_shape, *x.shape) for x in (self.loc, self.concentration))
    return recorder.as_one(von_mises, *parameters)


von_mises.tags = (torch.Tag.nondeterministic_seeded,)  # type: ignore[attr-defined]
_VON_MISES = VonMises.sample
_STAND_INS: dict[Any, Any] = {(math, name): _stand_in(getattr(math, name)) for name in _MATH}
_STAND_INS[VonMises, "sample"] = _sample_von_mises


@contextmanager
def _standing_in(recorder: _Recorder) -> Iterator[None]:
    """Keep in the graph what would not reach PyTorch, such as `math.cos(1.2 * step.t)`."""
    originals = {place: getattr(*place) for place in _STAND_INS}
    try:
        _TRACING.recorder = recorder
        for place, function in _STAND_INS.items():
            setattr(place[0], place[1], function)
        yield
    finally:
        _TRACING.recorder = None
        for place, original in originals.items():
            setattr(place[0], place[1], original)
