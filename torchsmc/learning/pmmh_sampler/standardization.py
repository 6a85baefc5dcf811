"""The local parameters' approximate posterior given the others, for a partially non-centred move.

Where the spread of a hierarchy is small, the local parameters must follow the hyperparameters
exactly. Where it is large, the data hold them, and they should stay. One posterior may have both
regions. So a proposal for the hyperparameters keeps each local coordinate at the same number of
standard deviations from its conditional mean.

That mean and standard deviation come from two parabolas: one through the log prior, found for each
proposal, and one through the log-likelihood, found in warm-up. They need not be accurate. Any
functions of the other parameters give an exact chain.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..mcmc.random_walk import quantiles_of_draws
from .target import Target

_NUM_FILTERS = 16  # For each point of the log-likelihood's parabola.


class Standardization(NamedTuple):
    """The parabola of the log-likelihood in each local coordinate. All are `(series, local)`.

    Attributes:
        centre: The parabolas pass through this value of the coordinate.
        width: They also pass this far to each side. It is the unit of the next two.
        slope: The first derivative at the centre.
        precision: Minus the second derivative.
    """

    centre: Tensor
    width: Tensor
    slope: Tensor
    precision: Tensor

    @classmethod
    def without_data(cls, local: Tensor) -> "Standardization":
        """Return the fully non-centred one, for a sample `(count, series, local)`."""
        low, centre, high = quantiles_of_draws(local, 0.1, 0.5, 0.9)
        zeros = torch.zeros_like(centre)
        return cls(centre, (high - low).clamp(min=1e-6), zeros, zeros)

    @classmethod
    def of(cls, target: Target, sample: Tensor, points: Tensor, local: Tensor) -> "Standardization":
        """Fit the parabolas across a `sample` of points, with the other parameters at `points`.

        `local` holds the local coordinates, as `ParameterRoles.indices` gives them.
        """
        grid = cls.without_data(sample[:, local])
        batches = grid._stencil(points, local)
        runs = [
            torch.stack([target.evaluate(batch)[0] for batch in batches])
            for _ in range(max(_NUM_FILTERS // len(points), 1))
        ]
        slope, precision = _parabolas(torch.cat(runs, 1).to(points))
        is_finite = (slope + precision).isfinite()
        slope, precision = (x.where(is_finite, torch.nan).nanmean(0) for x in (slope, precision))
        return grid._replace(slope=slope.nan_to_num(), precision=precision.nan_to_num().relu())

    def moments(self, target: Target, points: Tensor, local: Tensor) -> tuple[Tensor, Tensor]:
        """Return the conditional means and standard deviations, `(count, series, local)`.

        They do not depend on the local coordinates of `points`.
        """
        stencil = self._stencil(points, local)
        log_priors = target.log_prior(stencil.flatten(0, 1))[:, :-1].unflatten(0, stencil.shape[:2])
        slope, precision = _parabolas(log_priors)
        is_finite = (slope + precision).isfinite()
        slope = self.slope + slope.where(is_finite, 0.0).to(points)
        precision = (self.precision + precision.where(is_finite, 0.0).to(points)).clamp(min=1)
        return self.centre + self.width * slope / precision, self.width * precision.rsqrt()

    def _stencil(self, points: Tensor, local: Tensor) -> Tensor:
        """Return copies of the points: at the centre, then above and below it along each axis."""
        axes = torch.eye(local.shape[1], dtype=points.dtype, device=points.device)
        offsets = torch.cat([torch.zeros_like(axes[:1]), axes, -axes])
        stencil = points.repeat(len(offsets), 1, 1)
        stencil[:, :, local] = self.centre + self.width * offsets[:, None, None]
        return stencil


def _parabolas(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the slopes and the precisions, from `(stencil, count, series)` values."""
    above, below = (values[1:] - values[0]).movedim(0, -1).chunk(2, -1)
    return (above - below) / 2, -(above + below)
