"""Records the tensor operations of a function as it runs."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._core.context import settings, widest_float
from .._core.linalg import matvec
from .backend import DispatchMode, storage_of, written_by
from .nests import flatten, map_nest

HOST_READ = "host read"
_READS = {"numpy", "tolist", "__array__", "data_ptr", "__dlpack__", "__repr__"}
_ARITHMETIC = {
    "add",
    "sub",
    "mul",
    "div",
    "pow",
    "neg",
    "remainder",
    "gt",
    "ge",
    "lt",
    "le",
    "eq",
    "ne",
}
_MATH = ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "log1p", "expm1", "atan")
_INDICES = (torch.int64, torch.int32)
_SMALL = 8


class Unsupported(Exception):
    """The step cannot be compiled, for the reason given."""


class Call(NamedTuple):
    """One operation that ran."""

    target: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    result: Any
    grad_enabled: bool


def trace(function: Callable[..., Any], args: Any, numbers: list[Tensor]) -> tuple[Any, list[Call]]:
    """`function(*args)`, and the operations behind it.

    `numbers` are the tensors among `args` that stand for Python numbers, such as `step.t`.
    """
    recorder = _Recorder()
    python = _PythonLevel(recorder, numbers)
    with _numbers_as_tensors(python), python, recorder:
        result = function(*args)
    written = (storage_of(x) for call in recorder.calls for x in written_by(call.target, call.args))
    if python.copies and not set(map(storage_of, python.copies)).isdisjoint(written):
        raise Unsupported("the model writes in place to a tensor that it indexed by step.t")
    return result, recorder.calls


class _Recorder(DispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Call] = []
        self.paused = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func is torch.ops.aten.lift_fresh.default:  # A literal, which may be written to later.
            func, args = torch.ops.aten.clone.default, (result.clone(),)
        self.record(func, args, kwargs or {}, result)
        return result

    def record(self, target: Any, args: Any, kwargs: Any, result: Any) -> None:
        if not self.paused:
            self.calls.append(Call(target, args, kwargs, result, torch.is_grad_enabled()))

    def as_one(self, function: Callable[..., Tensor], *args: Any) -> Tensor:
        """Record `function` whole, not the operations inside it."""
        self.paused = True
        try:
            result = function(*args)
        finally:
            self.paused = False
        self.record(function, args, {}, result)
        return result


class _PythonLevel(TorchFunctionMode):
    """Catches what goes round the dispatcher, and keeps common idioms from reading the host."""

    def __init__(self, recorder: _Recorder, numbers: list[Tensor]) -> None:
        super().__init__()
        self.recorder = recorder
        self.copies: list[Tensor] = []  # They stand for views, so a write would be lost.
        self.numbers = {id(number): number for number in numbers}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in _READS:
            self.recorder.record(HOST_READ, args[:1], {}, True)
        elif name == "__getitem__":
            return self._index(*args)
        elif name in ("tensor", "as_tensor", "new_tensor") and args:
            data, dtype = args[name == "new_tensor"], kwargs.get("dtype")
            dtype = dtype or (args[0].dtype if name == "new_tensor" else None)
            if flatten(data) and (not isinstance(data, Tensor) or id(data) in self.numbers):
                return self._assemble(data, dtype)
        elif not kwargs and (product := _as_matvec(name, args, self.recorder)) is not None:
            return product
        elif (name in _ARITHMETIC or name.startswith("__")) and self._only_numbers(args):
            return self.as_number(func, *args, **kwargs)
        return func(*args, **kwargs)

    def as_number(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        """Arithmetic on `step.t` is done as Python would do it, in double precision."""
        wide, name = widest_float(flatten(args)[0].device), func.__name__.strip("_")
        if name.removeprefix("r") in ("add", "sub", "neg"):
            args = map_nest(lambda x: x.long() if x.dtype == torch.bool else x, args)
        elif name == "rpow" or (name == "pow" and not (type(args[1]) is int and args[1] >= 0)):
            args = map_nest(lambda x: x.to(wide), args)
        with settings(wide, torch.get_default_device()):
            result = func(*args, **kwargs)
        if isinstance(result, Tensor):
            self.numbers[id(result)] = result
        return result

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

    def _only_numbers(self, args: Any) -> bool:
        tensors = flatten(args)
        return bool(tensors) and all(id(tensor) in self.numbers for tensor in tensors)

    def _assemble(self, data: Any, dtype: torch.dtype | None) -> Tensor:
        """`torch.tensor([[1, dt], [0, 1]])` by stacking, since it would copy `dt` on the host."""
        if dtype is None:
            typed = [x.dtype for x in flatten(data) if id(x) not in self.numbers]
            dtype = torch.get_default_dtype() if _has_real(data) else torch.int64
            dtype = torch.float64 if torch.float64 in typed else dtype
        device = flatten(data)[0].device

        def build(part: Any) -> Tensor:
            if isinstance(part, list | tuple):
                return torch.stack([build(item) for item in part])
            return torch.as_tensor(part, dtype=dtype, device=device).detach().reshape(()).clone()

        return build(data)


def _has_real(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return any(map(_has_real, data))
    return data.is_floating_point() if isinstance(data, Tensor) else isinstance(data, float)


def _dimensions_used(part: Any) -> int:
    """How many dimensions a part of an index takes, other than an ellipsis."""
    if isinstance(part, Tensor) and part.dtype == torch.bool:
        return part.dim()
    return int(part is not None and part is not Ellipsis and not isinstance(part, bool))


def _as_matvec(name: str, args: Any, recorder: _Recorder) -> Tensor | None:
    """A small matrix applied to many vectors, which fuses where a call to BLAS cannot."""

    def product(matrix: Tensor, vector: Tensor) -> Tensor | None:
        fits = matrix.shape[-1] == vector.shape[-1] and max(matrix.shape[-2:]) <= _SMALL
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


@contextmanager
def _numbers_as_tensors(python: _PythonLevel) -> Iterator[None]:
    """Keep `math.cos(1.2 * step.t)` in the graph, and notice `step.t in {2, 5}`.

    Neither reaches PyTorch. A tensor hashes by identity, so the second would just be false.
    """
    plain_hash = Tensor.__hash__

    def watched_hash(tensor: Tensor) -> int:
        if id(tensor) in python.numbers:
            python.recorder.record(HOST_READ, (tensor,), {}, True)
        return plain_hash(tensor)

    originals = {name: getattr(math, name) for name in _MATH}

    def widened(name: str) -> Callable[..., Any]:
        def function(x: Any, *rest: Any) -> Any:
            if rest or not isinstance(x, Tensor) or x.dim():
                return originals[name](x, *rest)
            wide = x.detach().to(widest_float(x.device))
            return python.as_number(getattr(torch, name), wide)

        return function

    try:
        Tensor.__hash__ = watched_hash  # type: ignore
        for name in _MATH:
            setattr(math, name, widened(name))
        yield
    finally:
        Tensor.__hash__ = plain_hash  # type: ignore
        for name, original in originals.items():
            setattr(math, name, original)
