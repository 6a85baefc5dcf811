"""A series of observations, with its inputs and its gaps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..tensors.arrays import Inputs, Observations, as_tensor, to_dtype_and_device
from ..tensors.checks import warn
from ..tensors.func_transforms import check_not_vmapped
from ..tensors.pytree import State, leaves, tree_map
from ..tensors.torch_compat import has_values
from .columns import ColumnAligner, ColumnLabels
from .labels import check_names, check_order, index_of
from .named_observations import Naming, check_parts, column_names_of, in_order, read_entries
from .reading import as_inputs, devices_given, natural_dtype
from .rounding import PreviousRow, rounded, rounding_warning
from .signature import ModelSignature

_FILL = 1.0  # Stands in for a missing value, so that no NaN reaches a gradient.


class Step(NamedTuple):
    """Where in the series a model's method is being called.

    Attributes:
        t: The index of the observation being absorbed. It acts as an `int`, compiled or not.
        inputs: Row `t` of the `inputs=` given to the filter, or None.
    """

    t: Any
    inputs: Any = None


class Missingness(Enum):
    """Which batch members lack part or all of their observation at a step."""

    NONE = 0
    SOME = 1
    ALL = 2


class Observation(NamedTuple):
    """One row of `y`, with a finite stand-in wherever it is not `seen`."""

    value: Tensor
    seen: Tensor | None = None
    missingness: Missingness = Missingness.NONE

    def with_nans(self) -> Tensor:
        """The row for a user's function: NaN where it is missing."""
        return self.value if self.seen is None else torch.where(self.seen, self.value, torch.nan)


@dataclass(frozen=True)
class Data:
    """What a caller passed, as tensors, before the model has had its say on dtype and device.

    Attributes:
        index: The labels of the rows of `y`, if it has any.
        columns: What to read later data by, or None if there is nothing to remember.
        unresolved: Which of y and the inputs float32 would round too far, until that is said.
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
        """Convert a series whose first row is step `start`, or with `one_row` that row alone.

        Labelled data are put in the order of `columns`, which are those of the data before.
        """
        check_not_vmapped()
        arranger = ColumnAligner(columns, one_row)
        y = arranger.y(y)
        inputs = arranger.inputs(inputs)
        devices = devices_given(dict(y) if isinstance(y, Mapping) else y, inputs)
        naming: Naming | None
        if isinstance(y, Mapping):
            tensor, naming, dtype, y = read_entries(y, one_row)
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
        rows = as_inputs(inputs, None) if one_row else as_inputs(inputs, len(tensor), y)
        index = None if one_row else index_of(y)
        check_order(index)
        check_names(y, "y")
        data = cls(tensor, rows, len(tensor), start, dtype, devices, index, naming=naming)
        return data._remembered(arranger, columns, one_row)

    @classmethod
    def unobserved(
        cls,
        length: int,
        inputs: Inputs = None,
        start: int = 0,
        *,
        columns: ColumnLabels | None = None,
    ) -> "Data":
        """Steps with inputs alone, for simulating. `columns` are as for `read`."""
        check_not_vmapped()
        arranger = ColumnAligner(columns)
        rows = as_inputs(arranger.inputs(inputs), length)
        check_order(index_of(inputs), "inputs")
        data = cls(None, rows, length, start, torch.get_default_dtype(), devices_given(inputs))
        return data._remembered(arranger, columns, one_row=False)

    def _remembered(
        self, arranger: ColumnAligner, before: ColumnLabels | None, one_row: bool
    ) -> "Data":
        trail = before.trail if before else PreviousRow()
        lossy_in_float32, trail = rounded(leaves(self.y), _by_name(self.inputs), trail, one_row)
        if not arranger.axes and not lossy_in_float32 and trail == PreviousRow():
            return self
        columns = ColumnLabels(tuple(arranger.axes.items()), trail)
        return replace(self, columns=columns, lossy_in_float32=lossy_in_float32)

    def cast_inputs(self, signature: ModelSignature) -> "Data":
        """The same data with their inputs in the model's dtype and on its device.

        If that dtype cannot resolve them it warns, once for all that is made from one reading.
        """
        while self.lossy_in_float32 and signature.dtype == torch.float32:
            warn(rounding_warning(self.lossy_in_float32.pop(0)))
        return replace(
            self, inputs=to_dtype_and_device(self.inputs, signature.dtype, signature.device)
        )

    def in_site_order(self, signature: ModelSignature) -> "Data":
        """The same data with the named parts of `y` side by side, in the order of the model's."""
        if self.y is None or self.naming is None:
            return self
        y = in_order(self.y, self.naming, signature)
        return replace(self, y=y, naming=self.naming._replace(is_ordered=True))

    @property
    def labels(self) -> Sequence[object]:
        """The row labels of y if it has any, else the step numbers."""
        return range(self.start, self.start + self.length) if self.index is None else self.index

    def rows(self, start: int, stop: int | None) -> "Data":
        """A stretch of the rows."""
        y, inputs = (tree_map(lambda x: x[start:stop], part) for part in (self.y, self.inputs))
        return replace(
            self, y=y, inputs=inputs, length=len(y), start=self.start + start, index=None
        )

    def replicated(self, signature: ModelSignature, copies: int) -> "Data":
        """The data with one more batch dimension, of this size, before the model's."""
        data = self.in_site_order(signature)
        assert data.y is not None
        padding = len(signature.batch) + len(signature.observation_shape) + 1 - data.y.dim()
        y = data.y[(slice(None), *[None] * (1 + padding))]
        return replace(data, y=y.expand(-1, copies, *y.shape[2:]))

    def step(self, row: int) -> Step:
        """The `Step` of a row."""
        return Step(self.start + row, tree_map(lambda leaf: leaf[row], self.inputs))


