"""Runs the step of a loop past its end, and feeds the simulated observations back."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import pairwise
from typing import Any

import torch
from torch import Size, Tensor

from ...tensors.pytree import iter_tensors
from .batching import Operation, apply, expanded, leading
from .columns import Address, Column, as_tensor
from .nodes import Node
from .series import LoopData
from .step import Call, Load, Method, Result, Sample, Site, draw_site

_MAX_LAG = 64


class Future:
    """Simulates the steps after the data.

    The inputs of such a step are computed as those of the last pass were. A value that is computed
    as an earlier step's observation was, such as `data[t - 1]`, is taken from the simulation.
    """

    def __init__(self, data: LoopData) -> None:
        self.data = data
        self._last = len(data.recording.passes) - 1
        self._nodes = data.recording.passes[-1].nodes
        self._observed: dict[int, dict[str, Tensor]] = {}
        self._lags: dict[int, tuple[str, int] | None] = {}

    def steps(
        self, state: Mapping[str, Tensor], count: int
    ) -> Iterator[tuple[Mapping[str, Tensor], dict[str, Tensor]]]:
        """Yield the state and the observations of each of `count` further steps."""
        data, length = self.data, self.data.recording.length
        transition, likelihood = data.plan.methods[1:]
        lead = transition.leading_shape(state)
        values = {name: y[-1] for name, y in data.observations.items()}
        for t in range(length, length + count):
            values = self._observed[t] = dict(values)  # The last step's stand in until drawn.
            draws, previous = _Draws(lead + transition.batch, values), state
            while draws.has_changed:
                draws.has_changed = False
                parts = transition.run(data.parameters, _Row(self, transition, t), previous, draws)
                state = transition.broadcast(parts, lead)
                likelihood.run(data.parameters, _Row(self, likelihood, t), state, draws)
            for node, line in data.recording.passes[-1].reads:
                if not torch.as_tensor(self._field(node, t) == node.value).all():
                    where = data.recording.where(line)
                    raise ValueError(f"a forecast would take another branch at {where}")
            yield state, {name: values[name] for name in data.observations}

    def row(self, column: Column, t: int) -> Tensor:
        """Return a column's row for a later step, with any particle dimensions that it needs."""
        last = column.rows[-1]
        value = (
            self._field(last.find(self.data.recording), t) if isinstance(last, Address) else last
        )
        example = last.find(self.data.recording).value if isinstance(last, Address) else last
        value = as_tensor(value, column.dtype, self.data.device)
        return expanded(value, leading(value, torch.as_tensor(example).dim()), column.shape)

    def _field(self, x: Any, t: int) -> Any:
        if type(x) is not Node or x.step is None:
            return x.value if type(x) is Node else x
        try:
            return self._value(x.index, t - (self._last - x.step))
        except (IndexError, KeyError) as error:
            where = self.data.recording.where(x.place[0])
            raise ValueError(
                f"a forecast needs what the program reads at {where} for step {t} too. Pass it "
                "covariates that have rows for the steps to come."
            ) from error

    def _value(self, index: int, t: int) -> Any:
        node = self._nodes[index]
        if t < self.data.recording.length:
            return self.data.formulas.rows(index, t, t + 1)[0]
        if (found := self._as_observation(node)) is not None:
            name, step = found[0], t - found[1]
            is_past = step < self.data.recording.length
            y = self.data.observations[name][step] if is_past else self._observed[step][name]
            layout = self.data.plan.observations[name][1]
            y = layout.to_program(y).to(node.value.dtype)
            # The data lack the dimensions of some plates, and the draws have them.
            is_same = layout.shape.numel() == node.value.numel()
            if not is_same:
                raise ValueError(
                    f"a forecast cannot feed {name!r} back under a plate that it lacks"
                )
            return y.reshape(leading(y, len(layout.shape)) + node.value.shape)
        if isinstance(node.source, int):
            return _continued(self.data.recording.series[node.source], t)
        assert node.source is not None
        fields = [self._field(x, t) for x in node.fields]
        if node.source.dtype is None:
            return node.source.function(*fields)
        result = apply(node.source, fields)
        if result.numel() < node.value.numel():
            raise IndexError("a slice runs past the end")
        return result

    def _as_observation(self, node: Node) -> tuple[str, int] | None:
        """Return the site and the lag, if a node is that site's data at an earlier step."""
        if node.index not in self._lags:
            self._lags[node.index] = next(self._matches(node), None)
        return self._lags[node.index]

    def _matches(self, node: Node) -> Iterator[tuple[str, int]]:
        if not isinstance(node.value, Tensor):
            return
        t = self.data.recording.length + _MAX_LAG
        own = self._expression(node.index, t)
        for name, (column, _) in self.data.plan.observations.items():
            if (later := column.later_row()) is not None:
                for lag in range(_MAX_LAG):
                    if self._expression(later[0], t - lag - later[1]) == own:
                        yield name, lag

    def _expression(self, index: int, t: int) -> object:
        """Describe how a node is computed at a later step, whatever values the data have."""
        node = self._nodes[index]
        if not isinstance(node.value, Tensor):
            with suppress(IndexError):
                return self._value(index, t)
        if not isinstance(node.source, Operation):
            return node.source, t
        fields = [
            self._expression(x.index, t - (self._last - x.step))
            if type(x) is Node and x.step is not None
            else x
            for x in node.fields
        ]
        return node.source, fields


