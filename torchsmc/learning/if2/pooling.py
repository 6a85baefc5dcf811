"""What many series say together of the parameters that they share.

In a pass of iterated filtering each series has a swarm of its own, which learns from that series
alone. Left at that, a panel of short series is searched as slowly as one of them. So the swarms are
brought to one centre after each pass, and given the law that is the product of what they learnt.
"""

import torch
from torch import Tensor

_MOST_SERIES = 20
"""More would lengthen the step only where the data say nothing, and it is mostly noise."""

_DAMPING = 0.5
"""The curvature is rough, since the parameters wander during a pass."""


def gentleness(series: int) -> float:
    """What to multiply the first perturbations by, for a parameter that so many series share.

    Together they pull it much further than one would, and a large perturbation only adds noise
    to each short series, which a model's own noise would shrink to make room for.
    """
    return min(series, _MOST_SERIES) ** -0.25


def pooled(before: Tensor, after: Tensor, added: Tensor, heat: float) -> Tensor:
    """The swarms `after` a pass, each moved and narrowed as if it had seen the others' series.

    Args:
        before: The swarms at the start of the pass, `(N, series, ..., d)`.
        after: The same at its end.
        added: The variance that the perturbations added to each coordinate, `(..., d)`, above zero.
        heat: How far the search has yet to cool, as a variance from 1 to near 0. A hot swarm is
            narrowed, or it would see a blurred likelihood, with another peak. A cool one is not,
            or it would freeze short of the peak.
    """
    own = after.mean(0)
    centre = own.mean(0)
    prior = _covariance(before) + _on_host(added).diag_embed()
    shift = _on_host(centre - before.mean(0).mean(0))
    series = min(len(own), _MOST_SERIES)
    further, narrowing = _product(shift, prior, _covariance(after), series, heat)
    deviations = torch.einsum("...ij,ns...j->ns...i", narrowing.to(after), after - own)
    return centre + further.to(after) + deviations


def _product(
    shift: Tensor, prior: Tensor, posterior: Tensor, n: int, heat: float
) -> tuple[Tensor, Tensor]:
    """What n series would do beyond what one did, were all Gaussian: a step, and a linear map.

    Along an axis where one series removes a share r of the variance, n of them move the mean
    g = n / (1 + (n - 1) r) times as far, and leave g / n times the variance. The step is at most
    one standard deviation along each axis. As `heat` falls to 0, the map becomes the identity.
    """
    root, failed = torch.linalg.cholesky_ex(prior)
    usable = (failed == 0) & (prior + posterior).isfinite().all(-1).all(-1)
    unit = torch.eye(prior.shape[-1], dtype=prior.dtype, device=prior.device)
    root = root.where(usable[..., None, None], unit)
    posterior = posterior.where(usable[..., None, None], unit)
    whiten = torch.linalg.solve_triangular(root, unit, upper=False)
    kept, axes = torch.linalg.eigh(whiten @ posterior @ whiten.mT)
    inward = axes.mT @ whiten
    outward = root @ axes
    lost = 1 - kept.clamp(0, 1)[..., None]
    gain = n / (1 + (n - 1) * lost)
    steps = (_DAMPING * (gain - 1) * (inward @ shift[..., None])).clamp(-1, 1)
    further = (outward @ steps)[..., 0].where(usable[..., None], 0.0)
    return further, outward @ ((1 + heat * (n - 1) * lost).rsqrt() * inward)


def _covariance(swarms: Tensor) -> Tensor:
    """The mean of the swarms' covariances, `(..., d, d)`."""
    deviations = (swarms - swarms.mean(0)).flatten(0, 1).movedim(0, -1)
    return _on_host(deviations @ deviations.mT / deviations.shape[-1])


def _on_host(small: Tensor) -> Tensor:
    return small.cpu().to(torch.float64)
