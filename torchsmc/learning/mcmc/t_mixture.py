"""Mixtures of multivariate Student t distributions, fitted to the draws of Markov chains."""

from typing import NamedTuple

import torch
from torch import Tensor

_DEGREES_OF_FREEDOM = 5
_MAX_CLUSTERS = 4
_ACCEPTED_PER_PARAMETER = 8  # Proposals needed for each number in a cluster's mean and scale.
_EM_ITERATIONS = 12
_OVERALL_WEIGHT = 0.2  # That of the component which is fitted to all the points.


class StudentTMixture(NamedTuple):
    """A mixture for each block of parameters. The blocks are independent of each other.

    Attributes:
        log_weights: `(blocks, components)`.
        locs: `(blocks, components, d)`.
        scale_trils: The Cholesky factors of the scale matrices, `(blocks, components, d, d)`.
    """

    log_weights: Tensor
    locs: Tensor
    scale_trils: Tensor

    @classmethod
    def from_points(cls, points: Tensor, num_accepted: float) -> "StudentTMixture":
        """Fit one component to all of `points`, `(count, blocks, d)`, and one to each cluster.

        The clusters are found by EM for a Gaussian mixture, and follow a curved posterior or a
        second mode. Their number grows with `num_accepted`: the number of accepted proposals
        among the points, which serves as the sample size.
        """
        d = points.shape[-1]
        overall = _match_moments(points, torch.ones_like(points[..., :1]), num_accepted)
        accepted_per_cluster = _ACCEPTED_PER_PARAMETER * d * (d + 3) / 2
        num_clusters = min(int(num_accepted / accepted_per_cluster), _MAX_CLUSTERS)
        if num_clusters < 2:
            return overall
        responsibilities = _initial_responsibilities(points, num_clusters)
        clusters = _match_moments(points, responsibilities, num_accepted)
        for _ in range(_EM_ITERATIONS):
            logits = clusters._log_peaks() - clusters._squared_distances(points) / 2
            clusters = _match_moments(points, logits.softmax(-1), num_accepted)
        return clusters.mixed_with(overall, _OVERALL_WEIGHT)

    def mixed_with(self, other: "StudentTMixture", weight: float) -> "StudentTMixture":
        """Return the mixture of this one and `other`, in which `other` has the given weight."""
        weights = [self.log_weights.exp() * (1 - weight), other.log_weights.exp() * weight]
        return StudentTMixture(
            torch.cat(weights, 1).log(),
            torch.cat([self.locs, other.locs], 1),
            torch.cat([self.scale_trils, other.scale_trils], 1),
        )

    def draw(self, count: int) -> Tensor:
        """Draw points, `(count, blocks, d)`."""
        components = torch.multinomial(self.log_weights.exp(), count, replacement=True).T
        blocks = torch.arange(len(self.locs), device=components.device)
        locs = self.locs[blocks, components]
        scale_trils = self.scale_trils[blocks, components]
        offsets = (scale_trils @ torch.randn_like(locs)[..., None])[..., 0]
        normals = locs.new_empty(*components.shape, _DEGREES_OF_FREEDOM).normal_()
        return locs + offsets * normals.square().mean(-1, keepdim=True).rsqrt()

    def log_density(self, points: Tensor) -> Tensor:
        """Return the log density up to a constant, `(count, blocks)`, at `(count, blocks, d)`."""
        power = (_DEGREES_OF_FREEDOM + points.shape[-1]) / 2
        decay = power * (self._squared_distances(points) / _DEGREES_OF_FREEDOM).log1p()
        return (self._log_peaks() - decay).logsumexp(-1)

    def _log_peaks(self) -> Tensor:
        """Return each component's weighted log density at its own centre, up to a constant."""
        return self.log_weights - self.scale_trils.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def _squared_distances(self, points: Tensor) -> Tensor:
        """Return the squared Mahalanobis distances, `(count, blocks, components)`."""
        offsets = (points[:, :, None] - self.locs).movedim(0, -1)
        whitened = torch.linalg.solve_triangular(self.scale_trils, offsets, upper=False)
        return whitened.square().sum(-2).movedim(-1, 0)


def _match_moments(
    points: Tensor, responsibilities: Tensor, num_accepted: float
) -> StudentTMixture:
    """Fit each component to the points, weighted by `(count, blocks, components)`: EM's M-step.

    Each covariance is shrunk towards the mean variances of all the components, so that a component
    with few points does not collapse.
    """
    responsibilities = responsibilities + 1e-8
    weights = responsibilities.mean(0)
    point_weights = responsibilities / responsibilities.sum(0)
    locs = torch.einsum("nbk,nbd->bkd", point_weights, points)
    offsets = points[:, :, None] - locs
    empirical = torch.einsum("nbkd,nbke->bkde", point_weights[..., None] * offsets, offsets)
    pooled = torch.einsum("bk,bkdd->bd", weights, empirical).diag_embed()[:, None]
    sample_sizes = (num_accepted * weights)[..., None, None]
    covariances = (sample_sizes * empirical + pooled) / (sample_sizes + 1)
    return StudentTMixture(weights.log(), locs, _cholesky_or_diagonal(covariances))


def _cholesky_or_diagonal(covariances: Tensor) -> Tensor:
    """Return the Cholesky factors, or the standard deviations where rounding makes one fail."""
    variances = covariances.diagonal(dim1=-2, dim2=-1).clamp(min=1e-24)
    factors, failed = torch.linalg.cholesky_ex(covariances)
    return factors.where(failed[..., None, None] == 0, variances.sqrt().diag_embed())


def _initial_responsibilities(points: Tensor, num_clusters: int) -> Tensor:
    """Assign the points to clusters of equal size, by their order along the principal axis."""
    scores = ((points - points.mean(0)) / points.std(0).clamp(min=1e-12)).transpose(0, 1)
    axes = torch.linalg.eigh(scores.mT @ scores).eigenvectors[..., -1:]
    ranks = (scores @ axes)[..., 0].T.argsort(0).argsort(0)
    clusters = ranks * num_clusters // len(points)
    return torch.nn.functional.one_hot(clusters, num_clusters).to(points.dtype)
