"""The Kalman filter's algebra: a Gaussian state under linear maps with Gaussian noise."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from ..tensors.linalg import cholesky, eye_like, invert_lower, keep_seen, matvec
from ..tensors.shapes import unbroadcast
from ..tensors.warn import warn
from .families import has_gaussian_density, replaces_sampler, unwrap
from .point_masses import find_point_masses


class Gaussian(NamedTuple):
    """A mean `(..., d)` and a covariance `(..., d, d)`."""

    mean: Tensor
    covariance: Tensor

    @classmethod
    def of(cls, distribution: Distribution) -> "Gaussian":
        """Return the moments of a normal distribution. A scalar becomes a vector of length 1.

        Warn of a subclass with its own density or sampler, which the moments do not describe.
        """
        base, event_dims = unwrap(distribution).base, len(distribution.event_shape)
        if isinstance(base, Independent):  # A subclass with its own density.
            base = base.base_dist
        if not isinstance(base, Normal | MultivariateNormal) or event_dims > 1:
            raise TypeError(f"expected a normal distribution, got {type(distribution).__name__}")
        if not is_gaussian(distribution):
            warn(
                f"the Kalman update reads {type(unwrap(distribution).base).__name__} as a plain "
                "normal distribution, and does not call its own log_prob or sampler. If those "
                "differ from a normal's, use BootstrapFilter, or a proposal of your own."
            )
        if isinstance(base, MultivariateNormal):
            return cls(base.loc, unbroadcast(base.covariance_matrix, 2))
        mean, scale = (x if event_dims else x[..., None] for x in (base.loc, base.scale))
        return cls(mean, torch.diag_embed(unbroadcast(scale, 1) ** 2))

    def distribution(self, scalar: bool = False) -> Normal | MultivariateNormal:
        """Return a `Normal` if `scalar`, and otherwise a `MultivariateNormal`."""
        return self._distribution(scalar, cholesky)

    def state_distribution(
        self, scalar: bool = False, prior: Distribution | None = None
    ) -> Normal | MultivariateNormal:
        """Return a `distribution` that can be drawn from even if the covariance is singular.

        A posterior is singular exactly where its `prior` is, whatever the rounding errors.
        """
        found = prior and find_point_masses(unwrap(prior).base)
        factorise = partial(_semidefinite_cholesky, is_determined=found[0] if found else None)
        return self._distribution(scalar, factorise)

    def _distribution(
        self, scalar: bool, factorise: Callable[[Tensor], Tensor]
    ) -> Normal | MultivariateNormal:
        if scalar:
            return Normal(self.mean[..., 0], self.covariance[..., 0, 0].sqrt())
        # Coordinates of zero variance are left out of the Cholesky factorisation, which would fail.
        has_variance = self.covariance.diagonal(0, -2, -1) != 0
        factor = factorise(keep_seen(self.covariance, has_variance)) * has_variance[..., None]
        return MultivariateNormal(self.mean, scale_tril=factor)


def is_gaussian(distribution: object) -> bool:
    """Return whether both the density and the sampler are known to be those of a normal."""
    if not isinstance(distribution, Distribution):
        return False
    base = unwrap(distribution).base
    is_plain = has_gaussian_density(base) and not replaces_sampler(base)
    return is_plain and isinstance(base, Normal | MultivariateNormal)


def _semidefinite_cholesky(covariance: Tensor, is_determined: Tensor | None) -> Tensor:
    """Return a Cholesky factor, with a column of zeros for each coordinate that others determine.

    A singular matrix is factorised with a few rounding errors added to its diagonal. Unless the
    mask `is_determined` is given, it marks the pivots of that size. An indefinite matrix gives NaN.
    """
    eps = torch.finfo(covariance.dtype).eps
    rounding = 2 * covariance.shape[-1] * eps * covariance.detach().diagonal(0, -2, -1)
    if is_determined is None:
        is_regular = cholesky(covariance.detach()).diagonal(0, -2, -1).square() > rounding
    else:
        is_regular = ~is_determined
    jitter = rounding * ~is_regular.all(-1, keepdim=True)
    factor = cholesky(covariance + torch.diag_embed(jitter))
    if is_determined is None:
        is_determined = factor.diagonal(0, -2, -1).square() < 30 * jitter
    return factor.masked_fill(is_determined[..., None, :], 0.0)


class LinearGaussianMap(NamedTuple):
    """The map x -> matrix x + offset + N(0, covariance)."""

    matrix: Tensor
    covariance: Tensor
    offset: Tensor | None = None

    def at(self, x: Tensor) -> Gaussian:
        """Return the distribution of the output, given the input `x`."""
        mean = matvec(self.matrix, x)
        return Gaussian(mean if self.offset is None else mean + self.offset, self.covariance)

    def predict(self, prior: Gaussian) -> Gaussian:
        """Return the distribution of the output for a Gaussian input: the Kalman prediction."""
        covariance = self.matrix @ prior.covariance @ self.matrix.mT + self.covariance
        return Gaussian(self.at(prior.mean).mean, covariance)

    def restricted_to(self, seen: Tensor | None) -> "LinearGaussianMap":
        """Return the map with each unobserved output replaced by standard normal noise.

        The parameters of the unobserved outputs are not used, and may be NaN.
        """
        if seen is None:
            return self
        matrix = torch.where(seen[..., None], self.matrix, 0.0)
        offset = None if self.offset is None else torch.where(seen, self.offset, 0.0)
        return LinearGaussianMap(matrix, keep_seen(self.covariance, seen), offset)

    def condition(self, prior: Gaussian, y: Tensor, seen: Tensor | None = None) -> Gaussian:
        """Return the distribution of x given the observed part of `y`: the Kalman update."""
        sensor = self.restricted_to(seen)
        matrix, noise, _ = sensor
        residual = y - sensor.at(prior.mean).mean
        if seen is not None:
            residual = torch.where(seen, residual, 0.0)
        cross = prior.covariance @ matrix.mT
        whitener = invert_lower(cholesky(matrix @ cross + noise))
        gain = cross @ whitener.mT @ whitener
        # The Joseph form stays positive definite when y is far more precise than the prior.
        kept = eye_like(matrix) - gain @ matrix
        covariance = kept @ prior.covariance @ kept.mT + gain @ noise @ gain.mT
        return Gaussian(prior.mean + matvec(gain, residual), (covariance + covariance.mT) / 2)
