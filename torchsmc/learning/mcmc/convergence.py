"""Convergence diagnostics for MCMC: the rank-normalised R-hat and the effective sample size.

Reference:
    Vehtari, Gelman, Simpson, Carpenter and Burkner (2021), Rank-normalization, folding, and
    localization: an improved R-hat for assessing convergence of MCMC.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from ...errors import DegeneracyWarning
from ...tensors.warn import warn

_MAX_R_HAT = 1.2
_MIN_EFFECTIVE_SIZE = 20
_MIN_DRAWS = 4  # Each half of a chain needs two draws for a variance.


def r_hat(draws: Tensor) -> Tensor:
    """Return the R-hat of draws `(chains, draws, *shape)`. It is near 1 if the chains agree.

    It is the larger of two: that of the draws, and that of their distances from the median, which
    shows chains of unequal spread. It is NaN for an entry that is constant.
    """
    halves = _split(draws)
    if halves.shape[1] < 2:
        return halves.new_full(draws.shape[2:], torch.nan)
    ordered = halves.flatten(0, 1).sort(0).values
    median = ordered[len(ordered) // 2 - 1 : len(ordered) // 2 + 1].mean(0)
    both = (_variances(_normal_scores(x)) for x in (halves, (halves - median).abs()))
    bulk, tail = ((overall / within).sqrt() for within, overall in both)
    return bulk.fmax(tail).where(ordered[0] < ordered[-1], torch.nan).view(draws.shape[2:])


def effective_size(draws: Tensor) -> Tensor:
    """Return the effective sample size of draws `(chains, draws, *shape)`, over all the chains.

    It is NaN for an entry that is constant.
    """
    halves = _split(draws)
    chains, length = halves.shape[:2]
    if length < 2:
        return halves.new_full(draws.shape[2:], torch.nan)
    varies = (halves != halves[0, 0]).flatten(0, 1).any(0)
    halves = _normal_scores(halves)
    spectrum = torch.fft.rfft(halves - halves.mean(1, keepdim=True), 2 * length, 1).abs().square()
    covariances = torch.fft.irfft(spectrum, dim=1)[:, : length // 2 * 2].mean(0) / length
    within, overall = _variances(halves)
    correlations = 1 - (within - covariances) / overall
    correlations[0] = 1
    # Geyer's initial monotone sequence: sums of adjacent lags, kept positive and decreasing.
    pairs = correlations.unflatten(0, (-1, 2)).sum(1).clamp(min=0).cummin(0).values
    size = chains * length / (2 * pairs.sum(0) - 1).clamp(min=1)
    return size.nan_to_num(1.0).where(varies, torch.nan).view(draws.shape[2:])


def unmixed_parameters(samples: Mapping[str, Tensor]) -> list[tuple[float, float, str]]:
    """Return the effective size, R-hat and name of each parameter that has not mixed.

    A constant entry, such as the 1 of a correlation's factor, is ignored. A parameter that is
    constant as a whole has never moved, and counts as one draw.
    """
    found = []
    for name, draws in samples.items():
        sizes = effective_size(draws)
        if (varies := ~sizes.isnan()).any():
            found.append((float(sizes[varies].min()), float(r_hat(draws)[varies].max()), name))
        elif draws.shape[1] >= _MIN_DRAWS:
            found.append((1.0, torch.nan, name))
    return [
        (size, r, name) for size, r, name in found if size < _MIN_EFFECTIVE_SIZE or r > _MAX_R_HAT
    ]


def check_mixing(samples: Mapping[str, Tensor], sampler: str, advice: str) -> None:
    """Warn if the chains have not mixed, naming the worst parameter."""
    if poor := unmixed_parameters(samples):
        size, worst_r_hat, name = min(poor)
        num_draws = next(iter(samples.values())).shape[1]
        warn(
            f"{sampler} has not mixed after {num_draws} steps: {name} has an R-hat of "
            f"{worst_r_hat:.2f} and an effective size of {size:.0f}, so its mean and sd are "
            f"unreliable. {advice}",
            DegeneracyWarning,
        )


def _split(draws: Tensor) -> Tensor:
    """Split each chain in two: `(2 * chains, draws / 2, coordinates)`."""
    length = draws.shape[1] // 2
    flat = draws.detach().cpu().double().reshape(*draws.shape[:2], draws.shape[2:].numel())
    return torch.cat([flat[:, :length], flat[:, flat.shape[1] - length :]])


def _normal_scores(halves: Tensor) -> Tensor:
    """Replace each draw by the normal quantile of its rank among all the draws."""
    columns = halves.flatten(0, 1).T.contiguous()
    ordered = columns.sort().values
    num_below = torch.searchsorted(ordered, columns)
    num_up_to = torch.searchsorted(ordered, columns, right=True)
    ranks = (num_below + num_up_to) / 2  # Ties get their mean rank.
    scores = torch.special.ndtri((ranks.double() + 0.125) / (columns.shape[1] + 0.25))
    return scores.T.reshape(halves.shape)


def _variances(halves: Tensor) -> tuple[Tensor, Tensor]:
    """Return the within-chain variance, and the pooled estimate of the target's variance."""
    length = halves.shape[1]
    means = halves.mean(1)
    within = (halves - means[:, None]).square().sum(1).mean(0) / (length - 1)
    return within, within * (length - 1) / max(length, 1) + means.var(0)
