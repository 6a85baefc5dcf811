"""`Backtest`: the scores of past forecasts, and the comparison of two sets of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..results.frames import as_frame
from ..tensors import circular
from ..tensors.checks import check_choice, import_optional
from ..tensors.pytree import UserState, flatten_with_paths, tree_map
from ..tensors.warn import warn

if TYPE_CHECKING:
    from pandas import DataFrame


class ScoreDifference(NamedTuple):
    """The mean difference between two backtests' scores at each horizon, and its standard error."""

    mean: UserState
    standard_error: UserState


@dataclass(frozen=True, eq=False, kw_only=True)
class Backtest:
    """The scores of forecasts from each origin: the first row that a forecast has not seen.

    Entry `[i, j]` scores row `start + i + horizons[j] - 1`, from the rows before `start + i`. It is
    NaN if that row is missing or past the end. A vector has one log score, but a CRPS and a PIT for
    each coordinate, in further dimensions. Named observations have dicts of those two.

    Attributes:
        log_score: The log predictive density, `(origins, horizons, *batch)`. Higher is better. It
            is NaN if the likelihood has no density.
        crps: The continuous ranked probability score, in the units of y. Lower is better.
        pit: The probability integral transform: the predictive probability of a lower value, with
            ties broken at random. It is uniform under the right model. It is in float64.
        start: The row of the first origin.
        horizons: The numbers of steps ahead.
        index: The labels of the origins.

    Reference:
        Gneiting and Raftery (2007), Strictly proper scoring rules, prediction, and estimation.
    """

    log_score: Tensor
    crps: UserState
    pit: UserState
    start: int
    horizons: tuple[int, ...]
    index: Sequence[object]
    _y: Tensor | None = None  # What was scored, `(origins, *batch, values)`, in increasing order.

    def compare(
        self, other: "Backtest", score: str = "log_score", *, pool: bool = False
    ) -> ScoreDifference:
        """Return the mean of this backtest's score less that of `other`, with its standard error.

        Each is `(horizons, *batch)`, over the entries that both have. The error allows for serial
        correlation, by the estimator of Newey and West (1987). The mean over its error is the
        statistic of Diebold and Mariano (1995).

        Args:
            other: A backtest of the same rows and horizons.
            score: `"log_score"` or `"crps"`.
            pool: Average over the batch too, as for the units of a panel.
        """
        check_choice("score", score, ("log_score", "crps"))
        ours, theirs = self._describe(score), other._describe(score)
        if ours != theirs:
            raise ValueError(
                f"the backtests must be of the same rows, but have {ours} and {theirs}"
            )
        if self._y is not None and other._y is not None and _differ(self._y, other._y):
            warn(
                "the backtests scored different values of y, so their difference does not say "
                "which model is better. Give both the same data, on the same scale."
            )
        last_batch_dim = self.log_score.dim() - 1

        def estimate(own: Tensor, others: Tensor) -> Tensor:
            differences = own.double() - others if own.is_cpu else own - others
            if pool and last_batch_dim > 1:
                by_series = differences.flatten(2, last_batch_dim)
            else:
                by_series = differences[:, :, None]
            by_horizon = map(_mean_and_error, by_series.unbind(1), self.horizons)
            return torch.stack([*by_horizon], 1)

        both = tree_map(estimate, getattr(self, score), getattr(other, score))
        return ScoreDifference(tree_map(lambda x: x[0], both), tree_map(lambda x: x[1], both))

    def to_frame(self) -> "DataFrame":
        """Return a pandas frame of the scores, with a row for each horizon and origin."""
        scores = {"log_score": self.log_score, "crps": self.crps, "pit": self.pit}
        frames = []
        for position, horizon in enumerate(self.horizons):
            columns = tree_map(lambda x, at=position: x[:, at], scores)
            frames.append(as_frame(columns, self.index, self.log_score.dim() - 2))
            frames[-1].insert(0, "horizon", horizon)
        return import_optional("pandas", "pandas").concat(frames)

    def _describe(self, score: str) -> str:
        shapes = sorted(flatten_with_paths(tree_map(Tensor.size, getattr(self, score))).items())
        listed = ", ".join(".".join([*key, str(tuple(shape))]) for key, shape in shapes)
        return f"start {self.start}, horizons {self.horizons}, shape {listed}"

    def __repr__(self) -> str:
        lines = [f"Backtest: {len(self.log_score)} origins from row {self.start}, mean scores"]
        scores = flatten_with_paths({"log score": self.log_score, "CRPS": self.crps})
        for at, horizon in enumerate(self.horizons):
            means = (f"{' '.join(key)} {x[:, at].nanmean():.4g}" for key, x in scores.items())
            lines.append(f"  horizon {horizon:<4}{', '.join(means)}")
        return "\n".join(lines)


