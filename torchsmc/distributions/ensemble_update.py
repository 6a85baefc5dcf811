"""Kalman's update of a sample, whose own covariances stand in for the exact ones."""

from typing import NamedTuple

import torch
from torch import Size, Tensor
from torch.distributions import Distribution
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from ..errors import ModelError
from ..tensors.context import widest_float
from ..tensors.linalg import HALF_LOG_TWO_PI, cholesky, keep_seen
from ..tensors.pytree import State, leaves, tree_map
from .families import unwrap_independent


class Taper(NamedTuple):
    """Factors for a sample's covariances: state by observation, and observation by observation."""

    cross: Tensor
    within: Tensor

    @classmethod
    def of(cls, cross: Tensor) -> "Taper":
        """Each observation is placed at the coordinate of the state that is nearest to it.

        Of several, that is the most local. What results is made a correlation matrix, so that it
        leaves a covariance positive definite.
        """
        reach = cross.sum(1, keepdim=True).where(cross == cross.amax(0), torch.inf)
        rows = cross[reach.argmin(0)]
        values, vectors = torch.linalg.eigh(rows + rows.mT)
        within = (vectors * values.clamp(min=1e-9)) @ vectors.mT
        spread = within.diagonal().sqrt()
        return cls(cross, within / spread / spread[:, None])


class ObservationMoments(NamedTuple):
    """What each member expects of an observation of m numbers.

    Attributes:
        means: `(N, *batch, m)`.
        blocks: The covariances of its independent blocks of k numbers, `(N, *batch, m / k, k, k)`.
    """

    means: Tensor
    blocks: Tensor

    @classmethod
    def of(cls, distribution: Distribution, shape: Size) -> "ObservationMoments":
        """Those of a likelihood, for members of this shape."""
        inner = unwrap_independent(distribution)
        size = inner.event_shape.numel()
        wanted = "variance" if size == 1 else "covariance_matrix"
        try:
            means = distribution.mean.expand(shape + distribution.event_shape).reshape(*shape, -1)
            blocks = getattr(inner, wanted).reshape(*distribution.batch_shape, -1, size, size)
        except (NotImplementedError, AttributeError) as error:
            raise ModelError(
                f"the ensemble Kalman filter needs the mean and {wanted} of likelihood, which "
                f"{type(inner).__name__} does not give. Return a Normal with those moments."
            ) from error
        return cls(means, blocks.expand(shape + blocks.shape[-3:]))

    def joined(self, other: "ObservationMoments") -> "ObservationMoments":
        """Those of two independent parts, side by side."""
        means = torch.cat([self.means, other.means], -1)
        if self.blocks.shape[-1] == other.blocks.shape[-1]:
            return ObservationMoments(means, torch.cat([self.blocks, other.blocks], -3))
        first = pad(_block_diagonal(self.blocks), (0, other.means.shape[-1]) * 2)
        second = pad(_block_diagonal(other.blocks), (self.means.shape[-1], 0) * 2)
        return ObservationMoments(means, (first + second)[..., None, :, :])


class EnsemblePrediction(NamedTuple):
    """What the ensemble expects of it.

    Attributes:
        means: Each member's, `(*batch, N, m)`.
        noise: The mean over the members of the covariance about that, `(*batch, m, m)`.
        is_diagonal: Whether that is known to be.
    """

    means: Tensor
    noise: Tensor
    is_diagonal: bool

    @classmethod
    def of(
        cls, moments: ObservationMoments, weights: Tensor, seen: Tensor | None
    ) -> "EnsemblePrediction":
        """A coordinate that is not `seen`, `(*batch, m)`, is a standard normal in every member."""
        means = as_ensemble(moments.means, weights.dim())
        blocks = (moments.blocks * weights[..., None, None, None]).sum(0)
        noise = _block_diagonal(blocks.to(means.dtype))
        if seen is not None:
            means = means.where(seen[..., None, :], 0.0)
            noise = keep_seen(noise, seen)
        return cls(means, noise, is_diagonal=blocks.shape[-1] == 1)

    def noise_root(self) -> Tensor:
        """The Cholesky factor of `noise`. A diagonal one may have zeros."""
        if self.is_diagonal:
            return self.noise.diagonal(0, -2, -1).sqrt().diag_embed()
        return cholesky(self.noise)


