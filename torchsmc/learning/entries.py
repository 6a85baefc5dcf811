"""The names of a parameter's entries, such as `level[north]` for one unit of a panel."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from ..data.columns import Axis, ColumnLabels
from ..data.continuation import arrange_like
from ..data.named_observations import column_names_of
from ..data.series import Data
from ..data.time_series import TimeSeries
from ..data.timeline import Label, format_labels
from ..filters.base import ParticleFilter
from ..tensors.arrays import Observations
from ..tensors.pytree import State
from ..tensors.shapes import pad_right
from ..tensors.warn import capture_warnings
from .priors import Priors, example_priors
from .problem import Build, Problem

Units = Mapping[str, Axis]
"""The units of a panel, for each parameter whose first dimension has an entry for each of them."""


def units_by_parameter(problem: Problem) -> dict[str, Axis]:
    """Return the `Units` of a problem, which are empty if its data do not name any."""
    columns, signature = problem.data.columns, problem.signature
    axis = columns.units if columns else None
    if axis is None or axis.labels is None:
        return {}
    size = (len(axis.labels),)
    if signature.batch != size and signature.blocks is None:
        return {}  # The columns are the parts of one observation.
    example = problem.space.parameters(problem.example_point[0])
    own = [name for name, num_dims in problem.singleton_dims.items() if num_dims == 0]
    return {name: axis for name in own if example[name].shape[:1] == size}


def named_units(y: Any) -> tuple[Label, ...] | None:
    """Return the units of a `TimeSeries`, or the names of the columns of a frame or a series."""
    if isinstance(y, TimeSeries):
        return y.units or y.timeline.observed_names
    if hasattr(y, "to_frame"):
        return (y.name,) if isinstance(y.name, str) else None
    naming = None if isinstance(y, Mapping) else column_names_of(y, one_row=False)
    return naming and naming.names


def arrange_for_fit(y: Any, columns: ColumnLabels | None, units: Units | None) -> Any:
    """Return `y` with the units of a fit that has parameters by unit. One that it lacks is empty.

    If no parameter is by unit, the units need not be the fit's, and any new ones stay as they are.
    """
    axis = next(iter((units or {}).values()), None)
    given, fitted = named_units(y), axis and axis.labels
    if isinstance(y, TimeSeries):
        like = (columns.end if columns else None) or y.timeline
        if like.units and set(given or ()) <= set(like.units):
            fitted = fitted or like.units
        return arrange_like(y, replace(like, units=fitted))
    if not (given and fitted and hasattr(y, "iloc") and set(given) <= set(fitted)):
        return y
    return (y.to_frame() if y.ndim == 1 else y).reindex(columns=fitted)


def entry_names(name: str, shape: tuple[int, ...], axis: Axis | None) -> list[str]:
    """Return the name of each entry of a parameter, whose first index may be a unit of `axis`."""
    if not shape:
        return [name]
    labels = (axis and axis.labels) or range(shape[0])
    indices = ((labels[first], *rest) for first, *rest in np.ndindex(*shape))
    return [f"{name}[{','.join(map(str, index))}]" for index in indices]


def name_entries(estimates: Mapping[str, Tensor], units: Units | None) -> dict[str, State]:
    """Split each `(rows, *shape)` estimate by the units of a `TimeSeries`, for a frame's columns.

    The columns of a plain `y` do not name entries here, where programs read them by position.
    """
    columns: dict[str, State] = {}
    for name, values in estimates.items():
        axis = (units or {}).get(name)
        names = entry_names(name, values.shape[1:], axis if axis and axis.name else None)
        columns |= zip(names, values.reshape(len(values), -1).unbind(1), strict=True)
    return columns


class Entry(NamedTuple):
    """One entry of a parameter, which a profile treats as a scalar parameter called `name`."""

    name: str
    parameter: str
    mask: Tensor

    def substitute(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return the parameters with the scalar's value written into the entry."""
        whole = values[self.parameter]
        scalar = pad_right(values[self.name], whole.dim()).to(whole.dtype)
        return values | {self.parameter: torch.where(self.mask, scalar, whole)}

    def build_with(self, build: Build, values: dict[str, Tensor]) -> ParticleFilter:
        """Call a `build` that knows only the whole parameter."""
        return build({k: x for k, x in self.substitute(values).items() if k != self.name})


def find_entry(name: str, priors: Priors, y: Observations) -> Entry | None:
    """Return the entry that `name` refers to, or None if it is not of the form `parameter[...]`."""
    parameter, bracket, _ = name.partition("[")
    if name in priors or not bracket or parameter not in priors:
        return None
    prior = example_priors(priors)[parameter]
    example = prior.sample()
    support = prior.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if support is not None and support.event_dim:
        raise ValueError(f"the entries of {parameter} constrain one another, so none can be fixed")
    with capture_warnings(Warning):  # The fit itself gives them.
        columns = Data.read(y).columns
    axis = columns.units if columns else None
    is_by_unit = axis is not None and example.shape[:1] == (len(axis.labels or ()),)
    by_unit = entry_names(parameter, example.shape, axis if is_by_unit else None)
    for names in (by_unit, entry_names(parameter, example.shape, None)):
        if name in names:
            mask = torch.tensor([other == name for other in names], device=example.device)
            return Entry(name, parameter, mask.view(example.shape))
    raise ValueError(f"there is no entry {name!r} among {format_labels(tuple(by_unit))}")
