"""Merges the recorded passes of a loop into one step.

The merge starts at each site, and goes back through the calls that led to it, in all the passes
together. It ends at a parameter, at a column of data, or at a value that an earlier pass made:
such a value is a part of the state. Where the passes did different things, the step does each, and
a column selects the result.
"""

import math
import sys
from collections import Counter, defaultdict
from collections.abc import Hashable
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Size, Tensor

from ...tensors.global_lock import override_global
from ...tensors.shapes import broadcast_shapes
from .batching import Layout, Operation
from .columns import Address, Column, number_dtype
from .errors import refusal
from .names import IMPUTED, site_names, sites_by_name
from .nodes import Node, Statement, shape_of
from .recording import Recording
from .step import Call, Load, Method, Methods, Result, Sample
from .templates import split

Table = dict[int, Any]
"""What some passes have in one place, by step: each a node or a number."""

_MAX_ALTERNATIVES = 8
_RECURSION_LIMIT = 100_000
_WHERE = split(((0, 0, 0), {}), [])


class Plan(NamedTuple):
    """The model of a loop, and where any recording with the same key has that model's tensors.

    Attributes:
        methods: The model.
        parameters: The tensors that are the same at every step.
        columns: The model's inputs.
        observations: The data of each observed site, and its layout.
        counted: For each site, where all of it counts and where any does, and its kind. It is empty
            unless a latent site is masked.
        names: The names of the sites, as `site_names` gives them.
        reported: The parts of the state that are a site of every pass.
    """

    methods: Methods
    parameters: dict[str, Address]
    columns: dict[str, Column]
    observations: dict[str, tuple[Column, Layout]]
    counted: dict[str, tuple[Column, Column, str]]
    names: list[list[str]]
    reported: list[str]


def merge(recording: Recording) -> Plan:
    """Return the plan of a recording."""
    limit = max(sys.getrecursionlimit(), _RECURSION_LIMIT)  # The depth is that of a step's calls.
    with override_global(sys.getrecursionlimit, sys.setrecursionlimit, limit):
        return _Merger(recording).plan()


