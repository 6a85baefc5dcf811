"""The analysis step of the ensemble Kalman filter.

It is the Kalman update with the ensemble's sample covariances in place of the exact ones. The
ensemble has N members, a state has d coordinates, and an observation has m.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import torch
from torch import Size, Tensor
from torch.distributions import Distribution, Independent
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from ..tensors.context import widest_float
from ..tensors.linalg import HALF_LOG_TWO_PI, cholesky, keep_seen
from ..tensors.pytree import State, StateT, leaves, tree_map
from ..tensors.shapes import unbroadcast
from .families import unwrap


class Taper(NamedTuple):
    """Localisation: factors that multiply the sample covariances entry by entry.

    Attributes:
        cross: The factors for the covariance of the state with the observation, `(d, m)`.
        within: The factors for the covariance of the observation, `(m, m)`.
    """

    cross: Tensor
    within: Tensor

    @classmethod
    def of(cls, cross: Tensor) -> "Taper":
        """Derive `within` from `cross`, by locating each observation at its nearest coordinate.

        Among equally near state coordinates, the one with the smallest row sum (the most local) is
        taken. The result is made a correlation matrix, so that a tapered covariance stays positive
        definite.
        """
        row_sums = cross.sum(1, keepdim=True).where(cross == cross.amax(0), torch.inf)
        rows = cross[row_sums.argmin(0)]
        values, vectors = torch.linalg.eigh(rows + rows.mT)
        within = (vectors * values.clamp(min=1e-9)) @ vectors.mT
        scales = within.diagonal().sqrt()
        return cls(cross, within / scales / scales[:, None])


class ObservationMoments(NamedTuple):
    """The mean and covariance of the observation, given each ensemble member.

    Attributes:
        means: `(N, *batch, m)`.
        blocks: The k by k diagonal blocks of the covariance, `(N, *batch, m / k, k, k)`.
        counted: Where the likelihood's mask is true, `(N, *batch, m)`. None if it has no mask.
    """

    means: Tensor
    blocks: Tensor
    counted: Tensor | None = None

    @classmethod
    def of(
        cls, distribution: Distribution, seen: Tensor | None, shape: Size
    ) -> "ObservationMoments":
        """Return the moments of a likelihood, for particles of shape `(N, *batch)`.

        `seen` is a mask from outside the distribution, such as that of `poutine.mask`. Raise
        `NotImplementedError` if the distribution does not give its moments.
        """
        inner, mask = unwrap(distribution)
        if seen is not None:
            mask = seen if mask is None else mask & seen
        while isinstance(inner, Independent):  # A subclass, whose moments are those of its base.
            inner = unwrap(inner.base_dist).base
        size = inner.event_shape.numel()
        wanted = "variance" if size == 1 else "covariance_matrix"
        full = shape + distribution.event_shape
        try:
            means = inner.mean.expand(full).reshape(*shape, -1)
            blocks = getattr(inner, wanted).expand(full if size == 1 else (*full, size))
        except (NotImplementedError, AttributeError) as error:
            lacking = f"{type(inner).__name__} does not give its mean and {wanted}"
            raise NotImplementedError(lacking) from error
        blocks = unbroadcast(blocks, blocks.dim() - len(shape))
        blocks = blocks.reshape(*blocks.shape[: len(shape)], -1, size, size)
        counted = None if mask is None else mask.expand(full).reshape(means.shape)
        return cls(means, blocks.expand(shape + blocks.shape[-3:]), counted)

    def map(self, function: Callable[[Tensor], Tensor]) -> "ObservationMoments":
        """Return the moments with `function` applied to each tensor."""
        counted = None if self.counted is None else function(self.counted)
        return ObservationMoments(function(self.means), function(self.blocks), counted)

    def narrow(self, seen: Tensor | None) -> Tensor | None:
        """Return the mask `seen`, `(*batch, m)`, with each masked reading as a missing one."""
        if self.counted is None:
            return seen
        return self.counted.all(0) if seen is None else self.counted.all(0) & seen

    def concatenated(self, other: "ObservationMoments") -> "ObservationMoments":
        """Return the moments of two independent observations, concatenated."""
        means = torch.cat([self.means, other.means], -1)
        counted = None
        if self.counted is not None or other.counted is not None:
            counted = torch.cat([self._full_mask(), other._full_mask()], -1)
        if self.blocks.shape[-1] == other.blocks.shape[-1]:
            return ObservationMoments(means, torch.cat([self.blocks, other.blocks], -3), counted)
        first = pad(_block_diagonal(self.blocks), (0, other.means.shape[-1]) * 2)
        second = pad(_block_diagonal(other.blocks), (self.means.shape[-1], 0) * 2)
        return ObservationMoments(means, (first + second)[..., None, :, :], counted)

    def _full_mask(self) -> Tensor:
        unmasked = torch.ones_like(self.means, dtype=torch.bool)
        return unmasked if self.counted is None else self.counted


class EnsemblePrediction(NamedTuple):
    """The ensemble's prediction of the observation.

    Attributes:
        means: Each member's predicted mean, `(*batch, N, m)`.
        noise: The observation noise covariance, averaged over the members, `(*batch, m, m)`.
        is_diagonal: Whether `noise` is known to be diagonal.
    """

    means: Tensor
    noise: Tensor
    is_diagonal: bool

    @classmethod
    def of(
        cls, moments: ObservationMoments, weights: Tensor, seen: Tensor | None
    ) -> "EnsemblePrediction":
        """Build the prediction from the members' moments and weights.

        A coordinate where the mask `seen`, `(*batch, m)`, is false becomes a standard normal.
        """
        means = as_ensemble(moments.means, weights.dim())
        if moments.blocks.stride(0) == 0:  # The members share a covariance, so it is not copied.
            blocks = moments.blocks[0]
        else:
            blocks = (moments.blocks * weights[..., None, None, None]).sum(0)
        noise = _block_diagonal(blocks.to(means.dtype))
        if seen is not None:
            means = means.where(seen[..., None, :], 0.0)
            noise = keep_seen(noise, seen)
        return cls(means, noise, is_diagonal=blocks.shape[-1] == 1)

    def noise_root(self) -> Tensor:
        """Return the Cholesky factor of `noise`. A diagonal `noise` may have zeros."""
        if self.is_diagonal:
            return self.noise.diagonal(0, -2, -1).sqrt().diag_embed()
        return cholesky(self.noise)


class Innovation(NamedTuple):
    """The difference between an observation and its prediction, whitened by its covariance.

    Attributes:
        deviations: The members' predicted means minus the ensemble's, `(*batch, N, m)`.
        root: The Cholesky factor of the innovation covariance, `(*batch, m, m)`.
        whitened: The observation minus the ensemble's predicted mean, whitened, `(*batch, 1, m)`.
        gain: The covariance of the whitened observation with the state, `(*batch, m, d)`.
    """

    deviations: Tensor
    root: Tensor
    whitened: Tensor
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
        """Return the innovation of `y`, `(*batch, m)`, whose unobserved entries must be 0.

        `members` has shape `(*batch, N, d)`. `weights` has shape `(N, *batch)` and sums to 1.
        """
        row_weights = weights.movedim(0, -1)[..., None, :].to(members.dtype)
        expected = row_weights @ prediction.means
        deviations = prediction.means - expected
        scaled = deviations.mT * (row_weights / (1 - row_weights @ row_weights.mT))
        cross = scaled @ (members - row_weights @ members)
        within = scaled @ deviations
        if taper is not None:
            cross = cross * taper.cross.mT
            within = within * taper.within
        root = cholesky(within + prediction.noise)
        white = solve_triangular(root, (y[..., None, :] - expected).mT, upper=False).mT
        return cls(deviations, root, white, solve_triangular(root, cross, upper=False))

    def log_density(self, seen: Tensor | None) -> Tensor:
        """Return the observation's log density under the normal with the predicted moments."""
        log_normalisers = self.root.diagonal(0, -2, -1).log() + HALF_LOG_TWO_PI
        terms = log_normalisers + 0.5 * self.whitened[..., 0, :].square()
        return -(terms if seen is None else terms.where(seen, 0.0)).sum(-1)

    def shifts(self, prediction: EnsemblePrediction) -> Tensor:
        """Return each member's increment under the square-root update (Andrews, 1968).

        The update is deterministic. Without a taper, the ensemble's mean and covariance change
        exactly as in the Kalman filter.
        """
        both = self.root + prediction.noise_root()
        reduced = solve_triangular(both.mT, self.gain, upper=True)
        return self.whitened @ self.gain - self.deviations @ reduced