class Series:
    """Checked data in the model's dtype and on its device, ready for a time loop.

    `y` is inspected once, here, so that the loop knows its gaps without reading the device.
    """

    def __init__(self, data: Data, signature: ModelSignature) -> None:
        self.data = data.in_site_order(signature).cast_inputs(signature)
        assert self.data.y is not None
        y = self.data.y.to(signature.dtype)
        check_parts(y, signature, data.start)
        missing = y.isnan()
        self.missingness = _inspect(y, missing, signature, data.start)
        self.seen = None
        if any(gaps is not Missingness.NONE for gaps in self.missingness):
            self.seen, y = (~missing).to(signature.device), y.masked_fill(missing, _FILL)
        self.y = _as_labels(y, signature).to(signature.device)

    def __len__(self) -> int:
        return self.data.length

    def __getitem__(self, row: int) -> tuple[Observation, Step]:
        gaps = self.missingness[row]
        seen = None if self.seen is None or gaps is Missingness.NONE else self.seen[row]
        return Observation(self.y[row], seen, gaps), self.data.step(row)

    def stacked_rows(self, rows: range) -> tuple[Observation, Step]:
        """The rows of a stretch, stacked, with their step numbers as a range."""
        cut, gaps = slice(rows.start, rows.stop), self.missingness[rows.start]
        seen = None if self.seen is None or gaps is Missingness.NONE else self.seen[cut]
        t = range(self.data.start + rows.start, self.data.start + rows.stop)
        return Observation(self.y[cut], seen, gaps), Step(
            t, tree_map(lambda x: x[cut], self.data.inputs)
        )

    def mask_every_step(self) -> None:
        """If any step has a gap, treat all as if they might, so that one program serves."""
        if self.seen is not None:
            self.missingness = [Missingness.SOME] * len(self)


def _by_name(inputs: State) -> list[Tensor]:
    """The tensors, in an order that does not depend on how a dict of them was written."""
    if not isinstance(inputs, dict):
        return leaves(inputs)
    return [leaf for key in sorted(inputs, key=str) for leaf in _by_name(inputs[key])]


def _inspect(
    y: Tensor, missing: Tensor, signature: ModelSignature, start: int
) -> list[Missingness]:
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
    return [
        Missingness(code) for code in (incomplete.any(-1).int() + incomplete.all(-1).int()).tolist()
    ]


def _as_labels(y: Tensor, signature: ModelSignature) -> Tensor:
    """Integers where the likelihood draws integers, so that a model can index with `y`."""
    if not signature.labelled:
        return y
    if has_values(y) and (y != y.round()).any():
        raise ValueError("likelihood is a distribution over whole numbers, but y has fractions")
    return y.long()
