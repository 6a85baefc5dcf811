"""Rewrites calls of PyTorch's Python functions during a trace.

Some calls bypass the dispatcher, such as `.numpy()`, and must be noticed here. Others would read a
value on the host, such as `A[step.t]`, and are replaced by equivalent tensor operations.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter
from torch.overrides import TorchFunctionMode

from ...tensors.linalg import matvec
from ...tensors.pytree import find_instances, map_instances
from .recorder import Recorder
from .symbolic_numbers import TracedNumber

_HOST_READS = {"numpy", "tolist", "__array__", "data_ptr", "__dlpack__", "__repr__"}
_INTERCEPTED = {*_HOST_READS, "__getitem__", "one_hot", "einsum", "linear", "matmul", "__matmul__"}
_PLAIN_TYPES = frozenset({Tensor, Parameter, int, float, torch.Size, torch.dtype})
_INDEX_DTYPES = (torch.int64, torch.int32)
_SMALL_MATRIX = 8


class FunctionRewriter(TorchFunctionMode):
    """Intercepts the model's calls of PyTorch's Python functions, and rewrites some.

    Attributes:
        copies: Copies that were returned in place of views, so that a write to one would be lost.
    """

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder
        self.copies: list[Tensor] = []

    def __torch_function__(
        self, func: Callable[..., Any], types: object, args: Any = (), kwargs: Any = None
    ) -> object:
        name = getattr(func, "__name__", "")
        if name == "__get__":
            return func(*args)
        if name not in _INTERCEPTED and not kwargs and _PLAIN_TYPES.issuperset(map(type, args)):
            return func(*args)
        replaced = self._rewrite(func, name, args, kwargs or {})
        return func(*args, **(kwargs or {})) if replaced is NotImplemented else replaced

    def _rewrite(self, func: Callable[..., Tensor], name: str, args: Any, kwargs: Any) -> object:
        """Return the result of the rewritten call, or `NotImplemented` if it needs no rewrite."""
        if name in _HOST_READS:
            self.recorder.note_read(args[0])
        elif name == "__getitem__":
            return _indexed(
                args[0], map_instances(TracedNumber.as_tensor, args[1], TracedNumber), self.copies
            )
        elif name in ("tensor", "as_tensor", "new_tensor") and args:
            data = args[name == "new_tensor"]
            dtype = kwargs.get("dtype") or (args[0].dtype if name == "new_tensor" else None)
            if not isinstance(data, Tensor) and find_instances(data, Tensor | TracedNumber):
                return self._stack_literal(data, dtype)
        elif find_instances((args, kwargs), TracedNumber):
            return _with_numbers(func, name, args, kwargs)
        elif name == "one_hot" and (classes := [*args[1:], *kwargs.values(), 0][0]) > 0:
            # PyTorch's `one_hot` reads the labels to check them. Indexing checks them too, once
            # negative labels are moved out of range.
            table = torch.eye(classes, dtype=torch.int64, device=self.recorder.device)
            return _indexed(table, args[0].where(args[0] >= 0, classes), self.copies)
        elif not kwargs and (product := _as_matvec(name, args, self.recorder)) is not None:
            return product
        return NotImplemented

    def _stack_literal(self, data: object, dtype: torch.dtype | None) -> Tensor:
        """Build `torch.tensor([[1, dt], [0, 1]])` by stacking, as PyTorch would read `dt`."""
        recorder = self.recorder
        if dtype is None:
            plain = map_instances(lambda x: x.value, data, TracedNumber)
            blank = map_instances(
                lambda x: recorder.unrecorded(torch.zeros, (), dtype=x.dtype), plain
            )
            dtype = recorder.unrecorded(torch.tensor, blank).dtype

        def build(part: object) -> Tensor:
            if isinstance(part, list | tuple):
                return torch.stack([build(item) for item in part])
            part = part.as_tensor(dtype) if type(part) is TracedNumber else part
            single = torch.as_tensor(part, dtype=dtype, device=recorder.device)
            return single.detach().reshape(()).clone()

        return build(data)


def _with_numbers(func: Callable[..., Tensor], name: str, args: Any, kwargs: Any) -> Tensor:
    """Call `func` with each symbolic number as a tensor, in the dtype that PyTorch would use."""
    if name in ("full", "full_like", "new_full") and type(args[-1]) is TracedNumber:
        filled = func(*args[:-1], type(args[-1].value)(0), **kwargs)
        return filled + args[-1].as_tensor(filled.dtype)
    mask = 0 if func is torch.where else 1
    if name == "where" and type(args[mask]) is TracedNumber:
        args = (*args[:mask], args[mask].as_tensor(torch.bool), *args[mask + 1 :])
    other_tensors = [
        x for x in find_instances((args, kwargs)) if name != "where" or x.dtype != torch.bool
    ]

    def converted(number: TracedNumber) -> Tensor:
        if name == "broadcast_tensors":  # The parameters of a distribution.
            return number.as_tensor(
                other_tensors[0].dtype if other_tensors else torch.get_default_dtype()
            )
        if not other_tensors:
            return number.as_tensor()
        return number.as_tensor(torch.result_type(other_tensors[0], number.value))  # type: ignore[arg-type]

    if name == "__setitem__":
        args = (args[0], map_instances(TracedNumber.as_tensor, args[1], TracedNumber), args[2])
    args, kwargs = map_instances(converted, (args, kwargs), TracedNumber)
    return func(*args, **kwargs)


def _indexed(tensor: Tensor, index: Any, copies: list[Tensor]) -> Tensor:
    """Compute `A[step.t]` as a gather, since PyTorch reads a zero-dimensional index on the host."""
    parts = list(index) if isinstance(index, tuple) else [index]
    dim = 0
    for position, part in enumerate(parts):
        if isinstance(part, Tensor) and not part.dim() and part.dtype in _INDEX_DTYPES:
            if tensor.is_cpu:  # Eagerly, a table on the host can give a device its scalars.
                tensor = tensor.to(part.device)
            tensor = tensor[(slice(None),) * dim + (part[None],)]
            copies.append(tensor)
            parts[position] = 0
            index = tuple(parts)
        if part is Ellipsis:
            dim += tensor.dim() - sum(map(_dimensions_used, parts))
        dim += _dimensions_used(part)
    return tensor[index]


def _dimensions_used(part: object) -> int:
    """Return how many dimensions a part of an index consumes. An ellipsis counts as none."""
    if isinstance(part, Tensor) and part.dtype == torch.bool:
        return part.dim()
    return int(part is not None and part is not Ellipsis and not isinstance(part, bool))


def _as_matvec(name: str, args: Any, recorder: Recorder) -> Tensor | None:
    """Record a small matrix times many vectors as `matvec`, or return None for any other call.

    A `matvec` can be fused with other operations, and a call to BLAS cannot.
    """

    def product(matrix: Tensor, vector: Tensor) -> Tensor | None:
        fits = matrix.shape[-1] == vector.shape[-1] and max(matrix.shape[-2:]) <= _SMALL_MATRIX
        if torch.is_grad_enabled() and not recorder.is_for_gradients:
            return None  # Its backward pass will be traced too, and needs all that it saves.
        if not fits or matrix.dtype != vector.dtype or matrix.dim() > vector.dim() + 1:
            return None
        return recorder.record_as_one(matvec, matrix, vector)

    if name == "einsum" and args[0] == "...ij,...j->...i" and len(args) == 3:
        return product(*args[1:])
    if name == "linear" and args[1].dim() == 2:
        result = product(args[1], args[0])
        return result if result is None or len(args) < 3 or args[2] is None else result + args[2]
    if name not in ("matmul", "__matmul__") or len(find_instances(args)) != 2 or args[0].dim() < 2:
        return None
    left, right = args
    if right.dim() == 1:
        return None if (result := product(right[None], left)) is None else result[..., 0]
    if right.dim() == 2:
        return product(right.mT, left)
    if right.dim() > 2 and right.shape[-1] == 1:
        return None if (result := product(left, right[..., 0])) is None else result[..., None]
    return None
