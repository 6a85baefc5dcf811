"""A series of observations as tensors, with its inputs and its missing values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, NamedTuple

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
from ..tensors.func_transforms import check_not_vmapped
from ..tensors.pytree import State, as_dict, leaves, tree_map
from ..tensors.torch_compat import has_values
from ..tensors.warn import warn
from .columns import ColumnAligner, ColumnLabels
from .labels import align_rows, index_of, warn_if_dates_unordered, warn_of_unnamed_column
from .named_observations import (
    Naming,
    check_named_parts,
    column_names_of,
    read_observation_dict,
    split_observation,
    to_site_order,
)
from .rounding import PreviousRow, find_lossy_data, rounding_warning
from .signature import ModelSignature

PLACEHOLDER = 1.0
"""Replaces a missing value, so that no NaN reaches a gradient."""


class Step(NamedTuple):
    """The time step at which a model's method is being called.

    Attributes:
        t: The index of the current observation. It behaves as an `int`, compiled or not.
        inputs: Row `t` of the `inputs=` given to the filter, or None.
    """

    t: Any
    inputs: Any = None


class Missingness(Enum):
    """How many batch elements lack part or all of their observation at a step."""

    NONE = 0
    SOME = 1
    ALL = 2

    __hash__ = object.__hash__  # An enum's own is in Python, and a series hashes one for each step.


class Observation(NamedTuple):
    """One row of `y`.

    Attributes:
        value: The row, with a finite placeholder for each missing entry.
        seen: The mask of the observed entries, or None if all are observed.
        missingness: How many batch elements have a missing entry.
    """

    value: Tensor
    seen: Tensor | None = None
    missingness: Missingness = Missingness.NONE

    def with_nans(self) -> Tensor:
        """Return the row with NaN for its missing entries, as a user's function expects it."""
        return self.value if self.seen is None else torch.where(self.seen, self.value, torch.nan)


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
        return data._with_column_labels(aligner, columns, one_row)

    @classmethod
    def unobserved(
        cls,
        length: int,
        inputs: Inputs = None,
        start: int = 0,
        *,
        columns: ColumnLabels | None = None,
    ) -> "Data":
        """Return steps with inputs but no `y`, for simulation. `columns` is as for `read`."""
        check_not_vmapped()
        aligner = ColumnAligner(columns)
        rows = _as_inputs(aligner.inputs(inputs), length)
        for leaf in leaves(dict(inputs) if isinstance(inputs, Mapping) else inputs):
            warn_if_dates_unordered(index_of(leaf), "inputs")
        data = cls(None, rows, length, start, torch.get_default_dtype(), _devices_given(inputs))
        return data._with_column_labels(aligner, columns, one_row=False)

    def _with_column_labels(
        self, aligner: ColumnAligner, before: ColumnLabels | None, one_row: bool
    ) -> "Data":
        """Return the data with `columns` and `lossy_in_float32` filled in, if either is needed."""
        previous = before.trail if before else PreviousRow()
        lossy_in_float32, previous = find_lossy_data(
            leaves(self.y), _leaves_sorted_by_key(self.inputs), previous, one_row
        )
        if not aligner.axes and not lossy_in_float32 and previous == PreviousRow():
            return self
        columns = ColumnLabels(tuple(aligner.axes.items()), previous)
        return replace(self, columns=columns, lossy_in_float32=lossy_in_float32)

    def cast_inputs(self, signature: ModelSignature) -> "Data":
        """Return the data with the inputs in the model's dtype and on the model's device.

        Warn if that dtype cannot resolve the data. All copies made from one `read` share the list
        `lossy_in_float32`, so each warning is issued once.
        """
        while self.lossy_in_float32 and signature.dtype == torch.float32:
            warn(rounding_warning(self.lossy_in_float32.pop(0)))
        inputs = to_dtype_and_device(self.inputs, signature.dtype, signature.device)
        return replace(self, inputs=inputs)

    def in_site_order(self, signature: ModelSignature) -> "Data":
        """Return the data with the named parts of `y` in the order of the model's sites."""
        if self.y is None or self.naming is None:
            return self
        y = to_site_order(self.y, self.naming, signature)
        return replace(self, y=y, naming=self.naming._replace(is_ordered=True))

    @property
    def labels(self) -> Sequence[object]:
        """The row labels of y if it has any, else the step numbers."""
        return range(self.start, self.start + self.length) if self.index is None else self.index

    def rows(self, start: int, stop: int | None) -> "Data":
        """Return the rows from `start` up to `stop`."""
        y, inputs = (tree_map(lambda x: x[start:stop], part) for part in (self.y, self.inputs))
        return replace(
            self, y=y, inputs=inputs, length=len(y), start=self.start + start, index=None
        )

    def replicated(self, signature: ModelSignature, copies: int) -> "Data":
        """Return the data with a new batch dimension of size `copies`, before the model's batch."""
        data = self.in_site_order(signature)
        assert data.y is not None
        padding = len(signature.batch) + len(signature.observation_shape) + 1 - data.y.dim()
        y = data.y[(slice(None), *[None] * (1 + padding))]
        return replace(data, y=y.expand(-1, copies, *y.shape[2:]))

    def step(self, row: int) -> Step:
        """Return the `Step` of a row."""
        return Step(self.start + row, tree_map(lambda leaf: leaf[row], self.inputs))


