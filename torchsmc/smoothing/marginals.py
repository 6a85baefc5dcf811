"""New weights for a filter's particles, given the whole series."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..core.config import FilterLike
from ..data.series import Data
from ..engine.run import Run
from ..results.frames import as_frame
from ..results.sample import quantiles_by_step, sample_by_step
from ..tensors.arrays import Inputs, Observations
from ..tensors.pytree import State
from ..tensors.weights import NEG_INF, log_sum, normalise
from .history import History
from .paths import require_density

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothedMarginals:
    """For each step, a weighted sample for p(x_t | y).

    Attributes:
        particles: `(T, N, *batch, *event)`.
        log_weights: `(T, N, *batch)`, normalised.
        mean: `(T, *batch, *event)`.
        variance: `(T, *batch, *event)`.
        index: The row labels of `y` if it has any, else the step numbers.
        periods: Those of the state's periodic coordinates.
    """

    particles: State
    log_weights: Tensor
    mean: State
    variance: State
    index: Iterable[object]
    periods: Tensor | dict[str, Tensor] | None = None

    def quantile(self, q: float | Sequence[float] | Tensor) -> State:
        """The quantiles of each step: `(T, Q, *batch, *event)`, or with no Q for one level."""
        return quantiles_by_step(sample_by_step(self.particles, self.log_weights, self.periods), q)

    def to_frame(self) -> "DataFrame":
        """The mean and variance as a pandas frame, labelled as `y` was."""
        return as_frame({"mean": self.mean, "variance": self.variance}, self.index)


@torch.no_grad()
def smooth_marginals(
    pf: FilterLike, y: Observations, *, inputs: Inputs = None, seed: int | None = None
) -> SmoothedMarginals:
    """Reweight the particles of each step backwards, at a cost of N^2 a step.

        v_t[n] = sum_m v_{t+1}[m] w_t[n] f(x[m] | x[n]) / sum_k w_t[k] f(x[m] | x[k])

    The arguments are as for `ParticleFilter.run`.

    Reference:
        Doucet, Godsill and Andrieu (2000), On sequential Monte Carlo sampling methods for
        Bayesian filtering.
    """
    run = Run.of(pf, data := Data.read(y, inputs))
    require_density(run.signature, "smooth_marginals")
    history = History(run, seed)
    with history.backwards("backward") as native:
        if native is None:
            log_weights = _weight_eagerly(history)
        else:
            last = history.state.log_weights
            log_weights = native.marginals(history.ring(native), last, history.alive)
    log_weights = log_weights.where(history.alive, NEG_INF)
    sample = sample_by_step(history.particles, log_weights, run.signature.periods)
    return SmoothedMarginals(
        particles=history.particles,
        log_weights=log_weights,
        mean=sample.mean,
        variance=sample.variance,
        index=data.labels,
        periods=run.signature.periods,
    )


def _weight_eagerly(history: History) -> Tensor:
    smoothed = [history.log_weights[-1]]
    for t in reversed(range(history.data.length - 1)):
        total = torch.full_like(smoothed[-1], NEG_INF)
        for cut, table in history.backward_weights(t, history.at(t + 1), len(total)):
            shares = normalise(table)[0] + smoothed[-1][cut]
            total = torch.logaddexp(total, log_sum(shares.transpose(0, 1)))
        smoothed.append(normalise(total)[0])
    return torch.stack(smoothed[::-1])
