"""The rules for elementwise operations, draws, reductions and copies.

They apply the formulas of `elementwise`, `random` and `reductions`, with PyTorch's broadcasting and
type promotion.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ...errors import Unsupported
from ...trace.graph import Constant
from ...trace.raising_ops import can_fail
from ..checks import INVALID_DRAW
from ..cost_model import is_bisected
from ..dtypes import converter, is_integer, promoted, wrapped
from ..operation import Operation
from ..scalarize import IdTensor, needs_float64
from ..terms import Operand, Term
from . import integers
from .elementwise import FORMULAS, ON_BOOLEANS
from .random import DRAWS, IN_FLOAT64, VALID
from .reductions import REDUCTIONS, VECTOR_OPS, are_valid_weights, total

_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_ACCUMULATIONS = ("sum", "nansum", "prod", "cumsum", "cumprod")


def pointwise(op: Operation) -> list[Tensor]:
    """Lower one of `FORMULAS`, in the dtype that PyTorch computes it in."""
    tensors = [x for x in op.args if isinstance(x, IdTensor)]
    is_logical = op.name.startswith("logical")
    dtype = promoted(tensors) if op.in_place or op.name in _COMPARISONS else op.dtype
    formula = _formula(op, dtype)
    keeps_dtypes = is_logical or dtype == torch.bool  # As `isnan` does.
    casts = [converter(x.dtype, x.dtype if keeps_dtypes else dtype) for x in tensors]
    bind = _argument_binder(op, op.args, casts, needs_float64(dtype))
    finish = converter(torch.bool if is_logical or op.name in _COMPARISONS else dtype, op.dtype)

    def make(*terms: Term) -> Term:
        return finish(formula(*bind(terms), **op.kwargs))

    first = op.map_entries([x.ids for x in tensors], make, can_fail=can_fail(op.name, op.dtype))
    if op.name == "log_sigmoid_forward":  # It also returns a buffer for its derivative.
        return [first, op.map_entries([tensors[0].ids], lambda x: (-abs(casts[0](x))).exp())]
    return [first]


def _formula(op: Operation, dtype: torch.dtype) -> Callable[..., Term]:
    if dtype == torch.bool and op.name in ON_BOOLEANS:
        return ON_BOOLEANS[op.name]
    if is_integer(dtype) and op.name in integers.ON_INTEGERS:
        return partial(integers.ON_INTEGERS[op.name], op)
    if op.name not in FORMULAS:
        raise Unsupported(f"the model uses {op.name} on integers")
    return FORMULAS[op.name]


def _argument_binder(
    op: Operation, args: Sequence[object], casts: Sequence[Callable[[Term], Term]], is_f64: bool
) -> Callable[[Sequence[Term]], list[object]]:
    """Return a function that rebuilds `args` from a term for each tensor among them.

    Python numbers become terms too.
    """
    template = [op.builder.number(x, is_f64) if isinstance(x, int | float) else x for x in args]
    positions = [position for position, x in enumerate(args) if isinstance(x, IdTensor)]

    def bind(terms: Sequence[Term]) -> list[object]:
        given = template.copy()
        for i, position in enumerate(positions):
            given[position] = casts[i](terms[i])
        return given

    return bind


def draw(op: Operation) -> list[Tensor]:
    """Lower one of `DRAWS`."""
    name = op.name.removesuffix("_like")
    gives_shape = op.in_place or name != op.name or (name == "bernoulli" and len(op.args) > 1)
    args = op.args[1:] if gives_shape else op.args
    tensors = [x for x in args if isinstance(x, IdTensor)]
    dtype = torch.float64 if name in IN_FLOAT64 else op.dtype
    bind = _argument_binder(
        op, args, [converter(x.dtype, dtype) for x in tensors], needs_float64(dtype)
    )
    is_checked = name in VALID and not all(map(_is_checked_by_trace, tensors))

    def make(*terms: Term) -> Term:
        given = bind(terms)
        if is_checked and isinstance(valid := VALID[name](*given), Term):
            op.fail_if(~valid, INVALID_DRAW)
        return op.as_result(DRAWS[name](op.builder, needs_float64(op.dtype), *given))

    return [op.map_entries([x.ids for x in tensors], make, is_random=True, can_fail=is_checked)]


def _is_checked_by_trace(parameter: IdTensor) -> bool:
    """Return whether a parameter is a constant, which PyTorch checked in this run's trace."""
    return isinstance(parameter.constant, Constant)


