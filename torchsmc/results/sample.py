"""A weighted sample, and the estimates it gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from ..tensors import circular, moments
from ..tensors.arrays import as_tensor
from ..tensors.checks import check_count
from ..tensors.pytree import State, gather_particles, nan_where_weights_vanish, tree_map
from ..tensors.rng_streams import new_stream, use_stream
from ..tensors.weights import NEG_INF, draw_indices, effective_sample_size, normalise


@dataclass(frozen=True, eq=False)
class WeightedSample:
    """Particles with weights. Where every weight is zero, the estimates are NaN.

    Attributes:
        particles: `(N, *batch, *event)`, or a dict of such tensors.
        log_weights: `(N, *batch)`. Those that torchsmc returns are normalised; yours need not be.
        periods: For angles and the like, the period of each coordinate or 0, as tensors in the
            event shape under the keys of `particles`. Their estimates are circular.
    """

    particles: State
    log_weights: Tensor
    periods: State = field(default=None, kw_only=True, repr=False)

    @property
    def mean(self) -> State:
        """The weighted mean, `(*batch, *event)`."""
        return self._each(circular.mean)

    @property
    def variance(self) -> State:
        """The weighted variance of each coordinate, `(*batch, *event)`."""
        return self._each(lambda *sample: circular.mean_and_variance(*sample)[1])

    @property
    def covariance(self) -> State:
        """The weighted covariance, `(*batch, *event, *event)`."""
        return self._each(circular.covariance)

    @property
    def ess(self) -> Tensor:
        """The effective sample size 1 / sum(w^2), of shape `batch`; 0 if every weight is zero."""
        return effective_sample_size(self._normalised).nan_to_num(torch.nan, posinf=0.0)

    def quantile(self, q: float | Sequence[float] | Tensor) -> State:
        """The smallest value of each coordinate with at least the weight `q` at or below it.

        The shape is `(*batch, *event)`, after one more dimension if `q` is a sequence.
        """
        levels = moments.as_quantile_levels(q, self.log_weights.device)
        return self._each(partial(circular.quantile, levels=levels), levels.dim())

    def expectation(self, f: Callable[[State], State]) -> State:
        """The weighted mean of `f(particles)`, which keeps the dimensions `(N, *batch)` first."""
        means = moments.expectation(f, self.particles, self._normalised.exp())
        return self._undefined_if_empty(means)

    def sample(self, n: int, *, seed: int | None = None) -> State:
        """Independent draws, `(n, *batch, *event)`."""
        with use_stream(new_stream(seed, "sample"), self.log_weights.device):
            return gather_particles(
                self.particles, draw_indices(self._normalised, check_count("n", n))
            )

    @property
    def _normalised(self) -> Tensor:
        return normalise(self.log_weights)[0]

    def _each(self, estimate: Callable[..., Tensor], lead: int = 0) -> State:
        weights = self._normalised.exp()
        estimates = circular.map_with_periods(
            lambda x, periods: estimate(as_tensor(x, "particles"), weights, periods),
            self.particles,
            self.periods,
        )
        return self._undefined_if_empty(estimates, lead)

    def _undefined_if_empty(self, estimates: State, lead: int = 0) -> State:
        alive = (self.log_weights.amax(0) > NEG_INF)[(None,) * lead]
        return nan_where_weights_vanish(estimates, alive)


def sample_by_step(draws: State, log_weights: Tensor, periods: State = None) -> WeightedSample:
    """Draws `(T, M, *batch, *event)` and weights `(T, M, *batch)`, with time as the first batch."""
    draws = tree_map(lambda x: x.transpose(0, 1), draws)
    return WeightedSample(draws, log_weights.transpose(0, 1), periods=periods)


def quantiles_by_step(sample: WeightedSample, q: float | Sequence[float] | Tensor) -> State:
    """The quantiles of a sample `sample_by_step`: `(T, Q, *batch, *event)`, or with no Q for one level."""
    levels = moments.as_quantile_levels(q, sample.log_weights.device)
    return tree_map(lambda x: x.movedim(levels.dim(), 0), sample.quantile(levels))