def _differ(first: Tensor, second: Tensor) -> bool:
    """Return whether two series differ in an observation of which each has some value."""
    if first.shape != second.shape:
        return True
    second = second.to(first)
    is_shared = ~(first.isnan().all(-1) | second.isnan().all(-1))
    return not first[is_shared].allclose(second[is_shared], atol=0, equal_nan=True)


def _mean_and_error(values: Tensor, horizon: int) -> Tensor:
    """Return the mean of `(origins, series, ...)` over two dimensions, stacked on its error."""
    is_scored, mean = ~values.isnan(), values.nanmean((0, 1))
    count, centred = is_scored.sum((0, 1)), (values - mean).where(is_scored, 0.0)
    # Forecasts overlap for `horizon` steps, and a wrong model errs alike for longer.
    width = min(len(values), math.ceil(1.3 * len(values) ** 0.5) + 2 * (horizon - 1))
    lost_to_centring = _bartlett_sum(is_scored.to(values), width) / count.square()
    together = _bartlett_sum(centred, width) / (1 - lost_to_centring).clamp(min=1e-6)
    apart = centred.sum(0).square().sum(0)  # It serves for many short, independent series.
    error = together.maximum(apart).sqrt() / count
    return torch.stack([mean, error.where(count > 1, torch.nan)])


def _bartlett_sum(values: Tensor, width: int) -> Tensor:
    """Sum the products of all pairs of origins' totals, with weights that fall to 0 at `width`.

    Those weights, Bartlett's, are what the squares of moving sums give.
    """
    totals = values.sum(1)
    padding = totals.new_zeros(width - 1, *totals.shape[1:])
    sums = torch.cat([padding, totals, padding]).unfold(0, width, 1).sum(-1)
    return sums.square().sum(0) / width


def circular_crps(draws: Tensor, value: Tensor, periods: Tensor) -> Tensor:
    """Estimate the CRPS with the distance round a circle, from random pairs of the draws.

    Reference:
        Grimit, Gneiting, Berrocal and Johnson (2006), The continuous ranked probability score for
        circular variables and its application to mesoscale forecast ensemble verification.
    """
    draws, periods = draws[..., torch.randperm(draws.shape[-1])], periods[..., None]
    error = circular.difference(draws, value[..., None], periods).abs()
    spread = circular.difference(draws, draws.roll(1, -1), periods).abs()
    return (error - spread / 2).mean(-1)


def crps_of_sample(draws: Tensor, value: Tensor) -> Tensor:
    """Estimate E|Y - value| - E|Y - Y'| / 2 without bias, from draws in the last dimension."""
    errors, size = draws - value[..., None], draws.shape[-1]
    if errors.is_cpu:  # NumPy's sort is vectorised, and many times faster than PyTorch's.
        errors.numpy().sort()
    else:
        errors = errors.sort().values
    weights = torch.arange(1 - size, size, 2).to(errors) / (size * (size - 1))
    return errors.abs().mean(-1) - errors @ weights


def rank_in_sample(draws: Tensor, value: Tensor, uniform: Tensor) -> Tensor:
    """Return the PIT of `value` as its rank among the draws, in which it counts as one more."""
    below, equal = (draws < value[..., None]).sum(-1), (draws == value[..., None]).sum(-1)
    return (below + uniform * (equal + 1)) / (draws.shape[-1] + 1)