class Innovation(NamedTuple):
    """An observation beside a prediction. It is white in the coordinates in which that is.

    Attributes:
        deviations: Of the members' means from the ensemble's, `(*batch, N, m)`.
        root: The Cholesky factor of the prediction's whole covariance, `(*batch, m, m)`.
        white: How far the observation is from the ensemble's mean, white, `(*batch, 1, m)`.
        gain: The covariance of the white observation with the members, `(*batch, m, d)`.
    """

    deviations: Tensor
    root: Tensor
    white: Tensor
    gain: Tensor

    @classmethod
    def of(
        cls,
        members: Tensor,
        weights: Tensor,
        prediction: EnsemblePrediction,
        y: Tensor,
        taper: Taper | None,
    ) -> "Innovation":
        """That of `y`, `(*batch, m)`, which is 0 where it is not seen.

        The members are `(*batch, N, d)`, and their weights, `(N, *batch)`, sum to 1.
        """
        shares = weights.movedim(0, -1)[..., None, :].to(members.dtype)
        expected = shares @ prediction.means
        deviations = prediction.means - expected
        scaled = deviations.mT * (shares / (1 - shares @ shares.mT))
        cross = scaled @ (members - shares @ members)
        within = scaled @ deviations
        if taper is not None:
            cross = cross * taper.cross.mT
            within = within * taper.within
        root = cholesky(within + prediction.noise)
        white = solve_triangular(root, (y[..., None, :] - expected).mT, upper=False).mT
        return cls(deviations, root, white, solve_triangular(root, cross, upper=False))

    def log_density(self, seen: Tensor | None) -> Tensor:
        """That of the observation, under the normal law with the prediction's moments."""
        heights = self.root.diagonal(0, -2, -1).log() + HALF_LOG_TWO_PI
        terms = heights + 0.5 * self.white[..., 0, :].square()
        return -(terms if seen is None else terms.where(seen, 0.0)).sum(-1)

    def shifts(self, prediction: EnsemblePrediction) -> Tensor:
        """For each member, by the square-root update (Andrews, 1968), which draws nothing.

        Without a taper, the sample's mean and covariance change exactly as Kalman's would.
        """
        both = self.root + prediction.noise_root()
        reduced = solve_triangular(both.mT, self.gain, upper=True)
        return self.white @ self.gain - self.deviations @ reduced


def as_ensemble(x: State, dims: int) -> Tensor:
    """Particles with `dims` dimensions before their event, as `(*batch, N, d)`, widened."""
    parts = [part.reshape(*part.shape[:dims], -1) for part in leaves(x)]
    joined = torch.cat(parts, -1) if len(parts) > 1 else parts[0]
    return joined.movedim(0, -2).to(widest_float(joined.device))


def as_particles(members: Tensor, like: State) -> State:
    """The inverse of `as_ensemble`."""
    if isinstance(like, Tensor):
        return members.movedim(-2, 0).reshape(like.shape).to(like.dtype)
    sizes = [part.shape[members.dim() - 1 :].numel() for part in leaves(like)]
    pieces = iter(members.movedim(-2, 0).split(sizes, -1))
    return tree_map(lambda part: next(pieces).reshape(part.shape).to(part.dtype), like)


def _block_diagonal(blocks: Tensor) -> Tensor:
    count, size = blocks.shape[-3:-1]
    if size == 1:
        return torch.diag_embed(blocks[..., 0, 0])
    places = torch.eye(count, device=blocks.device)[:, None, :, None]
    whole = blocks[..., None, :].where(places > 0, 0.0)
    return whole.reshape(*blocks.shape[:-3], count * size, count * size)
