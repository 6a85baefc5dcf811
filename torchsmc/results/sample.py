"""A weighted sample of particles, and the estimates computed from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from ..tensors import circular, moments
from ..tensors.arrays import as_tensor
from ..tensors.checks import check_count
from ..tensors.particles import gather_particles, nan_where_weights_vanish
from ..tensors.pytree import State, StateT, UserState, tree_map
from ..tensors.rng_streams import new_stream, use_stream
from ..tensors.weights import NEG_INF, draw_indices, effective_sample_size, normalise


@dataclass(frozen=True, eq=False)
class WeightedSample:
    """Particles with weights. Where every weight is zero, the estimates are NaN.

    Attributes:
        particles: `(N, *batch, *event)`, or a dict of such tensors.
        log_weights: `(N, *batch)`. torchsmc returns them normalised, but accepts them unnormalised.
        periods: The period of each coordinate, such as 2 pi for an angle, or 0 if it has none. It
            is a tensor of the event shape, or a dict with the keys of `particles`. Periodic
            coordinates get circular estimates.
    """

    particles: UserState
    log_weights: Tensor
    periods: UserState = field(default=None, kw_only=True, repr=False)

    @property
    def mean(self) -> UserState:
        """The weighted mean, `(*batch, *event)`."""
        return self._estimate(circular.mean)

    @property
    def variance(self) -> UserState:
        """The weighted variance of each coordinate, `(*batch, *event)`."""
        return self._estimate(lambda *sample: circular.mean_and_variance(*sample)[1])

    @property
    def covariance(self) -> UserState:
        """The weighted covariance, `(*batch, *event, *event)`."""
        return self._estimate(circular.covariance)

    @property
    def ess(self) -> Tensor:
        """The effective sample size 1 / sum(w^2), of shape `batch`; 0 if every weight is zero."""
        return effective_sample_size(self._normalised_log_weights).nan_to_num(torch.nan, posinf=0.0)

    def quantile(self, q: float | Sequence[float] | Tensor) -> UserState:
        """Return the weighted quantiles of each coordinate.

        A quantile is the smallest value with a total weight of at least `q` at or below it. The
        shape is `(*batch, *event)`, with one more leading dimension if `q` is a sequence.
        """
        levels = moments.as_quantile_levels(q, self.log_weights.device)
        return self._estimate(partial(circular.quantile, levels=levels), levels.dim())

    def expectation(self, f: Callable[[UserState], UserState]) -> UserState:
        """Return the weighted mean of `f(particles)`, whose shape must start `(N, *batch)`."""
        means = moments.expectation(f, self.particles, self._normalised_log_weights.exp())
        return self._nan_if_weights_vanish(means)

    def sample(self, n: int, *, seed: int | None = None) -> UserState:
        """Draw `n` particles independently by their weights: `(n, *batch, *event)`."""
        with use_stream(new_stream(seed, "sample"), self.log_weights.device):
            return gather_particles(
                self.particles, draw_indices(self._normalised_log_weights, check_count("n", n))
            )

    @property
    def _normalised_log_weights(self) -> Tensor:
        return normalise(self.log_weights)[0]

    def _estimate(self, estimate: Callable[..., Tensor], leading_dims: int = 0) -> State:
        """Apply `estimate(values, weights, periods)` to each tensor of the particles.

        `leading_dims` is the number of dimensions that the estimate has before the batch.
        """
        weights = self._normalised_log_weights.exp()
        estimates = circular.map_with_periods(
            lambda x, periods: estimate(as_tensor(x, "particles"), weights, periods),
            self.particles,
            self.periods,
        )
        return self._nan_if_weights_vanish(estimates, leading_dims)

    def _nan_if_weights_vanish(self, estimates: StateT, leading_dims: int = 0) -> StateT:
        has_weight = (self.log_weights.amax(0) > NEG_INF)[(None,) * leading_dims]
        return nan_where_weights_vanish(estimates, has_weight)


def sample_by_step(
    draws: State, log_weights: Tensor, periods: circular.Periods = None
) -> WeightedSample:
    """Return a `WeightedSample` whose first batch dimension is time.

    `draws` has shape `(T, M, *batch, *event)`, and `log_weights` has shape `(T, M, *batch)`.
    """
    draws = tree_map(lambda x: x.transpose(0, 1), draws)
    return WeightedSample(draws, log_weights.transpose(0, 1), periods=periods)


def quantiles_by_step(sample: WeightedSample, q: float | Sequence[float] | Tensor) -> State:
    """Return the quantiles of a sample from `sample_by_step`, with time first.

    The shape is `(T, Q, *batch, *event)`, without Q if `q` is a single number.
    """
    levels = moments.as_quantile_levels(q, sample.log_weights.device)
    return tree_map(lambda x: x.movedim(levels.dim(), 0), sample.quantile(levels))
