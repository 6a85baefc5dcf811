"""Whether Markov chains have mixed: rank-normalised split R-hat, and the effective sample size.

Reference:
    Vehtari, Gelman, Simpson, Carpenter and Burkner (2021), Rank-normalization, folding, and
    localization: an improved R-hat for assessing convergence of MCMC.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from ...errors import DegeneracyWarning
from ...tensors.checks import warn

_MOST_R_HAT, _LEAST_SIZE = 1.2, 20

MORE_PARTICLES = (
    "If few proposals are accepted, the likelihood estimate is too noisy: use more particles, as "
    "diagnostics.choose_num_particles advises. Otherwise run longer."
)


def r_hat(draws: Tensor) -> Tensor:
    """For draws `(chains, draws, *shape)`, in `shape`. It is near 1 if the chains agree."""
    within, overall = _variances(_halves(draws))
    return (overall / within).sqrt().view(draws.shape[2:])


def effective_size(draws: Tensor) -> Tensor:
    """For draws `(chains, draws, *shape)`, how many independent ones they are worth."""
    halves = _halves(draws)
    chains, length = halves.shape[:2]
    if length < 2:
        return halves.new_full(draws.shape[2:], torch.nan)
    spectrum = torch.fft.rfft(halves - halves.mean(1, keepdim=True), 2 * length, 1).abs().square()
    covariances = torch.fft.irfft(spectrum, dim=1)[:, : length // 2 * 2].mean(0) / length
    within, overall = _variances(halves)
    correlations = 1 - (within - covariances) / overall
    correlations[0] = 1
    # Geyer's rule: sums of neighbours count while they are positive, and may not rise.
    pairs = correlations.unflatten(0, (-1, 2)).sum(1).clamp(min=0).cummin(0).values
    size = chains * length / (2 * pairs.sum(0) - 1).clamp(min=1)
    return size.nan_to_num(1.0).view(draws.shape[2:])


def unmixed(samples: Mapping[str, Tensor]) -> list[tuple[float, float, str]]:
    """The effective size, R-hat and name of each parameter that has not mixed."""
    found = [
        (float(effective_size(x).min()), float(r_hat(x).max()), name) for name, x in samples.items()
    ]
    return [(size, r, name) for size, r, name in found if size < _LEAST_SIZE or r > _MOST_R_HAT]


def check_mixing(samples: Mapping[str, Tensor], sampler: str, way_out: str) -> None:
    """Warn once, of the worst parameter, if the chains have not mixed."""
    if poor := unmixed(samples):
        size, r, name = min(poor)
        warn(
            f"{sampler} has not mixed after {next(iter(samples.values())).shape[1]} steps: {name} "
            f"has an R-hat of {r:.2f} and an effective size of {size:.0f}, so its mean and sd are "
            f"unreliable. {way_out}",
            DegeneracyWarning,
        )


def _halves(draws: Tensor) -> Tensor:
    """Each chain cut in two, as normal scores of the ranks: `(2 chains, draws / 2, numbers)`."""
    length = draws.shape[1] // 2
    flat = draws.detach().cpu().double().reshape(*draws.shape[:2], -1)
    halves = torch.cat([flat[:, :length], flat[:, flat.shape[1] - length :]])
    columns = halves.flatten(0, 1).T.contiguous()
    ordered = columns.sort().values
    ranks = torch.add(*(torch.searchsorted(ordered, columns, right=r) for r in (False, True))) / 2
    return torch.special.ndtri((ranks.double() + 0.125) / (columns.shape[1] + 0.25)).T.reshape(
        halves.shape
    )


def _variances(halves: Tensor) -> tuple[Tensor, Tensor]:
    """The variance within chains, and the estimate of the target's."""
    length = halves.shape[1]
    means = halves.mean(1)
    within = (halves - means[:, None]).square().sum(1).mean(0) / (length - 1)
    return within, within * (length - 1) / max(length, 1) + means.var(0)
