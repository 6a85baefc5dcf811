"""Computes, for all the steps at once, the values of a loop that change from step to step.

The last recorded pass stands for all the later steps. That is right if each of those would take
the same branches, which `differing_line` tells. The pass before the last must have taken them too,
because a branch may set a Python variable that only the next pass uses.
"""

from collections.abc import Sequence
from itertools import repeat
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Size, Tensor

from .batching import apply, expanded
from .nodes import Node, Opaque
from .recording import Recording

UNFOLLOWED = (RuntimeError, IndexError, TypeError, ValueError, ArithmeticError)
"""What a formula may raise when it is computed for many steps."""


class Address(NamedTuple):
    """Where a node is in a recording, and in any other with the same key."""

    step: int | None
    position: int

    def find(self, recording: Recording) -> Node:
        """Return the node."""
        nodes = recording.leaves if self.step is None else recording.passes[self.step].nodes
        return nodes[self.position]


class Column(NamedTuple):
    """A tensor with a row for each step.

    Attributes:
        rows: For each recorded pass, where its row is, or the number that fills it.
        shape: The shape to which each row is broadcast.
        dtype: The dtype.
    """

    rows: tuple[Address | float, ...]
    shape: Size
    dtype: torch.dtype

    def later_row(self) -> tuple[int, int] | None:
        """Return the index of the later steps' node and its lag, or None if the row is constant."""
        last = self.rows[-1]
        if not isinstance(last, Address) or last.step is None:
            return None
        return last.position, len(self.rows) - 1 - last.step


class Formulas:
    """Computes the nodes of a recording's last pass at other steps."""

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self._head = len(recording.passes)
        self._known: dict[tuple[int, int, int], Any] = {}

    def column(self, column: Column, device: torch.device) -> Tensor:
        """Return all the rows of a column."""
        recording, dtype, count = self.recording, column.dtype, self.recording.length - self._head
        values = [x.find(recording).value if isinstance(x, Address) else x for x in column.rows]
        rows = [expanded(as_tensor(x, dtype, device), Size(), column.shape) for x in values]
        if not count:
            return torch.stack(rows)
        if (later := column.later_row()) is None:
            rest = rows[-1].expand(count, *column.shape)
        else:
            rest = as_tensor(self.rows(later[0], *self._later_steps(later[1])), dtype, device)
        return torch.cat([torch.stack(rows), expanded(rest, Size([count]), column.shape)])

    def differing_line(self) -> int | None:
        """Return a line at which a later step may branch otherwise than the last pass, or None."""
        before, last = self.recording.passes[-2:]
        for (earlier, _), (node, line) in zip(before.reads, last.reads, strict=True):
            try:
                if not (_all_equal([earlier.value], node.value) and self._is_constant(node)):
                    return line
            except UNFOLLOWED:
                return line
        return None

    def rows(self, index: int, start: int, stop: int) -> Any:
        """Return a node for a range of steps: a tensor with the steps first, or a list."""
        if (key := (index, start, stop)) not in self._known:
            self._known[key] = self._compute(index, start, stop)
        return self._known[key]

    def _compute(self, index: int, start: int, stop: int) -> Any:
        passes, last = self.recording.passes, self._head - 1
        node = passes[last].nodes[index]
        if start < last:  # An early pass may have computed it in another way.
            early = [one.nodes[index].value for one in passes[start : min(stop, last)]]
            if not isinstance(node.value, Tensor):
                return [*early, *(self.rows(index, last, stop) if stop > last else ())]
            rest = [self.rows(index, last, stop)] if stop > last else []
            return torch.cat([torch.stack(early), *rest])
        if isinstance(node.source, int):
            items = self.recording.series[node.source][start:stop]
            is_rows = isinstance(node.value, Tensor) and not isinstance(items, Tensor)
            return torch.stack(items) if is_rows else items
        assert node.source is not None

        def field(x: Any) -> Any:
            if type(x) is not Node or x.step is None:
                return x.value if type(x) is Node else x
            return self.rows(x.index, start - (last - x.step), stop - (last - x.step))

        fields = [*map(field, node.fields)]
        if node.source.dtype is None:
            lists = (x if isinstance(x, Sequence) else repeat(x) for x in fields)
            return [*map(node.source.function, *lists)]
        for i, x in enumerate(fields):
            if isinstance(x, Sequence):  # A number for each step.
                dtype = number_dtype(node.fields[i].value, node.source.dtype)
                fields[i] = as_tensor(x, dtype, node.value.device)
        return apply(node.source, fields)

    def _later_steps(self, lag: int) -> tuple[int, int]:
        return self._head - lag, self.recording.length - lag

    def _is_constant(self, node: Node) -> bool:
        assert node.step is not None
        if not node.is_formula:
            return False
        rows = self.rows(node.index, *self._later_steps(self._head - 1 - node.step))
        return _all_equal(rows, node.value)


def _all_equal(rows: Any, value: object) -> bool:
    """Return whether each row of a tensor, or each item of a sequence, equals a node's value."""
    if isinstance(value, Tensor):
        rows = rows if isinstance(rows, Tensor) else torch.stack(rows)
        return bool((rows == value).all())
    if isinstance(value, Opaque):
        return all((x.value if isinstance(x, Opaque) else x) is value.value for x in rows)
    return bool(rows.count(value) == len(rows))


def as_tensor(x: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return a tensor, a number or a sequence of numbers as a tensor of this dtype."""
    if isinstance(x, range):
        x = torch.arange(x.start, x.stop, x.step, device=device)
    if isinstance(x, Tensor):
        return x if x.dtype == dtype else x.to(dtype)
    return torch.tensor(x, dtype=dtype, device=device)


def number_dtype(number: object, result: torch.dtype | None) -> torch.dtype:
    """Return the dtype for a tensor that stands for a number, in a call with this result."""
    if isinstance(number, bool | np.bool_):
        return torch.bool
    if isinstance(number, Integral):
        return torch.int64
    is_real = result is not None and result.is_floating_point
    return result if result and is_real else torch.get_default_dtype()
