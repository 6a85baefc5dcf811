"""A node of a graph, as a rule sees it."""

import math
from collections.abc import Callable, Container, Sequence
from functools import cache
from inspect import signature
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ..errors import Unsupported
from ..nests import map_nest
from ..trace.graph import Constant, Node, Value
from .checks import Check, FailureKind
from .cost_model import full_name
from .dtypes import as_stored, converter
from .scalarize import Follower, Make, OpResults, Shadow, needs_float64
from .terms import Operand, Term

_TENSORS = Value | Constant


class Operation:
    """A node, with shadows for its tensors.

    Args:
        follower: Where its sources go.
        node: The node.
        rank: Its place in the graph.
        shadow: Gives the shadow of each of its tensors.
        used: The numbers of the values that some node or output takes.

    Attributes:
        name: That of the operation, without the underscore of one that works in place.
        shape: That of the first result.
        dtype: Likewise.
    """

    def __init__(
        self,
        follower: Follower,
        node: Node,
        rank: int,
        shadow: Callable[[Value | Constant], Shadow],
        used: Container[int],
    ) -> None:
        self.follower = follower
        self.builder = follower.builder
        self.node = node
        self.rank = rank
        self.args: Sequence[Any] = map_nest(shadow, node.args, _TENSORS)
        self.kwargs: dict[str, Any] = map_nest(shadow, node.kwargs, _TENSORS)
        self.name = full_name(node.target).removesuffix("_")
        self.in_place = full_name(node.target).endswith("_")
        self.shape = node.shapes[0] if node.shapes else ()
        self.dtype = node.dtypes[0] if node.dtypes else torch.bool
        self._used = used

    @property
    def named(self) -> dict[str, Any]:
        """All the arguments that were given, by their names in the operation's schema."""
        schema = getattr(self.node.target, "_schema", None)
        formal = [argument.name for argument in schema.arguments] if schema else []
        return dict(zip(formal, self.args, strict=False)) | self.kwargs

    def target(self, *args: object, **kwargs: object) -> Tensor:
        """The operation itself, for one that only moves entries."""
        function: Any = self.node.target
        return function(*args, **kwargs)

    def options(self, function: Callable[..., object]) -> dict[str, object]:
        """The plain arguments that `function` has a name for."""
        wanted = _parameters(function)
        return {k: v for k, v in self.named.items() if k in wanted and not isinstance(v, Shadow)}

    def is_used(self, which: int) -> bool:
        """Whether the graph has a use for one of the results."""
        return self.node.results[which].number in self._used

    def rows(
        self,
        operands: Sequence[Tensor],
        shape: Sequence[int],
        width: int,
        make: Make,
        is_random: bool = False,
        can_fail: bool = False,
    ) -> Tensor:
        """A new source, `(*shape, width)`. Each of `operands` broadcasts to `(*shape, any)`."""
        table = np.empty((*shape, sum(x.shape[-1] for x in operands)), np.int64)
        start = 0
        for x in operands:
            table[..., start : start + x.shape[-1]] = x.numpy()
            start += x.shape[-1]
        table = np.ascontiguousarray(np.moveaxis(table, -1, 0))
        source = self._source(table, width, make, is_random, can_fail)
        return self.follower.made(source, (*shape, width))

    def each(
        self,
        operands: Sequence[Tensor],
        make: Callable[..., Operand],
        shape: Sequence[int] | None = None,
        is_random: bool = False,
        can_fail: bool = False,
    ) -> Tensor:
        """A new source, like the first result, whose entries are `make` of the operands' own."""
        shape = self.shape if shape is None else shape
        table = np.empty((len(operands), *shape), np.int64)
        for place, x in enumerate(operands):
            table[place] = x.numpy()
        source = self._source(table, 1, lambda *x: (make(*x),), is_random, can_fail)
        return self.follower.made(source, shape)

    def refused(self, which: int) -> Tensor:
        """A result that has no native form, which matters only if it is used."""

        def refuse() -> NoReturn:
            raise Unsupported(f"the model uses a by-product of {self.name}, such as its pivots")

        return self.each([], refuse, self.node.shapes[which])

    def cast(self, source: Shadow, dtype: torch.dtype) -> Tensor:
        """The entries of `source` in another dtype."""
        if source.dtype in (dtype, torch.bool):
            return source.ids
        return self.each([source.ids], converter(source.dtype, dtype), source.ids.shape)

    def finished(self, value: Operand, which: int = 0) -> Term:
        """A term or a number, in the width of one of the results."""
        dtype = self.node.dtypes[which]
        if not isinstance(value, Term):
            return self.builder.number(as_stored(value, dtype), needs_float64(dtype))
        return value if dtype == torch.bool else value.to(needs_float64(dtype))

    def fails(self, condition: Term, kind: FailureKind) -> None:
        """Have the program report any particle for which a condition holds."""
        self.follower.checks.append((self.rank, Check(self.node.method, condition, kind)))

    def _source(
        self, table: np.ndarray, width: int, make: Make, is_random: bool, can_fail: bool
    ) -> OpResults:
        shape = table.shape[1:]
        count = math.prod(shape)
        taken = np.zeros(count, bool) if is_random or can_fail else None
        operands = table.reshape(len(table), count)
        return OpResults(shape, width, operands, make, self.rank, is_random, can_fail, taken)


@cache
def _parameters(function: Callable[..., object]) -> list[str]:
    return list(signature(function).parameters)[1:]