class _Draws:
    """Draws each site of a step, and again whenever its distribution has changed.

    The transition runs first, but may read the step's own observations, as an RNN's update does.
    So a step is repeated until nothing changes. Each site then has a draw given its parents.
    """

    def __init__(self, shape: Size, values: dict[str, Tensor]) -> None:
        self.has_changed = True
        self._shape = shape
        self._values = values
        self._parameters: dict[str, list[Tensor]] = {}

    def __call__(self, site: Site) -> Tensor | None:
        parameters, before = [*iter_tensors(site.distribution)], self._parameters.get(site.name)
        if before is None or not all(map(_are_equal, parameters, before)):
            self._parameters[site.name] = parameters
            self.has_changed = True
            if (value := draw_site(self._shape, site)) is not None:
                self._values[site.name] = value
        return self._values.get(site.name)


def _are_equal(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and torch.allclose(first, second, 0, 0, equal_nan=True)


class _Row(Mapping[str, Tensor]):
    """The inputs of a method at a later step. One that only masks or scales keeps its last row."""

    def __init__(self, future: Future, method: Method, t: int) -> None:
        self._future, self._t = future, t
        self._needed = _needed_columns(method)

    def __getitem__(self, name: str) -> Tensor:
        data = self._future.data
        if name not in self._needed:
            return data.columns[name][-1]
        return self._future.row(data.plan.columns[name], self._t)

    def __iter__(self) -> Iterator[str]:
        return iter(self._future.data.columns)

    def __len__(self) -> int:
        return len(self._future.data.columns)


def _needed_columns(method: Method) -> set[str]:
    """Return the columns on which a method's draws and outputs depend."""
    needed = {x.position for *_, x in method.outputs if x is not None}
    names = set()
    for position, instruction in reversed([*enumerate(method.instructions)]):
        if isinstance(instruction, Sample) and instruction.value is None:
            fields = (x for x in instruction.fields if type(x) is Result)
            needed |= {x.position for x in fields if x.dtype != torch.bool}
        elif position in needed and isinstance(instruction, Call):
            needed |= {x.position for x in instruction.fields if type(x) is Result}
        elif position in needed and isinstance(instruction, Load):
            names.add(instruction.name)
    return names


def _continued(items: Any, t: int) -> int:
    """Return item `t` of a sequence of evenly spaced integers that ends earlier."""
    if type(items[-1]) is int and len({b - a for a, b in pairwise(items[1:])}) == 1:
        return items[-1] + (t + 1 - len(items)) * (items[-1] - items[-2])
    raise IndexError("the loop has no such item")
