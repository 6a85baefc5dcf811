"""Marginal smoothing: forward filtering, backward smoothing (FFBSm)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..core.by_observation import blank_past_the_end
from ..core.config import FilterLike
from ..data.series import Data
from ..engine.run import Run
from ..model.properties import Needs, declare, rely_on
from ..results.frames import as_frame
from ..results.sample import quantiles_by_step, sample_by_step
from ..tensors.arrays import Inputs, Observations
from ..tensors.pytree import UserState
from ..tensors.weights import NEG_INF, log_sum, normalise
from .diversity import check_marginals
from .history import BACKWARD_WEIGHTS, History, only_lineages

if TYPE_CHECKING:
    from pandas import DataFrame

_NEEDS = declare(
    Needs(
        "smooth_marginals", BACKWARD_WEIGHTS, instead="smooth(method='genealogy') needs no density."
    )
)


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothedMarginals:
    """A weighted sample from the smoothing marginal p(x_t | y) of each step.

    Attributes:
        particles: `(T, N, *batch, *event)`.
        log_weights: `(T, N, *batch)`, normalised.
        mean: `(T, *batch, *event)`.
        variance: `(T, *batch, *event)`.
        index: The row labels of `y` if it has any, else the step numbers.
        periods: The periods of the state's periodic coordinates.
    """

    particles: UserState
    log_weights: Tensor
    mean: UserState
    variance: UserState
    index: Iterable[object]
    periods: Tensor | dict[str, Tensor] | None = None

    def quantile(self, q: float | Sequence[float] | Tensor) -> UserState:
        """Return the quantiles of each step, `(T, Q, *batch, *event)`. A scalar `q` has no Q."""
        return quantiles_by_step(sample_by_step(self.particles, self.log_weights, self.periods), q)

    def to_frame(self) -> "DataFrame":
        """Return the mean and variance as a pandas frame, with the row labels of `y`."""
        moments = {"mean": self.mean, "variance": self.variance}
        return as_frame(moments, self.index, self.log_weights.dim() - 2)


@torch.no_grad()
def smooth_marginals(
    pf: FilterLike, y: Observations, *, inputs: Inputs = None, seed: int | None = None
) -> SmoothedMarginals:
    """Estimate each p(x_t | y) by reweighting a filter's particles backwards in time.

    This is forward filtering, backward smoothing (FFBSm), and costs O(N^2) per step. With filter
    weights w and transition density f, the smoothing weights v are

        v_t[n] = sum_m v_{t+1}[m] w_t[n] f(x[m] | x[n]) / sum_k w_t[k] f(x[m] | x[k])

    The arguments are as for `ParticleFilter.run`.

    Reference:
        Doucet, Godsill and Andrieu (2000), On sequential Monte Carlo sampling methods for
        Bayesian filtering.
    """
    data = Data.read(y, inputs)
    run = Run.of(pf, data)
    rely_on(_NEEDS, run.signature)
    history = History(run.without_padding(), seed)
    reweight = _reweight_by_lineages if only_lineages(run.signature) else _reweight
    log_weights = reweight(history).where(history.has_weight, NEG_INF)
    check_marginals(history, log_weights)
    particles = history.as_results(history.particles, run.series)
    log_weights = log_weights[history.data.observed_rows]
    sample = sample_by_step(particles, log_weights, run.signature.periods)
    moments = {"mean": sample.mean, "variance": sample.variance}
    return SmoothedMarginals(
        particles=particles,
        log_weights=log_weights,
        **blank_past_the_end(moments, run.series.ended()),
        index=data.labels,
        periods=run.signature.periods,
    )


def _reweight(history: History) -> Tensor:
    with history.backward_pass("backward") as sampler:
        if sampler is None:
            return _reweight_eagerly(history)
        last = history.state.log_weights
        return sampler.marginals(history.particle_buffer(sampler), last, history.has_weight)


def _reweight_by_lineages(history: History) -> Tensor:
    """Give each particle the total weight of its descendants at the last step."""
    smoothed = [history.log_weights[-1].exp()]
    for ancestors in history.ancestors[1:].flip(0):
        smoothed.append(torch.zeros_like(smoothed[-1]).scatter_add(0, ancestors, smoothed[-1]))
    return torch.stack(smoothed[::-1]).log()


def _reweight_eagerly(history: History) -> Tensor:
    smoothed = [history.log_weights[-1]]
    for t in reversed(range(history.data.length - 1)):
        total = torch.full_like(smoothed[-1], NEG_INF)
        for chunk, table in history.backward_weights(t, history.at(t + 1), len(total)):
            log_terms = normalise(table)[0] + smoothed[-1][chunk]
            total = torch.logaddexp(total, log_sum(log_terms.transpose(0, 1)))
        smoothed.append(normalise(total)[0])
    return torch.stack(smoothed[::-1])
