"""Compares the error and the wall time of several filters on one model and series."""

import statistics
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..core.config import copy_with
from ..errors import DegeneracyWarning
from ..filters.base import ParticleFilter
from ..resampling.names import as_resampler
from ..results.result import FilterResult
from ..tensors import circular
from ..tensors.arrays import Array, Inputs, Observations, as_tensor
from ..tensors.checks import check_count, import_optional
from ..tensors.progress import progress_bar
from ..tensors.pytree import State, leaves, tree_map
from ..tensors.rng_streams import resolve_seed
from ..tensors.warn import capture_warnings

if TYPE_CHECKING:
    from pandas import DataFrame

_COLUMNS = ("particles", "seconds", "rmse", "log_likelihood", "log_likelihood_sd")


@dataclass(frozen=True, eq=False)
class Comparison:
    """The result of `compare`, which prints as a table.

    Attributes:
        rows: For each filter, its `particles`; the median `seconds` of a run; the `rmse` of its
            filtered mean; and the mean and standard deviation of its log-likelihood, as
            `log_likelihood` and `log_likelihood_sd`.
    """

    rows: dict[str, dict[str, float]]

    def to_frame(self) -> "DataFrame":
        """Return the table as a pandas frame."""
        return import_optional("pandas", "pandas").DataFrame.from_dict(self.rows, orient="index")

    def __repr__(self) -> str:
        width, formats = max(map(len, self.rows)), (",d", ".4f", ".4g", ".3f", ".3f")
        lines = [" " * width + "".join(f"{column:>{len(column) + 4}}" for column in _COLUMNS)]
        for name, row in self.rows.items():
            cells = (f" {row[c]:>{len(c) + 3}{f}}" for c, f in zip(_COLUMNS, formats, strict=True))
            lines.append(f"{name:<{width}}" + "".join(cells))
        return "\n".join(lines)


def compare(
    filters: Mapping[str, ParticleFilter],
    y: Observations,
    *,
    reference: ParticleFilter | Array | dict[str, Array] | None = None,
    num_runs: int = 20,
    inputs: Inputs = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Run each filter many times, and tabulate its error against its wall time.

    The error is the root of the mean, over runs and steps, of the squared distance between the
    filtered mean and the reference. The first run, in which a filter may compile, is not timed.

    Args:
        filters: The filters, by name.
        y: As for `ParticleFilter.run`.
        reference: An accurate filter, or the exact means in the shape of `result.mean`. By default
            the first filter, with systematic resampling and 50 times the most particles that any
            filter has, and at least 50,000.
        num_runs: How many runs to time.
        inputs: As for `ParticleFilter.run`.
        seed: As for `ParticleFilter.run`.
        progress: As for `ParticleFilter.run`.
    """
    if not isinstance(filters, Mapping) or not filters:
        raise TypeError(f"filters must be a dict of filters by name, got {filters!r}")
    runs = check_count("num_runs", num_runs, least=2)
    seed = resolve_seed(seed)
    rows = {}
    if reference is None:
        size = max(50_000, 50 * max(pf.num_particles for pf in filters.values()))
        options = {"resampler": as_resampler("systematic"), "compile": False}
        reference = copy_with(next(iter(filters.values())), num_particles=size, **options)
    if isinstance(reference, ParticleFilter):
        reference = reference.run(y, inputs=inputs, seed=seed - 1, progress=progress).mean
    reference = tree_map(lambda x: as_tensor(x, "reference"), reference)

    with (
        progress_bar(len(filters) * (runs + 1), progress, "compare") as bar,
        capture_warnings(DegeneracyWarning),  # The errors in the table show any degeneracy.
    ):
        for name, pf in filters.items():
            measured = []
            for run in range(runs + 1):
                start = time.perf_counter()
                result = pf.run(y, inputs=inputs, seed=seed + run, progress=False)
                total = float(result.log_likelihood.sum())  # This waits for the device.
                seconds = time.perf_counter() - start
                measured.append((seconds, _squared_error(result, reference), total))
                bar.update()
            times, errors, totals = torch.tensor(measured[1:], dtype=torch.float64).unbind(1)
            figures = (statistics.median(times), errors.mean().sqrt(), totals.mean(), totals.std())
            rows[name] = dict(zip(_COLUMNS, (pf.num_particles, *map(float, figures)), strict=True))
    return Comparison(rows)


def _squared_error(result: FilterResult, reference: State) -> float:
    """Return the squared distance of the filtered mean from `reference`, averaged over steps."""

    def leaf_error(pair: tuple[Tensor, Tensor], periods: Tensor | None) -> float:
        estimate, truth = pair
        if truth.shape != estimate.shape:
            raise ValueError(
                f"reference has shape {tuple(truth.shape)}, not {tuple(estimate.shape)}"
            )
        return float(circular.difference(estimate, truth.to(estimate), periods).square().sum())

    pairs = tree_map(lambda *pair: pair, result.mean, reference)
    errors = circular.map_with_periods(leaf_error, pairs, result.state.periods)
    return sum(leaves(errors)) / result.ess.numel()
