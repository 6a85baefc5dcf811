"""Linear algebra for small matrices that are applied to many vectors."""

import math
from functools import reduce

import torch
from torch import Tensor

from .context import is_host

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """Return `matrix @ vector`, with the batch dimensions broadcast."""
    if math.prod(matrix.shape[:-2]) == 1 and matrix.dim() <= vector.dim() + 1:
        return vector @ matrix.reshape(matrix.shape[-2:]).mT
    return torch.einsum("...ij,...j->...i", matrix, vector)


def sum_last(terms: Tensor) -> Tensor:
    """Sum over the last dimension.

    On the CPU, adding up a few long columns is faster than reducing many short rows.
    """
    if is_host(terms.device) and 1 < terms.shape[-1] <= 4 and terms.numel() > 2048:
        return reduce(torch.add, terms.unbind(-1))
    return terms.sum(-1)


def eye_like(matrix: Tensor) -> Tensor:
    """Return the identity matrix with as many rows as `matrix` has columns."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def cholesky(covariance: Tensor) -> Tensor:
    """Return the Cholesky factor, or NaN where the matrix is not positive definite.

    Raising an error instead would need a device synchronisation.
    """
    if covariance.shape[-1] == 1:
        return covariance.sqrt()
    factor, failed = torch.linalg.cholesky_ex(covariance)
    return torch.where(failed[..., None, None] == 0, factor, torch.nan)


def invert_lower(factor: Tensor) -> Tensor:
    """Return the inverse of a lower triangular matrix."""
    if factor.shape[-1] == 1:
        return factor.reciprocal()
    return torch.linalg.solve_triangular(factor, eye_like(factor), upper=False)


def gaussian_log_density(residual: Tensor, factor: Tensor) -> Tensor:
    """Return log N(residual; 0, factor factor^T), for a lower triangular `factor`."""
    whitened = matvec(invert_lower(factor), residual)
    log_determinant = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    constant = log_determinant + factor.shape[-1] * HALF_LOG_TWO_PI
    return torch.add(-constant, sum_last(whitened * whitened), alpha=-0.5)


def keep_seen(covariance: Tensor, seen: Tensor) -> Tensor:
    """Replace the rows and columns where the mask `seen` is false by those of the identity.

    Each unobserved coordinate thereby becomes an independent standard normal.
    """
    return torch.where(seen[..., :, None] & seen[..., None, :], covariance, eye_like(covariance))
