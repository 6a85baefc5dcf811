"""Records the passes of one loop: their PyTorch calls, their arithmetic and their sites.

Each result is a `Node`. A tensor from before the loop is a leaf, and so is whatever is computed
from leaves alone, which is the same in every pass.
"""

import copy
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from types import FrameType
from typing import Any

import numpy as np
import torch
from torch import Size, Tensor

from ...compiler.torch_compat import is_in_custom_function
from ...compiler.trace.symbolic_numbers import TracedNumber
from ...compiler.trace.time_expressions import TimeOperation, TimeValue
from ...distributions.recording import is_draw
from ...tensors.pytree import find_instances
from .batching import Operation, set_item
from .errors import refusal
from .nodes import MAX_REACH, Node, Opaque, Pass, Statement, shape_of, without_digits
from .templates import fill, split

_IN_PLACE_OPERATORS = {"__iand__", "__ior__", "__ixor__", "__ipow__", "__ifloordiv__", "__imod__"}


class Recording:
    """The record of one loop in one run of a program.

    Args:
        frame: The frame of the function that is running.
        batch: The shape of the plates around the loop.
        is_learnt: Tells whether a tensor from before the loop is learnt.

    Attributes:
        has_started: Whether the `for` statement has been reached. One pass may come before it.
        length: The number of passes of the whole loop.
        is_wrapped: Whether `pyro.markov` is inside another iterator, such as `zip`.
        series: The items, as one sequence for each of their parts.
        has_ended: Whether the loop is over.
        is_read_later: Whether Python has read one of the loop's numbers since then.
    """

    def __init__(self, frame: FrameType, batch: Size, is_learnt: Callable[[Tensor], bool]) -> None:
        self.frame = frame
        self.file = frame.f_code.co_filename
        self.length = 0
        self.batch = batch
        self.device = torch.get_default_device()
        self.series: list[Any] = []
        self.leaves: list[Node] = []
        self.passes: list[Pass] = []
        self.nodes: dict[int, tuple[Tensor, Node]] = {}
        self.has_started = self.has_ended = self.is_wrapped = self.is_read_later = False
        self._item: Any = None
        self._is_learnt = is_learnt
        self._has_grad = torch.is_grad_enabled()
        self._numbers: list[Node] = []
        self._arrays: list[np.ndarray] = []
        self._invariants: dict[Hashable, Node] = {}

    def start(self, frame: FrameType, items: Any, is_wrapped: bool) -> None:
        """Note the `for` statement: its frame, and a range, a tensor or a list of its items."""
        self.frame, self.file = frame, frame.f_code.co_filename
        self.has_started, self.is_wrapped = True, is_wrapped
        self.length = len(self.passes) + len(items)
        if isinstance(items, Tensor):
            self._is_learnt(items)  # This raises for the states of an earlier loop.
        if self.passes and isinstance(items, range):  # An earlier pass gets an item that is unused.
            items = range(items.start - items.step, items.stop, items.step)
        elif self.passes:
            items = (
                torch.cat([items[:1], items]) if isinstance(items, Tensor) else items[:1] + items
            )
        self._item = self._transpose(items)

    def key(self) -> Hashable:
        """Return a key that is equal for two recordings if they differ only in their values."""
        return self.batch, self.is_wrapped, tuple(tuple(one.log) for one in self.passes)

    def first_passes(self, count: int) -> "Recording":
        """Return the recording as it was after `count` passes."""
        head = copy.copy(self)
        head.passes = self.passes[:count]
        return head

    def where(self, line: int | None = None) -> str:
        """Return the text that names a line of the loop, by default the one that is running."""
        return f"line {line or self.frame.f_lineno} of {self.file}"

    def begin_pass(self) -> object:
        """Start a pass, and return the loop's item for it, with stand-ins for its numbers."""
        self.passes.append(Pass([], [], [], []))
        return self._follow_item(self._item) if self.has_started else None

    def call(self, function: Callable[..., Any], name: str, args: Any, kwargs: Any) -> object:
        """Make a call of PyTorch's, and record it."""
        if name == "broadcast_tensors":
            return self._broadcast(args)
        given: list[Any] = []
        template = split((args, kwargs), given)
        fields = [self.field(x) for x in given]
        if any(type(x) is TracedNumber for x in given):
            plain = (x.value if type(x) is TracedNumber else x for x in given)
            args, kwargs = fill(template, plain)
        writes = name == "__setitem__" or _is_in_place(name) or kwargs.get("inplace")
        if writes:
            fields[0].value = fields[0].value.clone()
        result = function(*args, **kwargs)
        if writes:
            function = _out_of_place(function, name)
            if "inplace" in kwargs:
                template = split((args, kwargs | {"inplace": False}), [])
        outputs = [args[0]] if writes else find_instances(result)
        nodes = [x for x in fields if type(x) is Node]
        if not outputs:
            for node in nodes:
                self._read(node)
            return result
        is_random = is_draw(name, kwargs) and kwargs.get("p") != 0
        is_invariant = not is_random and all(x.step is None for x in nodes)
        is_detached = self._has_grad and not torch.is_grad_enabled()
        if is_detached and is_in_custom_function():
            raise refusal(
                f"{self.where()} calls a torch.autograd.Function, whose gradient is hidden"
            )
        shapes = tuple(shape_of(x) for x in fields)
        for position, x in enumerate(outputs):
            if not writes and id(x) in self.nodes:
                continue  # The call returned its argument.
            operation = Operation(
                function, template, shapes, position, x.shape, x.dtype, is_detached
            )
            if is_invariant:
                key = operation, self._references(fields)
                self.add_leaf(x, any(node.is_learnt for node in nodes), key)
            else:
                self.add(x, None if is_random else operation, fields)
        return result

    def field(self, x: Any) -> Any:
        """Return the node of a tensor or of a stand-in, and a plain number as it is."""
        if type(x) is TracedNumber:
            if x.recorder is not self or not isinstance(x.origin, TimeValue):
                return x.real  # This tells its own recorder that it was read.
            return self._numbers[x.origin.position]
        if type(x) is np.ndarray:
            self._arrays.append(x)  # This keeps its id from being reused.
            return self.add_leaf(torch.as_tensor(x.copy(), device=self.device), False, id(x))
        if not isinstance(x, Tensor):
            return x
        if (found := self.nodes.get(id(x))) is not None:
            return found[1]
        return self.add_leaf(x, self._is_learnt(x))

    def add_leaf(self, x: Tensor, is_learnt: bool, key: Hashable = None) -> Node:
        """Record a tensor as a leaf. Those with one `key` are one leaf."""
        if (node := self._invariants.get(key)) is None:
            node = Node(x, None, len(self.leaves), is_learnt=is_learnt)
            self.leaves.append(node)
            self.passes[-1].log.append((node.index, x.dim(), x.dtype, x.device, is_learnt))
            if key is not None:
                self._invariants[key] = node
        self.nodes[id(x)] = x, node
        return node

    def add(self, value: Any, source: Operation | int | None, fields: Sequence[Any] = ()) -> Node:
        """Record a value that this pass made."""
        step, current = len(self.passes) - 1, self.passes[-1]
        node = Node(value, step, len(current.nodes), source, fields, source is None)
        node.place = self.frame.f_lineno, self.frame.f_lasti
        if type(source) is int and isinstance(value, Tensor):
            node.is_learnt = self._is_learnt(value)
        for field in fields:
            if type(field) is Node:
                node.is_random |= field.is_random
                node.is_learnt |= field.is_learnt
                if field.step is not None:
                    reach = min(field.reach + step - field.step, MAX_REACH + 1)
                    node.reach = max(node.reach, reach)
        if isinstance(value, Tensor):
            self.nodes[id(value)] = value, node
        current.nodes.append(node)
        if node.is_data and isinstance(source, Operation):
            source = source._replace(shapes=())  # The data may have any length.
        kind = _type_of(value), node.is_random, node.is_formula, node.is_data
        current.log.append((source, shape_of(node), kind, self._references(fields)))
        return node

    def add_statement(self, statement: Statement) -> None:
        """Record a site of this pass."""
        name, kind, template, fields, _, batch, event, value, mask, scale, counted = statement
        used = [*fields, value, mask, scale, *(counted or ())]
        entry = without_digits(name), kind, template, batch, event, tuple(map(shape_of, used))
        self.passes[-1].statements.append(statement)
        self.passes[-1].log.append((*entry, self._references(used)))

    def record_time_operation(self, line: TimeOperation) -> TimeValue:
        """See `NumberRecorder`."""
        fields = [self._numbers[x.position] if type(x) is TimeValue else x for x in line.operands]
        value = line.function(*(x.value if type(x) is Node else x for x in fields))
        operation = Operation(line.function, None, (), 0, Size(), None, False)
        self._numbers.append(self.add(value, operation, fields))
        return TimeValue(len(self._numbers) - 1)

    def add_time_input(self, entry: TimeValue, value: Any, dtype: torch.dtype | None) -> Tensor:
        """See `NumberRecorder`."""
        number = TracedNumber(value, entry, self)
        return self.call(torch.as_tensor, "as_tensor", (number,), {"dtype": dtype})  # type: ignore[return-value]

    def note_read(self, origin: Any) -> None:
        """See `NumberRecorder`."""
        if self.has_ended:
            self.is_read_later = True
        else:
            self._read(self._numbers[origin.position])

    def _read(self, node: Node) -> None:
        if node.is_random:
            raise refusal(
                f"at {self.where()}, Python reads a value that was drawn in the loop (by an `if`, "
                ".item(), an index into a list, or NumPy). Use torch.where and tensors"
            )
        if node.step is not None:
            self.passes[-1].reads.append((node, self.frame.f_lineno))
            self.passes[-1].log.append(self._references([node]))

    def _references(self, fields: Sequence[Any]) -> Hashable:
        """Describe fields in a way that does not depend on which pass this is."""
        step = len(self.passes) - 1
        return tuple(
            (x.step if x.step is None else step - x.step, x.index) if type(x) is Node else repr(x)
            for x in fields
        )

    def _broadcast(self, args: Sequence[Any]) -> tuple[Tensor, ...]:
        """Record `broadcast_tensors` as separate calls, since no result depends on the others."""
        like = next((x.dtype for x in args if isinstance(x, Tensor)), torch.get_default_dtype())
        tensors = [x.as_tensor(like) if type(x) is TracedNumber else x for x in args]
        if len({x.shape for x in tensors}) == 1:
            return tuple(tensors)
        shape = torch.broadcast_tensors(*tensors)[0].shape
        return tuple(
            x if x.shape == shape else self.call(Tensor.expand, "expand", (x, shape), {})  # type: ignore[misc]
            for x in tensors
        )

    def _transpose(self, items: Any) -> Any:
        """Fill in `series`, and return an item that has the position of each part in its place."""
        kinds: set[type] = {Tensor} if isinstance(items, Tensor) else {int}
        if not isinstance(items, Tensor | range):
            kinds = set(map(type, items))
        if kinds == {tuple} and len(set(map(len, items))) == 1:
            return tuple(self._transpose(part) for part in zip(*items, strict=True))
        self.series.append(items)
        return [len(self.series) - 1, kinds in ({int}, {float}, {Tensor})]

    def _follow_item(self, item: Any) -> object:
        if type(item) is tuple:
            return tuple(map(self._follow_item, item))
        position, is_followed = item
        value = self.series[position][len(self.passes) - 1]
        if not is_followed:  # Python may do anything with it, unseen.
            self._read(self.add(Opaque(value), position))
            return value
        node = self.add(value, position)
        if isinstance(value, Tensor):
            return value
        self._numbers.append(node)
        return TracedNumber(value, TimeValue(len(self._numbers) - 1), self)


def _type_of(value: object) -> object:
    return value.dtype if isinstance(value, Tensor) else type(value)


def _is_in_place(name: str) -> bool:
    return name in _IN_PLACE_OPERATORS or (name.endswith("_") and not name.endswith("__"))


@cache
def _out_of_place(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    """Return the function that computes what an in-place one writes."""
    if name == "__setitem__":
        return set_item
    if not _is_in_place(name):
        return function
    twin = getattr(Tensor, name.replace("__i", "__") if name.endswith("__") else name[:-1], None)
    return twin or (lambda x, *args, **kwargs: function(x.clone(), *args, **kwargs))
