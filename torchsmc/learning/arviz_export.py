"""Converts a sampler's draws to ArviZ's groups, with the data's times and units as coordinates."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from ..data.columns import Axis
from ..data.named_observations import split_observation
from ..data.timeline import Timeline
from ..results.sample import WeightedSample
from ..tensors.arrays import Inputs, Observations
from ..tensors.checks import import_optional
from ..tensors.pytree import leaves, tree_map
from .parameter_space import PosteriorSpace
from .problem import Build, Problem, sampler_context
from .replicates import one_step_log_likelihoods, problem_after, replicate

if TYPE_CHECKING:
    from xarray import DataTree


def to_arviz(
    fit: Any,
    samples: dict[str, Tensor],
    build: Build | None,
    y: Observations | None,
    inputs: Inputs,
    seed: int | None,
    progress: bool | None,
) -> "DataTree":
    """Implement `to_arviz`, for draws of the shape `(chains, draws, *shape)`."""
    arviz = import_optional("arviz", "arviz")
    if (build is None) != (y is None):
        raise TypeError("give to_arviz both build and y, or neither")
    groups, dims, coords = {"posterior": samples}, {}, {}
    extra_coords: dict[str, dict[str, Any]] = {"posterior": {}}
    for name, axis in (fit.units or {}).items():
        dims[name] = [f"{name}_dim_{at}" for at in range(samples[name].dim() - 2)]
        if axis.name is None:  # The columns of a plain `y`, which programs select by position.
            if f"{name}_unit" not in samples:
                extra_coords["posterior"][f"{name}_unit"] = dims[name][0], list(axis.labels or ())
        else:
            dims[name][0] = _free_name(axis.name, samples, dims[name][0])
            coords[dims[name][0]] = list(axis.labels or ())
    if build is not None and y is not None:
        flat = tree_map(lambda x: x.flatten(0, 1), samples)
        first = leaves(samples)[0]
        if not first.numel():
            raise ValueError("these chains have no draws yet; continue them with resume=")
        space = PosteriorSpace(WeightedSample(flat, first.new_zeros(first.shape[:2].numel())))
        with sampler_context(space, seed, "arviz"):
            problem = problem_after(fit, space, build, y, inputs)
            points = space.packing.pack(flat).unflatten(0, first.shape[:2])
            of_data, index = _groups_of_data(problem, points, progress)
        own_coords = _coords_of_data(problem, index, samples)
        if len(index) > 1:
            dim = _free_name("observation", [*samples, *own_coords], "observation_dim")
            for group in of_data:
                extra_coords[group] = {name: (dim, x) for name, x in own_coords.items()}
            own_coords = {dim: np.arange(len(index[0]))}
        dims |= {name: list(own_coords) for group in of_data.values() for name in group}
        groups, coords = groups | of_data, coords | own_coords
    arrays = tree_map(lambda x: x.cpu().numpy(), groups)
    if arviz.__version__.startswith("0."):
        tree = arviz.from_dict(**arrays, coords=coords, dims=dims)
    else:
        tree = arviz.from_dict(arrays, coords=coords, dims=dims)
    for group, labels in extra_coords.items():
        tree[group].coords.update(labels)
    return tree


def _groups_of_data(
    problem: Problem, points: Tensor, progress: bool | None
) -> tuple[dict[str, dict[str, Tensor]], list[np.ndarray]]:
    """Return the three groups for points `(chains, draws, d)`, and the index of their part of y.

    A row with nothing observed is left out, since leave-one-out would fail on it. The index is of
    the rows alone if every series has the same ones, and otherwise of the batch dimensions too.
    """
    signature, y = problem.signature, problem.data.y
    assert y is not None
    y = y[:, 0].expand(-1, *signature.batch, *signature.observation_shape).to(signature.device)
    is_observed = y.isnan().logical_not().reshape(len(y), *signature.batch, -1).any(-1)
    index = is_observed.reshape(len(y), -1).any(1).nonzero(as_tuple=True)
    if not is_observed[index].all():
        index = is_observed.nonzero(as_tuple=True)
    observed = split_observation(y[index], signature, cast=not y[index].isnan().any())
    is_named = isinstance(observed, dict)
    name = _free_name("y", problem.space.packing.shapes, "observed")
    name = next(iter(observed)) if is_named and len(observed) == 1 else name
    simulated = {
        "posterior_predictive": replicate(problem, points.flatten(0, 1), progress),
        "log_likelihood": one_step_log_likelihoods(problem, points.flatten(0, 1), progress),
    }
    groups = tree_map(lambda x: x[:, *index].unflatten(0, points.shape[:2]), simulated)
    groups["observed_data"] = observed
    named = {group: x if isinstance(x, dict) else {name: x} for group, x in groups.items()}
    return named, [positions.cpu().numpy() for positions in index]


def _coords_of_data(
    problem: Problem, index: list[np.ndarray], taken: Collection[str]
) -> dict[str, Any]:
    """Return the labels of time and of each batch dimension at `index`, by their names."""
    labels: Any = problem.data.labels
    name = getattr(labels, "name", None) or "time"
    if isinstance(labels, Timeline):
        name = "row" if labels.units else labels.time_name
    if getattr(labels, "tz", None) is not None:
        labels = labels.tz_convert(None)  # ArviZ's files hold dates in UTC.
    labels = labels.to_timestamp() if hasattr(labels, "to_timestamp") else labels
    coords = {_free_name(str(name), taken, "step"): np.asarray(labels)[index[0]]}
    batch, columns = problem.signature.batch, problem.data.columns
    axes = [Axis()] * len(batch)
    if columns and columns.units and batch[-1:] == (len(columns.units.labels or ()),):
        axes[-1] = columns.units
    for dim, (axis, size) in enumerate(zip(axes, batch, strict=True)):
        names = np.array(axis.labels or range(size))
        names = names[index[1 + dim]] if len(index) > 1 else names
        coords[_free_name(axis.name, taken, f"series_dim_{dim}")] = names
    if isinstance(labels, Timeline) and labels.units and labels.has_times and len(index) > 1:
        coords[_free_name(labels.time_name, taken, "step")] = labels.stamps[index[0], index[-1]]
    return coords


def _free_name(wanted: str | None, taken: Collection[str], otherwise: str) -> str:
    return otherwise if wanted is None or wanted in ("chain", "draw", *taken) else wanted
