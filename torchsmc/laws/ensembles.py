"""Kalman's update of a sample, whose own covariances stand in for the exact ones."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.linalg import solve_triangular

from ..errors import ModelError
from ..tensors.context import widest_float
from ..tensors.linalg import HALF_LOG_TWO_PI, cholesky, keep_seen
from ..tensors.tree import State, compact, leaves, tree_map
from .families import bare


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


class Prediction(NamedTuple):
    """What the members expect of an observation of m numbers.

    Attributes:
        means: Each member's, `(*batch, N, m)`.
        noise: The mean over the members of the covariance about that, `(*batch, m, m)`.
    """

    means: Tensor
    noise: Tensor

    @classmethod
    def of(cls, law: Distribution, weights: Tensor, seen: Tensor | None) -> "Prediction":
        """That of a likelihood, for members of these weights, `(N, *batch)`.

        A coordinate that is not `seen`, `(*batch, m)`, is a standard normal in every member.
        """
        wide = widest_float(weights.device)
        means, blocks = _moments(law)
        means = means.expand(weights.shape + law.event_shape).reshape(*weights.shape, -1)
        means = means.movedim(0, -2).to(wide)
        blocks = compact(blocks.expand(weights.shape + blocks.shape[-3:]), 3)
        if len(blocks) > 1:
            blocks = (blocks * weights[..., None, None, None]).sum(0, keepdim=True)
        noise = _block_diagonal(blocks[0].to(wide))
        if seen is None:
            return cls(means, noise)
        return cls(means.where(seen[..., None, :], 0.0), keep_seen(noise, seen))


class Analysis(NamedTuple):
    """The members after an observation, `(*batch, N, d)`, and its log density, `batch`."""

    members: Tensor
    log_density: Tensor


def analyse(
    members: Tensor,
    weights: Tensor,
    prediction: Prediction,
    y: Tensor,
    seen: Tensor | None,
    taper: Taper | None,
) -> Analysis:
    """The square-root update (Andrews, 1968), which adds no noise of its own.

    Without a taper, the sample's mean and covariance change exactly as Kalman's would.

    Args:
        members: `(*batch, N, d)`.
        weights: Theirs, `(N, *batch)`. They sum to 1.
        prediction: Theirs.
        y: `(*batch, m)`.
        seen: Which of its numbers are there.
        taper: For the covariances.
    """
    shares = weights.movedim(0, -1)[..., None].to(members.dtype)
    expected = shares.mT @ prediction.means
    deviations = prediction.means - expected
    scaled = (deviations * (shares / (1 - shares.mT @ shares))).mT
    cross = scaled @ (members - shares.mT @ members)
    within = scaled @ deviations
    if taper is not None:
        cross = cross * taper.cross.mT
        within = within * taper.within

    miss = y - expected[..., 0, :]
    miss = miss if seen is None else miss.where(seen, 0.0)
    root = cholesky(within + prediction.noise)
    white = solve_triangular(root, miss[..., None], upper=False)
    gain = solve_triangular(root, cross, upper=False)
    reduced = solve_triangular((root + cholesky(prediction.noise)).mT, gain, upper=True)

    terms = 0.5 * white[..., 0].square() + root.diagonal(0, -2, -1).log() + HALF_LOG_TWO_PI
    terms = terms if seen is None else terms.where(seen, 0.0)
    return Analysis(members + white.mT @ gain - deviations @ reduced, -terms.sum(-1))


def as_members(x: State, dims: int) -> Tensor:
    """Particles with `dims` dimensions before their event, as `(*batch, N, d)`, widened."""
    parts = [part.reshape(*part.shape[:dims], -1) for part in leaves(x)]
    joined = torch.cat(parts, -1) if len(parts) > 1 else parts[0]
    return joined.movedim(0, -2).to(widest_float(joined.device))


def as_particles(members: Tensor, like: State) -> State:
    """The inverse of `as_members`."""
    sizes = [part.shape[members.dim() - 1 :].numel() for part in leaves(like)]
    pieces = iter(members.movedim(-2, 0).split(sizes, -1))
    return tree_map(lambda part: next(pieces).reshape(part.shape).to(part.dtype), like)


def _moments(law: Distribution) -> tuple[Tensor, Tensor]:
    """The mean, and the covariances of an event's independent blocks, `(..., blocks, k, k)`."""
    inner = bare(law)
    size = inner.event_shape.numel()
    try:
        mean = law.mean
        blocks = inner.variance if size == 1 else inner.covariance_matrix  # type: ignore[attr-defined]
    except (NotImplementedError, AttributeError) as error:
        wanted = "mean and variance" if size == 1 else "mean and covariance_matrix"
        raise ModelError(
            f"the ensemble Kalman filter needs the {wanted} of likelihood, which "
            f"{type(inner).__name__} does not give. Return a Normal with those moments."
        ) from error
    count = law.event_shape.numel() // size
    return mean, blocks.reshape(*law.batch_shape, count, size, size)


def _block_diagonal(blocks: Tensor) -> Tensor:
    count, size = blocks.shape[-3:-1]
    if size == 1:
        return torch.diag_embed(blocks[..., 0, 0])
    places = torch.eye(count, device=blocks.device)[:, None, :, None]
    whole = blocks[..., None, :].where(places > 0, 0.0)
    return whole.reshape(*blocks.shape[:-3], count * size, count * size)
