"""`Data`: a caller's observations, inputs and times as tensors, before a model is known."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..tensors.arrays import (
    Array,
    Inputs,
    Observations,
    as_tensor,
    natural_dtype,
    to_dtype_and_device,
)
from ..tensors.context import widest_float
from ..tensors.func_transforms import check_not_vmapped
from ..tensors.pytree import State, as_dict, leaves, tree_map
from ..tensors.shapes import unbroadcast
from ..tensors.warn import warn
from .columns import ColumnAligner, ColumnLabels
from .dates import LastDate, dates_of, last_date_after
from .grid import Grid, Spacing
from .label_warnings import warn_if_dates_unordered, warn_of_unnamed_column
from .labels import align_rows, index_of
from .named_observations import (
    Naming,
    column_names_of,
    read_observation_dict,
    to_site_order,
)
from .new_rows import follow, timed_row
from .previous_y import carry_forward
from .rounding import PreviousRow, find_lossy_data, rounding_warning
from .signature import ModelSignature
from .step import Step
from .time_series import TimeSeries


@dataclass(frozen=True)
class Data:
    """A caller's `y` and inputs as tensors, before they are cast to the model's dtype and device.

    Attributes:
        start: The step of the first row.
        dtype: The dtype that the data imply, for a model that has no tensors of its own.
        devices: The devices of the arrays that were given as tensors.
        index: The row labels of `y`, if it has any.
        columns: The labels to match later data against, or None if there is nothing to remember.
        lossy_in_float32: Which of `"y"` and `"inputs"` float32 cannot resolve. A name is removed
            when its warning is issued.
        naming: The names that came with `y`, if any.
        spacing: When the observations are, unless they are plain steps with no padding.
        grid: What `expanded` makes of the spacing. The rows are then sub-steps, not observations.
        previous_y: The latest observed values before these data, if they continue a state.
        earlier_y: The rows of `y` that `rows` has cut off at the front.
    """

    y: Tensor | None
    inputs: State
    length: int
    start: int
    dtype: torch.dtype
    devices: list[torch.device]
    index: Sequence[object] | None = None
    columns: ColumnLabels | None = None
    lossy_in_float32: list[str] | None = None
    naming: Naming | None = None
    spacing: Spacing | None = None
    grid: Grid | None = None
    previous_y: Tensor | None = None
    earlier_y: Tensor | None = None

    @classmethod
    def read(
        cls,
        y: Observations,
        inputs: Inputs = None,
        start: int = 0,
        *,
        one_row: bool = False,
        columns: ColumnLabels | None = None,
    ) -> "Data":
        """Convert a series whose first row is step `start`, or a single row if `one_row`.

        Labelled data are reordered to match `columns`, the labels of the earlier data.
        """
        check_not_vmapped()
        end = columns.end if columns and start else None
        if end is not None and not isinstance(y, TimeSeries):
            y = (
                timed_row(y, inputs, None, end)
                if one_row
                else TimeSeries(_as_array(y), None, inputs)
            )
            inputs = None
        if isinstance(y, TimeSeries):
            if y.y is None:
                raise ValueError("this TimeSeries has times, but no observations")
            return cls._of_time_series(y, inputs, start, columns)
        aligner = ColumnAligner(columns, one_row)
        y = aligner.y(y)
        inputs = aligner.inputs(inputs)
        devices = _devices_given(dict(y) if isinstance(y, Mapping) else y, inputs)
        naming: Naming | None
        if isinstance(y, Mapping):
            tensor, naming, dtype, y = read_observation_dict(y, one_row)
        else:
            tensor = as_tensor(y, "y")[None] if one_row else as_tensor(y, "y")
            naming = column_names_of(y, one_row)
            dtype = natural_dtype(tensor, y)
        if tensor.dim() == 0:
            raise ValueError("y must have time as its first dimension, but it is a single number")
        if tensor.numel() == 0:
            no_columns = len(tensor) and hasattr(y, "columns")
            hint = ". If it was read from a file, check the separator, sep=" if no_columns else ""
            raise ValueError(f"y is empty: its shape is {tuple(tensor.shape)}{hint}")
        rows = _as_inputs(inputs, None) if one_row else _as_inputs(inputs, len(tensor), y)
        index = None if one_row else index_of(y)
        warn_if_dates_unordered(index)
        warn_of_unnamed_column(y, "y")
        data = cls(tensor, rows, len(tensor), start, dtype, devices, index, naming=naming)
        before = columns.last_date if columns else None
        last_date = last_date_after(dates_of(y, one_row), start, before)
        return data._with_column_labels(aligner, columns, one_row, last_date)

    @classmethod
    def unobserved(
        cls,
        length: int | TimeSeries,
        inputs: Inputs = None,
        start: int = 0,
        *,
        columns: ColumnLabels | None = None,
    ) -> "Data":
        """Return steps with inputs but no `y`, for simulation. `columns` is as for `read`.

        A `TimeSeries` in place of the length gives its times and inputs.
        """
        check_not_vmapped()
        if isinstance(length, TimeSeries):
            return replace(cls._of_time_series(length, inputs, start, columns), y=None, naming=None)
        aligner = ColumnAligner(columns)
        rows = _as_inputs(aligner.inputs(inputs), length)
        for leaf in leaves(dict(inputs) if isinstance(inputs, Mapping) else inputs):
            warn_if_dates_unordered(index_of(leaf), "inputs")
        data = cls(None, rows, length, start, torch.get_default_dtype(), _devices_given(inputs))
        return data._with_column_labels(aligner, columns, one_row=False)

    @classmethod
    def _of_time_series(
        cls, series: TimeSeries, inputs: Inputs, start: int, columns: ColumnLabels | None
    ) -> "Data":
        if inputs is not None:
            raise ValueError("a TimeSeries holds its own inputs: give them to it, not as inputs=")
        series = follow(series, start, columns)
        columns = replace(columns or ColumnLabels(), end=None, last_date=None)
        if series.y is None:
            data = cls.unobserved(len(series), series.inputs, start, columns=columns)
        else:
            data = cls.read(series.y, series.inputs, start, columns=columns)
        names = series.timeline.observed_names
        return replace(
            data,
            devices=[device for device in data.devices if device.type != "cpu"],
            dtype=series.dtype,
            index=series.timeline,
            columns=replace(data.columns or ColumnLabels(), end=series.timeline.end()),
            naming=Naming(names, has_units=series.units is not None) if names else data.naming,
            spacing=Spacing.of(series, is_resumed=start > 0),
        )

    def _with_column_labels(
        self,
        aligner: ColumnAligner,
        before: ColumnLabels | None,
        one_row: bool,
        last_date: LastDate | None = None,
    ) -> "Data":
        """Return the data with `columns` and `lossy_in_float32` filled in, if either is needed."""
        previous = before.trail if before else PreviousRow()
        lossy_in_float32, previous = find_lossy_data(
            leaves(self.y), _leaves_sorted_by_key(self.inputs), previous, one_row
        )
        if not (aligner.axes or lossy_in_float32 or last_date) and previous == PreviousRow():
            return self
        columns = ColumnLabels(tuple(aligner.axes.items()), previous, last_date=last_date)
        return replace(self, columns=columns, lossy_in_float32=lossy_in_float32)

    def cast_inputs(self, signature: ModelSignature) -> "Data":
        """Return the `expanded` data, with the inputs in the model's dtype and on its device.

        Warn if that dtype cannot resolve the data. All copies made from one `read` share the list
        `lossy_in_float32`, so each warning is issued once.
        """
        while self.lossy_in_float32 and signature.dtype == torch.float32:
            warn(rounding_warning(self.lossy_in_float32.pop(0)))
        if self.units is not None and signature.batch[-1:] != (self.units,):
            raise ValueError(
                f"the {self.units} units of a panel are the last batch dimension, but the model's "
                f"batch shape is {tuple(signature.batch)}. If the units interact, they are one "
                "state: give y as one series, with a column for each."
            )
        return self.expanded().to(signature.dtype, signature.device)

    def to(self, dtype: torch.dtype, device: torch.device) -> "Data":
        """Return the data with what a `Step` holds in this dtype, and on this device."""
        inputs = to_dtype_and_device(self.inputs, dtype, device)
        return replace(self, inputs=inputs, grid=self.grid and self.grid.to(dtype, device))

    def expanded(self) -> "Data":
        """Return the data with a row for each sub-step. Those between observations have a NaN y."""
        if self.spacing is None:
            return self
        grid = self.spacing.grid(self.start)
        y, inputs = self.y, self.inputs
        if grid.has_substeps:
            inputs = tree_map(lambda x: x[grid.t - self.start], inputs)
            y = tree_map(partial(_spread_over_rows, grid), y)
        if "time" in grid.extras and (found := self.spacing.covariates_at(grid.extras["time"])):
            assert not isinstance(inputs, Tensor)  # A TimeSeries refuses that.
            inputs = found if inputs is None else as_dict(inputs) | found
        return replace(self, y=y, inputs=inputs, length=len(grid.t), spacing=None, grid=grid)

    def after(self, previous_y: Tensor | None) -> "Data":
        """Return the data as they follow a state, whose latest observed values are `previous_y`."""
        is_known = previous_y is None or self.earlier_y is not None
        return self if is_known else replace(self, previous_y=previous_y)

    def previous_rows(self, signature: ModelSignature) -> Tensor:
        """Return the latest observed values before each row, and then those after the last row."""
        data, event = self.in_site_order(signature), signature.observation_shape
        y = torch.full((self.length, *event), torch.nan) if data.y is None else data.y
        before = data.previous_y
        for rows in leaves({"earlier": data.earlier_y, "own": y}):
            rows = rows.movedim(0, -1 - len(event))
            rows = unbroadcast(rows, 1 + len(event)).movedim(-1 - len(event), 0)
            filled = carry_forward(rows.to(signature.device, signature.dtype), before)
            before = filled[-1]
        return filled

    @property
    def units(self) -> int | None:
        """The number of units, if the data are a panel that has not been `expanded`."""
        is_panel = self.spacing is not None and self.spacing.gaps.dim() > 1
        return self.spacing.gaps.shape[1] if self.spacing and is_panel else None

    @property
    def has_substeps(self) -> bool:
        """Whether the time loop has rows with no observation."""
        if self.spacing is not None:
            return self.spacing.has_substeps(self.start)
        return self.grid is not None and self.grid.has_substeps

    @property
    def kind_of_times(self) -> Hashable:
        """A key that is equal for data whose times and covariates look the same to a model."""
        return self.spacing and self.spacing.kind()

    def in_site_order(self, signature: ModelSignature) -> "Data":
        """Return the data with the named parts of `y` in the order of the model's sites."""
        if self.y is None or self.naming is None:
            return self
        order = partial(to_site_order, naming=self.naming, signature=signature)
        y, earlier_y = (tree_map(order, rows) for rows in (self.y, self.earlier_y))
        return replace(self, y=y, earlier_y=earlier_y, naming=self.naming._replace(is_ordered=True))

    @property
    def labels(self) -> Sequence[object]:
        """The row labels of y if it has any, else the step numbers."""
        return range(self.start, self.start + self.length) if self.index is None else self.index

    def rows(self, start: int, stop: int | None) -> "Data":
        """Return the rows from `start` up to `stop`."""
        y, inputs = (tree_map(lambda x: x[start:stop], part) for part in (self.y, self.inputs))
        earlier_y = self.earlier_y
        if start and self.y is not None:
            cut = self.y[:start]
            before = None if earlier_y is None else earlier_y.expand(-1, *cut.shape[1:])
            earlier_y = cut if before is None else torch.cat([before, cut])
        return replace(
            self,
            y=y,
            inputs=inputs,
            length=len(range(self.length)[start:stop]),
            start=self.start + start,
            index=None,
            spacing=self.spacing and self.spacing.rows(start, stop),
            grid=self.grid and self.grid.rows(start, stop),
            earlier_y=earlier_y,
        )

    def replicated(self, signature: ModelSignature, copies: int) -> "Data":
        """Return the data with a new batch dimension of size `copies`, before the model's batch."""
        data = self.in_site_order(signature)
        assert data.y is not None
        padding = len(signature.batch) + len(signature.observation_shape) + 1 - data.y.dim()
        y = data.y[(slice(None), *[None] * (1 + padding))]
        return replace(data, y=y.expand(-1, copies, *y.shape[2:]))

    @property
    def steps(self) -> Sequence[int]:
        """`step.t` at each row."""
        return range(self.start, self.start + self.length) if self.grid is None else self.grid.steps

    @property
    def observed_rows(self) -> Tensor | slice:
        """The index that selects the row of each observation."""
        return self.grid.observed if self.grid and self.grid.has_substeps else slice(None)

    def rows_of(self, observation: int) -> range:
        """Return the rows that lead to an observation, which is counted from the first of these."""
        if self.grid is None:
            return range(observation, observation + 1)
        ends = self.grid.observed
        return range(
            int(ends[observation - 1]) + 1 if observation else 0, int(ends[observation]) + 1
        )

    def step(self, row: int) -> Step:
        """Return the `Step` of a row of `expanded` data, without its `previous_y`."""
        inputs = tree_map(lambda leaf: leaf[row], self.inputs)
        if self.grid is None:
            return Step(self.start + row, inputs)
        extras = {name: x[row] for name, x in self.grid.extras.items()}
        return Step(self.grid.steps[row], inputs, **extras)