class _Merger:
    """What the three methods share: the sites, the parts of the state, and the inputs."""

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self.steps = range(len(recording.passes))
        self.parameters: dict[str, Address] = {}
        self.columns: dict[Column, str] = {}
        self.observations: dict[str, tuple[Column, Layout]] = {}
        self.names = site_names(recording)
        self.sites = sites_by_name(recording, self.names)
        self.latent = {k: x for k, x in self.sites.items() if _kinds(x) == {"latent"}}
        self.parts: dict[str, tuple[Table, Layout, torch.dtype]] = {}
        self.labels: dict[Node, Hashable] = {}
        self.labelled: dict[Hashable, Table] = defaultdict(dict)
        self.part_names: dict[Hashable, str] = {}
        for name, statements in self.latent.items():
            self._add_latent_site(name, statements)
        self._label_calls()

    def plan(self) -> Plan:
        for name, statements in self.sites.items():
            values = {t: x.value for t, x in statements.items()}
            shapes = [*map(shape_of, values.values())]
            is_regular = shapes == shapes[:1] * len(self.steps)
            is_imputed = name + IMPUTED in self.latent
            if _kinds(statements) == {"deterministic"} and is_regular and not is_imputed:
                self._add_part(name, values)
        whole = (name for name, (table, *_) in self.parts.items() if len(table) == len(self.steps))
        reported = [name for name in whole if not name.endswith(IMPUTED)]
        initial = _MethodMerger(self, self.steps[:1])
        transition = _MethodMerger(self, self.steps[1:])
        likelihood = _MethodMerger(self, self.steps, is_likelihood=True)
        for name, statements in self.sites.items():
            if _kinds(statements) & {"observed", "factor"}:
                likelihood.observe(name, statements)
        if not self.parts:
            self.parts["nothing"] = {}, Layout.by_sizes(self.recording.batch, Size()), torch.int64
        while missing := [name for name in self.parts if name not in transition.outputs]:
            for name in missing:  # This may find further parts.
                initial.output(name)
                transition.output(name)
        methods = Methods(initial.method(), transition.method(), likelihood.method())
        columns = {name: column for column, name in self.columns.items()}
        return Plan(
            methods,
            self.parameters,
            columns,
            self.observations,
            self._counted(),
            self.names,
            reported,
        )

    def part(self, label: Hashable, age: int) -> str:
        """Return the part of the state that holds what was computed `age` steps earlier."""
        if (label, age) not in self.part_names:
            name = self.part_names[label, age] = f"memory {len(self.parts)}"
            table = {t + age: x for t, x in self.labelled[label].items() if t + age in self.steps}
            self._add_part(name, table, self.parts[label][1] if label in self.latent else None)  # type: ignore[index]
        return self.part_names[label, age]

    def column(self, table: Table, dtype: torch.dtype, absent: float | None = None) -> Column:
        """Return the column of a table. Other steps get `absent`, or else some row of the table."""
        rows = {t: Address(x.step, x.index) if type(x) is Node else x for t, x in table.items()}
        filler = next(iter(rows.values())) if absent is None else absent
        shape = broadcast_shapes(*map(shape_of, table.values()))
        return Column(tuple(rows.get(t, filler) for t in self.steps), shape, dtype)

    def _add_latent_site(self, name: str, statements: dict[int, Statement]) -> None:
        values = {t: x.value for t, x in statements.items()}
        last = statements[max(statements)]
        templates = {x.template for t, x in statements.items() if t}
        if len(templates) > 1 or any(x.form != last.form for x in statements.values()):
            raise refusal(
                f"the latent site {last.name!r} changes its shape or its kind of distribution"
            )
        self._add_part(name, values, last.layout)
        self.part_names[name, 0] = name
        self.labelled[name] = values
        self.labels.update(dict.fromkeys(values.values(), name))

    def _add_part(self, name: str, table: Table, layout: Layout | None = None) -> None:
        example = table[max(table)].value
        layout = layout or Layout.by_sizes(self.recording.batch, example.shape)
        self.parts[name] = table, layout, example.dtype

    def _label_calls(self) -> None:
        """Give one label to the results of the same call in different passes."""
        used_later = set()
        for t, one in enumerate(self.recording.passes):
            counts: Counter[Hashable] = Counter()
            for node in one.nodes:
                call: Hashable
                if isinstance(node.source, Operation):
                    call = node.source.function, node.place, *node.source[3:6]
                elif node not in self.labels:
                    call = node.source, node.place, shape_of(node)
                else:
                    continue
                counts[call] += 1
                self.labels[node] = call, counts[call]
                self.labelled[call, counts[call]][t] = node
            users: list[Any] = [*one.nodes, *one.statements]
            for user in users:
                used_later |= {
                    x for x in user.fields if type(x) is Node and x.step not in (None, t)
                }
        self.crossing = {self.labels[node] for node in used_later}

    def _counted(self) -> dict[str, tuple[Column, Column, str]]:
        sites = {k: x for k, x in self.sites.items() if not k.endswith(IMPUTED)}
        if not any(x.counted for k in self.latent if k in sites for x in sites[k].values()):
            return {}
        found = {}
        for name, statements in sites.items():
            masks = {t: x.counted for t, x in statements.items() if x.kind != "deterministic"}
            if name in self.latent and not all(x[0].is_data for x in masks.values() if x):
                raise refusal(f"the mask of the latent site {name!r} depends on more than data")
            whole, partly = (
                {t: x[i] if x and x[i].is_data else True for t, x in masks.items()} for i in (0, 1)
            )
            if masks:
                columns = (
                    self.column(whole, torch.bool, True),
                    self.column(partly, torch.bool, False),
                )
                found[name] = (*columns, "latent" if name in self.latent else "observed")
        return found


