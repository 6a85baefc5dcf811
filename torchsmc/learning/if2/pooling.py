"""Pools the swarms of several series for the parameters that those series share.

In one iteration of IF2, each series has its own swarm, which learns from that series alone. A panel
of short series would therefore converge as slowly as one of them. So after each iteration the
swarms are moved to a common centre, and given the Gaussian approximation to the product of their
updates.
"""

import torch
from torch import Tensor

_MAX_SERIES = 20
"""Counting more series would lengthen the step only along uninformed axes, where it is noise."""

_DAMPING = 0.5
"""The estimate of the curvature is rough, since the parameters drift during an iteration."""


def panel_perturbation_factor(series: int) -> float:
    """Return the factor on the first perturbations of a parameter that `series` series share.

    Together the series move the parameter much further than one would. A large perturbation would
    only add noise to each short series, and the estimate of the model's own noise would shrink to
    compensate.
    """
    return min(series, _MAX_SERIES) ** -0.25


def pool_swarms(before: Tensor, after: Tensor, added: Tensor, temperature: float) -> Tensor:
    """Return the swarms `after`, shifted and narrowed as if each had seen all the series.

    Args:
        before: The swarms at the start of the iteration, `(N, series, ..., d)`.
        after: The swarms at its end.
        added: The positive variance that the perturbations added to each coordinate, `(..., d)`.
        temperature: The perturbations' variance relative to the first iteration's, from 1 to near
            0. Early swarms are narrowed, since a wide swarm sees a blurred likelihood with another
            peak. Late swarms are not, since they would stall short of the peak.
    """
    means = after.mean(0)
    centre = means.mean(0)
    prior = _covariance(before) + _on_host(added).diag_embed()
    shift = _on_host(centre - before.mean(0).mean(0))
    series = min(len(means), _MAX_SERIES)
    extra_shift, narrowing = _gaussian_product(
        shift, prior, _covariance(after), series, temperature
    )
    deviations = torch.einsum("...ij,ns...j->ns...i", narrowing.to(after), after - means)
    return centre + extra_shift.to(after) + deviations


def _gaussian_product(
    shift: Tensor, prior: Tensor, posterior: Tensor, n: int, temperature: float
) -> tuple[Tensor, Tensor]:
    """Return the extra shift, and the narrowing matrix, from n series instead of one.

    Everything is treated as Gaussian. Along an axis where one series removes a fraction r of the
    variance, n series move the mean g = n / (1 + (n - 1) r) times as far, and leave g / n times the
    variance. The shift is at most one standard deviation along each axis. As `temperature` falls
    to 0, the matrix becomes the identity.
    """
    root, failed = torch.linalg.cholesky_ex(prior)
    usable = (failed == 0) & (prior + posterior).isfinite().all(-1).all(-1)
    identity = torch.eye(prior.shape[-1], dtype=prior.dtype, device=prior.device)
    root = root.where(usable[..., None, None], identity)
    posterior = posterior.where(usable[..., None, None], identity)
    whiten = torch.linalg.solve_triangular(root, identity, upper=False)
    variance_ratios, axes = torch.linalg.eigh(whiten @ posterior @ whiten.mT)
    inward = axes.mT @ whiten
    outward = root @ axes
    removed = 1 - variance_ratios.clamp(0, 1)[..., None]
    gain = n / (1 + (n - 1) * removed)
    steps = (_DAMPING * (gain - 1) * (inward @ shift[..., None])).clamp(-1, 1)
    extra_shift = (outward @ steps)[..., 0].where(usable[..., None], 0.0)
    return extra_shift, outward @ ((1 + temperature * (n - 1) * removed).rsqrt() * inward)


def _covariance(swarms: Tensor) -> Tensor:
    """Return the mean of the swarms' covariances, `(..., d, d)`."""
    deviations = (swarms - swarms.mean(0)).flatten(0, 1).movedim(0, -1)
    return _on_host(deviations @ deviations.mT / deviations.shape[-1])


def _on_host(small: Tensor) -> Tensor:
    return small.cpu().to(torch.float64)
