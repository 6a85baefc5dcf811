"""Writes one row of live data where the CPU kernel reads it, with no call of PyTorch's."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...compiler.errors import Unsupported
from ...compiler.trace.time_expressions import TimeExpressions
from ...data.series import PLACEHOLDER, Missingness, Observation, Series, Step
from ...data.signature import ModelSignature
from ...tensors.pytree import leaves
from ..common.step_inputs import FLOAT64_INTEGER_LIMIT, fill_time_values, pack_step_inputs

_NUMBERS = (float, int, np.floating, np.integer)
_READABLE = (torch.float32, torch.float64, torch.int64, torch.bool)


class RowReader:
    """Reads observations of one shape, and finds what is missing from them.

    Attributes:
        y: The last observation, with a placeholder for each missing entry.
        seen: The mask of its observed entries. It is valid only if something is missing.
    """

    def __init__(self, series: Series, signature: ModelSignature) -> None:
        self.y: float | np.ndarray = 0.0
        self.seen: bool | np.ndarray = False
        self._shape = tuple(series.y.shape[1:])
        self._batch = self._shape[: len(self._shape) - len(signature.observation_shape)]
        self._event_size = signature.observation_shape.numel()
        self._parts = {name: tuple(spec.shape) for name, spec in (signature.observed or {}).items()}
        self._inseparable, self._integers = _restricted_entries(signature)

    def read(self, y: object) -> Missingness | None:
        """Return how much of `y` is missing, or None if it needs the general path's checks."""
        row = self._joined(y) if type(y) is dict else _plain(y)
        if isinstance(row, _NUMBERS) and not (self._shape or self._integers):
            is_missing = row != row
            self.y, self.seen = PLACEHOLDER if is_missing else row, False
            return Missingness.ALL if is_missing else Missingness.NONE
        if row is None or np.shape(row) != self._shape:
            return None
        values = np.asarray(row, float)
        missing = np.isnan(values)
        has_gaps = missing.any()
        self.y = np.where(missing, PLACEHOLDER, values) if has_gaps else values
        for entries in self._integers:
            part = self.y.reshape(-1, self._event_size)[:, entries]
            if (part != np.trunc(part)).any():
                return None
        if not has_gaps:
            return Missingness.NONE
        self.seen = ~missing
        missing = missing.reshape(-1, self._event_size)
        for entries, size in self._inseparable:
            events = missing[:, entries].reshape(-1, size)
            if (events != events[:, :1]).any():
                return None
        return Missingness.ALL if missing.any(1).all() else Missingness.SOME

    def unobserved(self, batch: torch.Size) -> np.ndarray:
        """Return which batch elements, flattened, saw nothing of a row that has gaps."""
        seen = np.reshape(self.seen, (*self._batch, -1))
        return np.broadcast_to(~seen.any(-1), batch).reshape(-1)

    def _joined(self, y: dict[str, object]) -> np.ndarray | None:
        """Return the named parts of one unbatched observation as a row, or None if they are not."""
        if y.keys() != self._parts.keys() or self._batch:
            return None
        parts = []
        for name, shape in self._parts.items():
            if (part := _plain(y[name])) is None or np.shape(part) != shape:
                return None
            parts.append(np.ravel(part))
        return np.concatenate(parts).reshape(self._shape)


class _Destination(NamedTuple):
    """Where one tensor of a row is written, and the magnitude that its entries must stay below."""

    view: np.ndarray
    is_real: bool
    limit: float


class RowWriter:
    """Writes rows into the step inputs of the program for one kind of step.

    Attributes:
        step_inputs: The numbers that the program reads, in one row.
    """

    def __init__(self, series: Series, kind: Missingness, times: TimeExpressions) -> None:
        inputs = series.data.inputs
        seen = None if kind is Missingness.NONE else torch.ones_like(series.y, dtype=torch.bool)
        y = Observation(series.y, seen)
        self.step_inputs = pack_step_inputs(y, Step(range(1), inputs), times, ())
        views = [part[0, ...] for part in self.step_inputs.parts]
        self._seen = None if seen is None else views.pop(1)
        self._destinations = [
            _Destination(view, True, torch.finfo(x.dtype).max)
            if x.is_floating_point()
            else _Destination(view, False, FLOAT64_INTEGER_LIMIT)
            for view, x in zip(views, [series.y, *leaves(inputs)], strict=True)
        ]
        self._keys = list(inputs) if isinstance(inputs, dict) else None
        self._times = times if times.operations or times.inputs else None

    def write(self, reader: RowReader, inputs: object, t: int) -> bool:
        """Write the row that `reader` has read. Return False if it needs the general path."""
        given: tuple[object, ...]
        if self._keys is None:
            given = (reader.y,) if inputs is None else (reader.y, _plain(inputs))
        elif type(inputs) is dict and list(inputs) == self._keys:
            given = (reader.y, *map(_plain, inputs.values()))
        else:
            return False
        if len(given) != len(self._destinations):
            return False
        for position, (view, is_real, limit) in enumerate(self._destinations):
            x = given[position]
            if isinstance(x, _NUMBERS) and not view.ndim:
                if abs(x) >= limit or not (is_real or float(x).is_integer()):
                    return False
                view[...] = x
            elif type(x) is np.ndarray and x.shape == view.shape:
                view[...] = x
                is_new_float = position > 0 and not is_real and x.dtype.kind == "f"
                if is_new_float or (abs(view) >= limit).any():
                    return False
            else:
                return False
        if self._seen is not None:
            self._seen[...] = reader.seen
        if self._times is not None:
            try:
                fill_time_values(self.step_inputs, 0, self._times, t)
            except Unsupported:
                return False
        return True


def _plain(x: object) -> float | np.ndarray | None:
    """Return a number or an array of real numbers, or None if `x` takes more work to read."""
    if isinstance(x, _NUMBERS):
        return x  # type: ignore[return-value]
    if type(x) is Tensor and x.is_cpu and x.dtype in _READABLE:
        return x.numpy(force=True) if x.dim() else x.item()
    if type(x) is list and all(isinstance(item, _NUMBERS) for item in x):
        x = np.array(x)
    return x if type(x) is np.ndarray and x.dtype.kind in "biuf" else None


def _restricted_entries(signature: ModelSignature) -> tuple[list[tuple[slice, int]], list[slice]]:
    """Return the entries of an observation whose values `Series` might refuse or warn of.

    Returns:
        The entries that go missing only in whole events, each with the size of an event, and the
        entries that are whole numbers.
    """
    everything = slice(0, signature.observation_shape.numel())
    inseparable = [] if signature.has_marginals else [(everything, everything.stop)]
    integers = [everything] if signature.labelled else []
    parts: dict[str | None, slice] = {}
    start = 0
    for name, spec in (signature.observed or {}).items():
        parts[name] = slice(start, start + spec.shape.numel())
        start = parts[name].stop
        if name in signature.indivisible:
            inseparable.append((parts[name], spec.shape.numel()))
        if not spec.dtype.is_floating_point:
            integers.append(parts[name])
    inseparable += [(parts.get(key, everything), size) for key, size in signature.assumed_marginals]
    return inseparable, integers
