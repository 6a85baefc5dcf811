"""Small matrices applied to many vectors."""

import math
from functools import reduce

import torch
from torch import Tensor

from .context import is_host

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """`matrix @ vector` with batch dimensions broadcast."""
    if math.prod(matrix.shape[:-2]) == 1 and matrix.dim() <= vector.dim() + 1:
        return vector @ matrix.reshape(matrix.shape[-2:]).mT
    return torch.einsum("...ij,...j->...i", matrix, vector)


def sum_last(terms: Tensor) -> Tensor:
    """The sum over the last dimension. Adding a few columns beats reducing many short rows."""
    if is_host(terms.device) and 1 < terms.shape[-1] <= 4 and terms.numel() > 2048:
        return reduce(torch.add, terms.unbind(-1))
    return terms.sum(-1)


def eye_like(matrix: Tensor) -> Tensor:
    """The identity with as many rows as `matrix` has columns."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def cholesky(covariance: Tensor) -> Tensor:
    """The Cholesky factor, or NaN where there is none. Raising would need a read on the host."""
    if covariance.shape[-1] == 1:
        return covariance.sqrt()
    factor, failed = torch.linalg.cholesky_ex(covariance)
    return torch.where(failed[..., None, None] == 0, factor, torch.nan)


def invert_lower(factor: Tensor) -> Tensor:
    """The inverse of a lower triangular matrix."""
    if factor.shape[-1] == 1:
        return factor.reciprocal()
    return torch.linalg.solve_triangular(factor, eye_like(factor), upper=False)


def gaussian_log_density(residual: Tensor, factor: Tensor) -> Tensor:
    """log N(residual; 0, factor factor^T)."""
    white = matvec(invert_lower(factor), residual)
    log_determinant = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    constant = log_determinant + factor.shape[-1] * HALF_LOG_TWO_PI
    return torch.add(-constant, sum_last(white * white), alpha=-0.5)


def keep_seen(covariance: Tensor, seen: Tensor) -> Tensor:
    """The covariance in which each unseen coordinate is an independent standard normal."""
    return torch.where(seen[..., :, None] & seen[..., None, :], covariance, eye_like(covariance))