def along_dims(op: Operation) -> list[Tensor]:
    """Lower one of `REDUCTIONS` or `VECTOR_OPS`."""
    reduces = op.name in REDUCTIONS
    function = REDUCTIONS[op.name] if reduces else VECTOR_OPS[op.name]
    options = op.options(function)
    source: IdTensor = op.args[0]
    ids = torch.atleast_1d(source.ids)
    dims = op.named.get("dim", None if reduces else -1)
    dims = [dims] if isinstance(dims, int) else dims or list(range(ids.dim()))
    ids = ids.movedim(dims, list(range(-len(dims), 0))).flatten(-len(dims))
    count = len(op.node.shapes)
    size = math.prod(op.shape) // math.prod(ids.shape[:-1])
    accumulates = op.name in _ACCUMULATIONS
    counts = source.dtype == torch.bool and op.dtype == torch.int64  # Float32 is exact for these.
    dtype = op.dtype if op.dtype.is_floating_point or (accumulates and not counts) else source.dtype
    cast = converter(source.dtype, dtype)

    def make(*terms: Term) -> list[Term]:
        given = [cast(x).to(needs_float64(dtype)) for x in terms]
        if op.name == "multinomial":
            op.fail_if(~are_valid_weights(given), INVALID_DRAW)
        results = function(given, **options)
        results = results[:count] if isinstance(results, tuple) else [results]
        lists = [[x] for x in results] if reduces else results
        found = [op.as_result(x, which) for which, values in enumerate(lists) for x in values]
        return _accumulated(op, given, found) if accumulates and not counts else found

    is_random = op.name in ("multinomial", "_sample_dirichlet")
    joined = op.map_rows(
        [ids], ids.shape[:-1], count * size, make, is_random, can_fail(op.name, dtype)
    )
    parts = joined.split(size, -1)
    return [(x if reduces else x.movedim(-1, dims[0])).reshape(op.shape) for x in parts]


def _accumulated(op: Operation, given: list[Term], found: list[Term]) -> list[Term]:
    """Bring sums or products into the range of their dtype, and check that integers are exact."""
    if op.dtype == torch.bool:
        return [x.ne(0) for x in found]
    if is_integer(op.dtype):
        for x in found if op.name.endswith("prod") else [total(abs(x) for x in given)]:
            integers.require_exact(op, x)
        return [wrapped(x, op.dtype) for x in found]
    return found


def layer_norm(op: Operation) -> list[Tensor]:
    """Lower `native_layer_norm`, which also returns the mean and 1 / the standard deviation."""
    x, event, weight, bias, eps = op.args
    size = math.prod(event)
    ids = x.ids.flatten(-len(event))

    def make(*terms: Term) -> list[Term]:
        given = [op.as_result(term) for term in terms]
        values = given[:size]
        scales: Sequence[Operand] = given[size:] if weight else [1] * size
        shifts: Sequence[Operand] = given[-size:] if bias else [0] * size
        mean = total(values) / size
        inverse = 1 / (REDUCTIONS["var"](values, 0) + eps).sqrt()
        normed = [(values[i] - mean) * inverse * scales[i] + shifts[i] for i in range(size)]
        return [*normed, mean, inverse]

    operands = [ids, *(part.ids.flatten() for part in (weight, bias) if part)]
    parts = op.map_rows(operands, ids.shape[:-1], size + 2, make).split([size, 1, 1], -1)
    return [part.reshape(shape) for part, shape in zip(parts, op.node.shapes, strict=True)]


def search(op: Operation) -> list[Tensor]:
    """Lower `bucketize` or `searchsorted`: find how many of the bounds each value is beyond.

    A long constant table is bisected in memory. Any other is compared entry by entry.
    """
    values, bounds = op.args if op.name == "bucketize" else op.args[::-1]
    if not isinstance(values, IdTensor):
        number = op.builder.number(values, True)
        dtype = torch.result_type(torch.empty(1, dtype=bounds.dtype), values)
        values = IdTensor(op.map_entries([], lambda: number.to(needs_float64(dtype))), dtype)
    right = op.kwargs.get("right") or op.kwargs.get("side") == "right"
    common = promoted([values, bounds])

    def is_beyond(x: Term, bound: Term) -> Term:
        return ~(x < bound) if right else ~(x <= bound)

    def make(x: Term, *limits: Term) -> list[Term]:
        return [op.as_result(total(is_beyond(x, bound) for bound in limits))]

    def bisect(x: Term, first: Term) -> Term:
        size = len(bounds.ids)
        count = op.builder.number(0, True)
        for power in reversed(range(size.bit_length())):
            tried = (count + 2**power).minimum(size)
            stored = op.look_up(first, (tried - 1) * bounds.ids.stride(0))
            bound = converter(bounds.dtype, common)(stored.to(needs_float64(bounds.dtype)))
            count = is_beyond(x, bound).where(tried, count)
        return op.as_result(count)

    if is_bisected(bounds.constant):
        return [op.map_entries([op.cast(values, common), bounds.ids[0]], bisect)]
    table = op.cast(bounds, common)
    table = table[..., None, :] if table.dim() > 1 else table
    return [op.map_rows([op.cast(values, common)[..., None], table], op.shape, 1, make)[..., 0]]


def copy(op: Operation) -> list[Tensor]:
    """Lower a copy, a cast or a fill."""
    source = op.args[1 if op.name in ("copy", "fill") else 0]
    if not isinstance(source, IdTensor):
        return [op.map_entries([], lambda: op.as_result(source))]
    return [op.cast(source, op.dtype).expand(op.shape).clone()]


def pad(op: Operation) -> list[Tensor]:
    """Lower padding with one value."""
    filler = op.map_entries([], lambda: op.as_result(op.named.get("value", 0)), ())
    zero = torch.ops.aten.constant_pad_nd(op.args[0].ids - filler, op.args[1])
    return [zero + filler]
