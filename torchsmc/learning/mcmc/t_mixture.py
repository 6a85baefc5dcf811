"""Mixtures of Student t laws, fitted to where chains have been."""

from typing import NamedTuple

import torch
from torch import Tensor

_DEGREES = 5
_MOST_CLUSTERS = 4
_MOVES_PER_NUMBER = 8  # That a cluster must be fitted to, for each number of its mean and scale.
_ROUNDS = 12
_WHOLE_SHARE = 0.2


class Students(NamedTuple):
    """A mixture for each block of parameters. The blocks are independent of each other.

    Attributes:
        log_weights: `(blocks, components)`.
        centres: `(blocks, components, d)`.
        roots: Lower triangular roots of the scale matrices, `(blocks, components, d, d)`.
    """

    log_weights: Tensor
    centres: Tensor
    roots: Tensor

    @classmethod
    def fit(cls, points: Tensor, moves: float) -> "Students":
        """One component for all of `points`, `(count, blocks, d)`, and one for each cluster.

        Clusters follow a bend or a second mode. They are as many as the points can pay for, which
        are worth only as much as the number of `moves` that made them.
        """
        size = points.shape[-1]
        whole = _weighted(points, torch.ones_like(points[..., :1]), moves)
        clusters = min(int(moves / (_MOVES_PER_NUMBER * size * (size + 3) / 2)), _MOST_CLUSTERS)
        if clusters < 2:
            return whole
        parts = _weighted(points, _slices(points, clusters), moves)
        for _ in range(_ROUNDS):
            gaussian = parts.log_heights() - parts.distances(points) / 2
            parts = _weighted(points, gaussian.softmax(-1), moves)
        return parts.mixed(whole, _WHOLE_SHARE)

    def mixed(self, other: "Students", share: float) -> "Students":
        """The mixture in which `other` has that share."""
        weights = [self.log_weights.exp() * (1 - share), other.log_weights.exp() * share]
        return Students(
            torch.cat(weights, 1).log(),
            torch.cat([self.centres, other.centres], 1),
            torch.cat([self.roots, other.roots], 1),
        )

    def draw(self, count: int) -> Tensor:
        """`(count, blocks, d)`."""
        chosen = torch.multinomial(self.log_weights.exp(), count, replacement=True).T
        blocks = torch.arange(len(self.centres), device=chosen.device)
        centres = self.centres[blocks, chosen]
        steps = (self.roots[blocks, chosen] @ torch.randn_like(centres)[..., None])[..., 0]
        normals = centres.new_empty(*chosen.shape, _DEGREES).normal_()
        return centres + steps * normals.square().mean(-1, keepdim=True).rsqrt()

    def log_density(self, points: Tensor) -> Tensor:
        """At `(count, blocks, d)`, up to a constant: `(count, blocks)`."""
        power = (_DEGREES + points.shape[-1]) / 2
        falls = power * (self.distances(points) / _DEGREES).log1p()
        return (self.log_heights() - falls).logsumexp(-1)

    def log_heights(self) -> Tensor:
        """Of each component at its centre, up to a constant."""
        return self.log_weights - self.roots.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def distances(self, points: Tensor) -> Tensor:
        """Squared, from each component in its own scale: `(count, blocks, components)`."""
        offsets = (points[:, :, None] - self.centres).movedim(0, -1)
        white = torch.linalg.solve_triangular(self.roots, offsets, upper=False)
        return white.square().sum(-2).movedim(-1, 0)


def _weighted(points: Tensor, shares: Tensor, moves: float) -> Students:
    """Components with the moments of their `shares` of the points, `(count, blocks, components)`.

    Each is drawn towards their mean variances, so that one of a few points does not shrink away.
    """
    shares = shares + 1e-8
    weights = shares.mean(0)
    shares = shares / shares.sum(0)
    centres = torch.einsum("nbk,nbd->bkd", shares, points)
    offsets = points[:, :, None] - centres
    seen = torch.einsum("nbkd,nbke->bkde", shares[..., None] * offsets, offsets)
    usual = torch.einsum("bk,bkdd->bd", weights, seen).diag_embed()[:, None]
    evidence = (moves * weights)[..., None, None]
    covariances = (evidence * seen + usual) / (evidence + 1)
    return Students(weights.log(), centres, _root(covariances))


def _root(covariances: Tensor) -> Tensor:
    """The Cholesky factor, or the standard deviations where rounding leaves none."""
    variances = covariances.diagonal(dim1=-2, dim2=-1).clamp(min=1e-24)
    roots, failed = torch.linalg.cholesky_ex(covariances)
    return roots.where(failed[..., None, None] == 0, variances.sqrt().diag_embed())


def _slices(points: Tensor, count: int) -> Tensor:
    """Shares that cut the points into equal parts, along their principal axis."""
    scores = ((points - points.mean(0)) / points.std(0).clamp(min=1e-12)).transpose(0, 1)
    axes = torch.linalg.eigh(scores.mT @ scores).eigenvectors[..., -1:]
    ranks = (scores @ axes)[..., 0].T.argsort(0).argsort(0)
    return torch.nn.functional.one_hot(ranks * count // len(points), count).to(points.dtype)