class Series:
    """Validated data in the model's dtype and on the model's device, ready for a time loop.

    `y` is inspected once, here, so that the loop knows which steps have missing values without a
    device synchronisation.

    Attributes:
        y: The observations, with a finite placeholder for each missing entry.
        seen: The mask of the observed entries, or None if all are observed.
        missingness: The `Missingness` of each step.
    """

    def __init__(self, data: Data, signature: ModelSignature) -> None:
        self.data = data.in_site_order(signature).cast_inputs(signature)
        assert self.data.y is not None
        y = self.data.y.to(signature.dtype)
        check_named_parts(y, signature, data.start)
        missing = y.isnan()
        self.missingness = _classify_steps(y, missing, signature, data.start)
        self.seen = None
        if any(kind is not Missingness.NONE for kind in self.missingness):
            _warn_of_assumed_marginals(missing, signature)
            self.seen = (~missing).to(signature.device)
            y = y.masked_fill(missing, PLACEHOLDER)
        self.y = _cast_if_categorical(y, signature).to(signature.device)

    def __len__(self) -> int:
        return self.data.length

    def __getitem__(self, row: int) -> tuple[Observation, Step]:
        missingness = self.missingness[row]
        seen = None if self.seen is None or missingness is Missingness.NONE else self.seen[row]
        return Observation(self.y[row], seen, missingness), self.data.step(row)

    def stacked_rows(self, rows: range) -> tuple[Observation, Step]:
        """Return consecutive rows of equal `Missingness`, stacked. `Step.t` is then a range."""
        window = slice(rows.start, rows.stop)
        missingness = self.missingness[rows.start]
        seen = None if self.seen is None or missingness is Missingness.NONE else self.seen[window]
        observations = Observation(self.y[window], seen, missingness)
        t = range(self.data.start + rows.start, self.data.start + rows.stop)
        return observations, Step(t, tree_map(lambda x: x[window], self.data.inputs))

    def mask_every_step(self) -> None:
        """If any value is missing, mask every step, so that one compiled program serves all."""
        if self.seen is not None:
            self.missingness = [Missingness.SOME] * len(self)


def _leaves_sorted_by_key(inputs: State) -> list[Tensor]:
    """Return the tensors in an order that does not depend on the order of a dict's keys."""
    if not isinstance(inputs, dict):
        return leaves(inputs)
    return [leaf for key in sorted(inputs, key=str) for leaf in _leaves_sorted_by_key(inputs[key])]


def _classify_steps(
    y: Tensor, missing: Tensor, signature: ModelSignature, start: int
) -> list[Missingness]:
    """Return the `Missingness` of each step.

    Raise if `y` is infinite, or is partly missing where the likelihood has no marginals.
    """
    if not has_values(y):
        return [Missingness.SOME] * len(y)
    if y.isfinite().all():
        return [Missingness.NONE] * len(y)
    if y.isinf().any():
        step = start + int(y.isinf().nonzero()[0, 0])
        raise ValueError(f"y is infinite in {y.dtype} at step {step}; mark missing values with NaN")
    missing = missing.reshape(len(y), -1, signature.observation_shape.numel())
    incomplete = missing.any(-1)
    partial = incomplete & ~missing.all(-1)
    if not signature.has_marginals and partial.any():
        raise ValueError(
            f"y is partly missing at step {start + int(partial.nonzero()[0, 0])}, and the "
            "distribution that likelihood returns cannot be marginalised over the missing part. "
            "Use Independent(...) or a multivariate normal, or make the whole observation NaN."
        )
    codes = incomplete.any(-1).int() + incomplete.all(-1).int()
    return [Missingness(code) for code in codes.tolist()]


def _warn_of_assumed_marginals(missing: Tensor, signature: ModelSignature) -> None:
    """Warn if part of an event is missing, and only a subclass's own `log_prob` describes it."""
    for key, size in signature.assumed_marginals if has_values(missing) else ():
        parts = as_dict(split_observation(missing, signature, cast=False))
        events = parts.get(key, missing).reshape(-1, size)
        if (events.any(-1) & ~events.all(-1)).any():
            warn(
                "y is partly missing within a multivariate normal that has a log_prob of its own. "
                "That is called with the covariance of the observed part, which is right if it "
                "only transforms each error, as by wrapping an angle. If it does more, make the "
                "whole event NaN."
            )


def _cast_if_categorical(y: Tensor, signature: ModelSignature) -> Tensor:
    """Cast `y` to int64 if the likelihood draws integers, so that a model can index with `y`."""
    if not signature.labelled:
        return y
    if has_values(y) and (y != y.round()).any():
        raise ValueError("likelihood is a distribution over whole numbers, but y has fractions")
    return y.long()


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
