"""A node of a graph, with the helpers that a rule needs to lower it."""

import math
from collections.abc import Callable, Container, Sequence
from functools import cache
from inspect import signature
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ...core.accumulator import InvalidOperation
from ...tensors.pytree import map_instances
from ..errors import Unsupported
from ..trace.graph import Constant, Node, Value
from .checks import FailureKind
from .cost_model import full_name
from .dtypes import as_stored, converter
from .scalarize import IdTensor, MixesParticles, OpResults, RowFunction, Scalarizer, needs_float64
from .segments import CONSTANTS
from .terms import Operand, Term

_TENSORS = Value | Constant


class Operation:
    """A node whose tensor arguments are replaced by `IdTensor`s.

    Args:
        scalarizer: The scalarizer that its results are added to.
        node: The node.
        rank: The node's position in the graph.
        ids_of: Returns the `IdTensor` of each of the node's tensors.
        used: The numbers of the values that some node or output uses.

    Attributes:
        name: The operation's name, without the trailing underscore of an in-place one.
        shape: The shape of the first result.
        dtype: The dtype of the first result.
    """

    def __init__(
        self,
        scalarizer: Scalarizer,
        node: Node,
        rank: int,
        ids_of: Callable[[Value | Constant], IdTensor],
        used: Container[int],
    ) -> None:
        self.scalarizer = scalarizer
        self.builder = scalarizer.builder
        self.node = node
        self.rank = rank
        self.args: Sequence[Any] = map_instances(ids_of, node.args, _TENSORS)
        self.kwargs: dict[str, Any] = map_instances(ids_of, node.kwargs, _TENSORS)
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
        """Call the PyTorch operation. On an `IdTensor`'s ids, it shows where entries move."""
        function: Any = self.node.target
        return function(*args, **kwargs)

    def options(self, function: Callable[..., object]) -> dict[str, object]:
        """Return the arguments that are not tensors and that `function` has a parameter for."""
        wanted = _parameters(function)
        return {k: v for k, v in self.named.items() if k in wanted and not isinstance(v, IdTensor)}

    def is_used(self, which: int) -> bool:
        """Return whether the graph uses result number `which`."""
        return self.node.results[which].number in self._used

    def map_rows(
        self,
        operands: Sequence[Tensor],
        shape: Sequence[int],
        width: int,
        make: RowFunction,
        is_random: bool = False,
        can_fail: bool = False,
    ) -> Tensor:
        """Define a result row by row, and return its ids, `(*shape, width)`.

        Args:
            operands: Ids, each of which broadcasts to `(*shape, n)` for an `n` of its own.
            shape: The shape in which the rows lie.
            width: The number of entries in a row of the result.
            make: Maps the terms of the operands' rows, concatenated, to those of the result's row.
            is_random: Whether `make` draws, so that a row may serve only one particle.
            can_fail: Whether `make` adds checks, so that unused rows must be made too.
        """
        table = np.empty((*shape, sum(x.shape[-1] for x in operands)), np.int64)
        start = 0
        for x in operands:
            table[..., start : start + x.shape[-1]] = x.numpy()
            start += x.shape[-1]
        table = np.ascontiguousarray(np.moveaxis(table, -1, 0))
        source = self._results(table, width, make, is_random, can_fail)
        return self.scalarizer.add_results(source, (*shape, width))

    def map_entries(
        self,
        operands: Sequence[Tensor],
        make: Callable[..., Operand],
        shape: Sequence[int] | None = None,
        is_random: bool = False,
        can_fail: bool = False,
    ) -> Tensor:
        """Define a result entry by entry, as `make` of the operands' entries, and return its ids.

        By default it has the shape of the node's first result. See `map_rows` for the flags.
        """
        shape = self.shape if shape is None else shape
        table = np.empty((len(operands), *shape), np.int64)
        for position, x in enumerate(operands):
            table[position] = x.numpy()
        source = self._results(table, 1, lambda *x: (make(*x),), is_random, can_fail)
        return self.scalarizer.add_results(source, shape)

    def unsupported_result(self, which: int) -> Tensor:
        """Return the ids of a result that cannot be lowered. Using it raises `Unsupported`."""

        def refuse() -> NoReturn:
            raise Unsupported(f"the model uses a by-product of {self.name}, such as its pivots")

        return self.map_entries([], refuse, self.node.shapes[which])

    def cast(self, source: IdTensor, dtype: torch.dtype) -> Tensor:
        """Return the ids of `source` cast to another dtype."""
        if source.dtype in (dtype, torch.bool):
            return source.ids
        return self.map_entries([source.ids], converter(source.dtype, dtype), source.ids.shape)

    def as_result(self, value: Operand, which: int = 0) -> Term:
        """Return a term or a number as a term in the type of result number `which`."""
        dtype = self.node.dtypes[which]
        if not isinstance(value, Term):
            return self.builder.number(as_stored(value, dtype), needs_float64(dtype))
        return value if dtype == torch.bool else value.to(needs_float64(dtype))

    def look_up(self, first: Term, offset: Term) -> Term:
        """Return the entry of a constant table that lies `offset` entries after its `first`."""
        column = first.detail[1]
        if self.scalarizer.fetched[column].differs_between_particles():
            raise MixesParticles
        return self.builder.make("lookup", True, offset, detail=(CONSTANTS, column))

    def fail_if(self, condition: Term, kind: FailureKind) -> None:
        """Make the program report a failure for any particle on which `condition` holds."""
        check = InvalidOperation(self.node.method, *kind), condition
        self.scalarizer.checks.append((self.rank, check))

    def _results(
        self, table: np.ndarray, width: int, make: RowFunction, is_random: bool, can_fail: bool
    ) -> OpResults:
        shape = table.shape[1:]
        count = math.prod(shape)
        taken = np.zeros(count, bool) if is_random or can_fail else None
        operands = table.reshape(len(table), count)
        return OpResults(shape, width, operands, make, self.rank, is_random, can_fail, taken)


@cache
def _parameters(function: Callable[..., object]) -> list[str]:
    return list(signature(function).parameters)[1:]
