"""The Kalman filter's algebra: a Gaussian state under linear maps with Gaussian noise."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from ..tensors.linalg import cholesky, eye_like, invert_lower, keep_seen, matvec
from ..tensors.shapes import unbroadcast


class Gaussian(NamedTuple):
    """A mean `(..., d)` and a covariance `(..., d, d)`."""

    mean: Tensor
    covariance: Tensor

    @classmethod
    def of(cls, distribution: Distribution) -> "Gaussian":
        """Return the moments of a normal distribution. A scalar becomes a vector of length 1."""
        if isinstance(distribution, MultivariateNormal):
            return cls(distribution.loc, unbroadcast(distribution.covariance_matrix, 2))
        if isinstance(distribution, Normal):
            return cls(
                distribution.loc[..., None], unbroadcast(distribution.scale)[..., None, None] ** 2
            )
        inner = getattr(distribution, "base_dist", None)
        if isinstance(distribution, Independent) and isinstance(inner, Normal):
            return cls(inner.loc, torch.diag_embed(unbroadcast(inner.scale, 1) ** 2))
        raise TypeError(f"expected a normal distribution, got {type(distribution).__name__}")

    def distribution(self, scalar: bool = False) -> Normal | MultivariateNormal:
        """Return a `Normal` if `scalar`, and otherwise a `MultivariateNormal`."""
        if scalar:
            return Normal(self.mean[..., 0], self.covariance[..., 0, 0].sqrt())
        # Coordinates of zero variance are left out of the Cholesky factorisation, which would fail.
        has_variance = self.covariance.diagonal(0, -2, -1) != 0
        factor = cholesky(keep_seen(self.covariance, has_variance)) * has_variance[..., None]
        return MultivariateNormal(self.mean, scale_tril=factor)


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