def _as_array(y: Observations) -> Observations:
    """Return a list of rows as a tensor, since a `TimeSeries` would take them for its units."""
    return as_tensor(y, "y") if isinstance(y, list | tuple) else y


def _spread_over_rows(grid: Grid, y: Tensor) -> Tensor:
    """Return `y` with a row of NaN for each row of the grid that has no observation."""
    distinct = unbroadcast(y.movedim(0, -1), 1).movedim(-1, 0)
    distinct = distinct if y.is_floating_point() else distinct.to(widest_float(y.device))
    rows = distinct.new_full((len(grid.t), *distinct.shape[1:]), torch.nan)
    rows[grid.observed] = distinct
    return rows.expand(-1, *y.shape[1:])


def _leaves_sorted_by_key(inputs: State) -> list[Tensor]:
    """Return the tensors in an order that does not depend on the order of a dict's keys."""
    if not isinstance(inputs, dict):
        return leaves(inputs)
    return [leaf for key in sorted(inputs, key=str) for leaf in _leaves_sorted_by_key(inputs[key])]


def _as_inputs(inputs: Inputs, length: int | None, y: Array | None = None) -> State:
    """Convert `inputs` to tensors of `length` rows. Labelled rows are put in the order of `y`.

    If `length` is None, `inputs` is a single row, and gains a time dimension of size 1.
    """
    if isinstance(inputs, Mapping):
        inputs = dict(inputs)
    for leaf in leaves(inputs):
        warn_of_unnamed_column(leaf, "inputs")
    tensors = tree_map(lambda leaf: as_tensor(align_rows(leaf, y), "inputs"), inputs)
    if length is None:
        return tree_map(lambda leaf: leaf[None], tensors)
    for leaf in leaves(tensors):
        if leaf.shape[:1] != (length,):
            raise ValueError(
                f"inputs must have a row for each step: length {length}, "
                f"but got {tree_map(lambda x: tuple(x.shape), tensors)}"
            )
    return tensors


def _devices_given(*data: object) -> list[torch.device]:
    """Return the devices of the tensors among `data`."""
    return [leaf.device for tree in data for leaf in leaves(tree) if isinstance(leaf, Tensor)]