def as_ensemble(x: State, dims: int) -> Tensor:
    """Flatten particles to an ensemble `(*batch, N, d)`, in float64 where the device has it.

    `dims` is the number of dimensions that the particles have before their event.
    """
    parts = [part.reshape(*part.shape[:dims], -1) for part in leaves(x)]
    joined = torch.cat(parts, -1) if len(parts) > 1 else parts[0]
    return joined.movedim(0, -2).to(widest_float(joined.device))


def as_particles(members: Tensor, like: StateT) -> StateT:
    """Convert an ensemble back to particles with the structure, shapes and dtypes of `like`."""
    if isinstance(like, Tensor):
        return cast(StateT, members.movedim(-2, 0).reshape(like.shape).to(like.dtype))
    sizes = [part.shape[members.dim() - 1 :].numel() for part in leaves(like)]
    pieces = iter(members.movedim(-2, 0).split(sizes, -1))
    return tree_map(lambda part: next(pieces).reshape(part.shape).to(part.dtype), like)


def _block_diagonal(blocks: Tensor) -> Tensor:
    count, size = blocks.shape[-3:-1]
    if size == 1:
        return torch.diag_embed(blocks[..., 0, 0])
    on_diagonal = torch.eye(count, device=blocks.device)[:, None, :, None]
    matrix = blocks[..., None, :].where(on_diagonal > 0, 0.0)
    return matrix.reshape(*blocks.shape[:-3], count * size, count * size)