class _MethodMerger:
    """Writes the instructions of the method that serves some steps."""

    def __init__(self, shared: _Merger, steps: range, is_likelihood: bool = False) -> None:
        self.shared = shared
        self.steps = steps
        self.is_likelihood = is_likelihood
        self.instructions: list[Load | Call | Sample] = []
        self.outputs: dict[str, Result | None] = {}
        self._results: dict[Hashable, Result] = {}
        self._site = ""

    def method(self) -> Method:
        parts = self.shared.parts
        outputs = tuple((name, *parts[name][1:], self.outputs[name]) for name in self.outputs)
        return Method(tuple(self.instructions), outputs, self.shared.recording.batch)

    def output(self, name: str) -> None:
        """Compute a part of the state."""
        table = {t: x for t, x in self.shared.parts[name][0].items() if t in self.steps}
        self.outputs[name] = self.merge(table) if table else None

    def observe(self, name: str, statements: dict[int, Statement]) -> None:
        """Make an observed site. If its values are data they are part of y, or else a weight."""
        values = {t: x.value for t, x in statements.items() if x.kind != "latent"}
        last = statements[max(values)]
        if last.kind == "observed" and all(x.is_data for x in values.values()):
            dtype = torch.promote_types(last.value.value.dtype, torch.get_default_dtype())
            column = self.shared.column(values, dtype, math.nan)
            self.shared.observations[name] = column, last.layout
            self._sample(name, statements, None)
        else:
            self._sample(name, {t: statements[t] for t in values}, values)

    def merge(self, table: Table, dtype: torch.dtype | None = None) -> Any:
        """Return the result that has the table's value at each of its steps, or that one number.

        `dtype` is that of the call which takes the result.
        """
        first = next(iter(table.values()))
        if type(first) is not Node and len({*map(repr, table.values())}) == 1:
            return first
        key = dtype if type(first) is not Node else None, *table.items()
        if key not in self._results:
            self._results[key] = self._select(self._alternatives(table), dtype)
        return self._results[key]

    def _alternatives(self, table: Table) -> dict[Hashable, Table]:
        """Split a table into those whose values are computed in one way."""
        learnt = {x for x in table.values() if type(x) is Node and x.step is None and x.is_learnt}
        groups: dict[Hashable, Table] = defaultdict(dict)
        for t, x in table.items():
            if type(x) is not Node or x.is_data:
                way: Hashable = "column"
            elif x.step is None:
                way = x if len(learnt) < _MAX_ALTERNATIVES // 2 else "column"
            elif isinstance(x.source, int):
                way = "column"
            elif x.step < t or self._is_in_state(x):
                way = "state", self.shared.labels[x], t - x.step
            else:
                way = x.source or ("site", self.shared.labels[x])
            groups[way][t] = x
        lag = max((way[2] for way in groups if type(way) is tuple and way[0] == "state"), default=0)
        reaches_the_start = lag > max(_MAX_ALTERNATIVES, self.shared.recording.length - 3)
        if len(groups) > _MAX_ALTERNATIVES or reaches_the_start:
            raise refusal(
                f"the loop is not Markov: what goes into the site {self._site!r} comes from "
                "further back at each step. Carry a running summary from pass to pass"
            )
        return groups

    def _is_in_state(self, node: Node) -> bool:
        label = self.shared.labels[node]
        is_kept = label in self.shared.latent or (label in self.shared.crossing and node.source)
        return self.is_likelihood and bool(is_kept)

    def _select(self, groups: dict[Hashable, Table], dtype: torch.dtype | None) -> Result:
        (way, table), *others = groups.items()
        result = self._compute(way, table, dtype)
        for way, table in others:
            other = self._compute(way, table, dtype)
            taken = self._load_column(dict.fromkeys(table, True), torch.bool, False)
            shape = broadcast_shapes(result.shape, other.shape)
            both = torch.promote_types(result.dtype, other.dtype)
            shapes = Size(), other.shape, result.shape
            where = Operation(torch.where, _WHERE, shapes, 0, shape, both, False)
            result = self._emit(Call(where, (taken, other, result), "a branch"), shape, both)
        return result

    def _compute(self, way: Any, table: Table, dtype: torch.dtype | None) -> Result:
        first, shared = next(iter(table.values())), self.shared
        if isinstance(way, Operation):
            by_field = zip(*(x.fields for x in table.values()), strict=True)
            fields = [self.merge(dict(zip(table, x, strict=True)), way.dtype) for x in by_field]
            call = Call(way, tuple(fields), shared.recording.where(first.place[0]))
            return self._emit(call, way.shape, first.value.dtype)
        if way == "column" or type(way) is Node:
            return self._load_data(table, dtype)
        if way[0] == "state":
            name = shared.part(way[1], way[2] - (not self.is_likelihood))
            _, layout, kept = shared.parts[name]
            state = self._emit(Load("state", name, kept, layout), layout.shape, kept)
            return self._reshaped(state, first.value.shape)
        if way[1] not in shared.latent:
            raise refusal(
                f"a value is drawn without pyro.sample at {shared.recording.where(first.place[0])}"
            )
        statements = {t: x for t, x in shared.latent[way[1]].items() if t in self.steps}
        return self._reshaped(self._sample(way[1], statements, None), first.value.shape)

    def _reshaped(self, result: Result, shape: Size) -> Result:
        """Return a site's value with the dimensions of size 1 that it had in some other pass."""
        if result.shape == shape:
            return result
        template = split(((0, shape), {}), [])
        operation = Operation(
            Tensor.reshape, template, (result.shape,), 0, shape, result.dtype, False
        )
        return self._emit(Call(operation, (result,), "a site"), shape, result.dtype)

    def _load_data(self, table: Table, dtype: torch.dtype | None) -> Result:
        values = [x.value if type(x) is Node else x for x in table.values()]
        dtypes = (x.dtype if isinstance(x, Tensor) else number_dtype(x, dtype) for x in values)
        dtype = reduce(torch.promote_types, dtypes)
        first = next(iter(table.values()))
        is_fixed = type(first) is Node and first.step is None and {*table.values()} == {first}
        is_initial = self.steps.start == 0 and not self.is_likelihood  # It is given no inputs.
        if not (is_fixed or is_initial):
            return self._load_column(table, dtype)
        name = f"{'first' if first.step == 0 else 'leaf'} {first.index}"
        self.shared.parameters[name] = Address(first.step, first.index)
        return self._emit(Load("parameters", name, dtype), shape_of(first), dtype)

    def _load_column(self, table: Table, dtype: torch.dtype, absent: float | None = None) -> Result:
        column, known = self.shared.column(table, dtype, absent), self.shared.columns
        name = known.setdefault(column, f"column {len(known)}")
        return self._emit(Load("columns", name, dtype), column.shape, dtype)

    def _sample(self, name: str, statements: dict[int, Statement], values: Table | None) -> Result:
        if (known := self._results.get(name)) is not None:
            return known
        last = statements[max(statements)]
        self._site = last.name
        by_field = zip(*(x.fields for x in statements.values()), strict=True)
        fields = [self.merge(dict(zip(statements, x, strict=True))) for x in by_field]
        masks = {t: x.mask or True for t, x in statements.items()}
        masks |= {t: False for t in self.steps if t not in statements and values is not None}
        mask = self.merge(masks)
        scales = {t: x.scale or 1.0 for t, x in statements.items()}
        scale = self.merge(dict.fromkeys(self.steps, 1.0) | scales)
        value = None if values is None else self.merge(values)
        mask, scale = (x if type(x) is Result else None for x in (mask, scale))
        sample = Sample(
            name, last.template, tuple(fields), last.batch, last.event, value, mask, scale
        )
        self._results[name] = self._emit(sample, last.batch + last.event, last.value.value.dtype)
        return self._results[name]

    def _emit(self, instruction: Load | Call | Sample, shape: Size, dtype: torch.dtype) -> Result:
        """Append an instruction, unless the method has it already."""
        key = instruction if isinstance(instruction, Load) else len(self.instructions)
        if key not in self._results:
            self._results[key] = Result(len(self.instructions), shape, dtype)
            self.instructions.append(instruction)
        return self._results[key]


def _kinds(statements: dict[int, Statement]) -> set[str]:
    return {x.kind for x in statements.values()}
