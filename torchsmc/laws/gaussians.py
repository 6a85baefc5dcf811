"""The algebra of a Gaussian state under linear maps with Gaussian noise."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Independent, MultivariateNormal, Normal

from ..tensors.linalg import cholesky, eye_like, invert_lower, keep_seen, matvec
from ..tensors.tree import compact


class Gaussian(NamedTuple):
    """A mean `(..., d)` and a covariance `(..., d, d)`."""

    mean: Tensor
    covariance: Tensor

    @classmethod
    def of(cls, distribution: Any) -> "Gaussian":
        """The moments of a normal distribution. A scalar becomes a vector of one."""
        if isinstance(distribution, MultivariateNormal):
            return cls(distribution.loc, compact(distribution.covariance_matrix, 2))
        if isinstance(distribution, Normal):
            return cls(
                distribution.loc[..., None], compact(distribution.scale)[..., None, None] ** 2
            )
        inner = getattr(distribution, "base_dist", None)
        if isinstance(distribution, Independent) and isinstance(inner, Normal):
            return cls(inner.loc, torch.diag_embed(compact(inner.scale, 1) ** 2))
        raise TypeError(f"expected a normal distribution, got {type(distribution).__name__}")

    def distribution(self, scalar: bool = False) -> Normal | MultivariateNormal:
        """The distribution, over numbers if `scalar` and otherwise over vectors."""
        if scalar:
            return Normal(self.mean[..., 0], self.covariance[..., 0, 0].sqrt())
        return MultivariateNormal(self.mean, scale_tril=cholesky(self.covariance))


class Linear(NamedTuple):
    """The map x -> matrix x + offset + N(0, covariance)."""

    matrix: Tensor
    covariance: Tensor
    offset: Any = None

    def at(self, x: Tensor) -> Gaussian:
        """The law of the image of a point."""
        mean = matvec(self.matrix, x)
        return Gaussian(mean if self.offset is None else mean + self.offset, self.covariance)

    def push(self, prior: Gaussian) -> Gaussian:
        """The law of the image of a Gaussian."""
        spread = self.matrix @ prior.covariance @ self.matrix.mT + self.covariance
        return Gaussian(self.at(prior.mean).mean, spread)

    def condition(self, prior: Gaussian, y: Tensor, seen: Tensor | None = None) -> Gaussian:
        """The law of x given the coordinates of its image `y` that are `seen`."""
        matrix, noise, residual = self.matrix, self.covariance, y - self.at(prior.mean).mean
        if seen is not None:
            matrix, noise = matrix * seen[..., None], keep_seen(noise, seen)
            residual = torch.where(seen, residual, 0.0)
        cross = prior.covariance @ matrix.mT
        whitener = invert_lower(cholesky(matrix @ cross + noise))
        gain = cross @ whitener.mT @ whitener
        # Joseph's form stays positive definite when the observation is far sharper than the prior.
        kept = eye_like(matrix) - gain @ matrix
        covariance = kept @ prior.covariance @ kept.mT + gain @ noise @ gain.mT
        return Gaussian(prior.mean + matvec(gain, residual), (covariance + covariance.mT) / 2)
