"""Heuristics that choose the less noisy of the smoothed and the pathwise gradient.

Each gradient is a mean over paths through the filter's history: backward-sampled paths for the
first, and ancestral lineages for the second. Its variance is roughly the probability that two paths
share a particle, times the variance of one path's score.

Both variances are estimated in units of the Fisher information. They come from the paths alone, so
the choice needs no backward pass. The constants were fitted to autoregressions with 100 to 1,500
steps, against the Kalman filter.
"""

import torch
from torch import Tensor

from ..smoothing.paths import draw_paths_and_indices
from ..tensors.func_transforms import outside_transforms
from ..tensors.pytree import State, leaves
from ..tensors.torch_compat import has_values
from .smoothed import MIN_PATHS, SmoothedPaths

_ACCEPTABLE_VARIANCE = 0.25  # A smoothed gradient with less variance than this is kept.
_SMOOTHED_SCALE = 4.0
_MORE_PATHS_VARIANCE = 0.35
_PATHWISE_SCALE = 3.0
_PATHWISE_MARGIN = 2.0  # The estimates are rough, and pathwise needs a second run.


@outside_transforms()
def prefers_pathwise(sample: SmoothedPaths) -> Tensor | None:
    """Return a mask of the batch elements whose pathwise gradient is less noisy, or None.

    None means that there is no such element. This synchronises with the device.
    """
    history = sample.history
    has_rsample = any(terms.has_rsample.any() for terms in sample.terms.values())
    if not (has_rsample and history.model.signature.pathwise and has_values(sample.indices)):
        return None  # The pathwise score is then the same, but from fewer distinct paths.
    coinciding = _coinciding(sample.indices)
    most_paths = max(sample.indices.shape[1], len(history.state.log_weights))
    smoothed_variance = _smoothed_variance(sample, coinciding, most_paths)
    if (smoothed_variance <= _ACCEPTABLE_VARIANCE).all():
        return None
    ancestral = _coinciding(
        draw_paths_and_indices(history, sample.indices.shape[1], "genealogy")[1]
    )
    # Coinciding paths understate the smoothing variance, so discount the ratio.
    ratio = _variance_ratio(sample.paths, history.has_weight.dim()) * (1 - _fraction(coinciding))
    pathwise_variance = _PATHWISE_SCALE * _fraction(ancestral) * ratio.clamp(min=1.0)
    preferred = smoothed_variance > (_PATHWISE_MARGIN * pathwise_variance).clamp(
        min=_ACCEPTABLE_VARIANCE
    )
    return preferred if preferred.any() else None


@outside_transforms()
def wants_more_paths(sample: SmoothedPaths) -> bool:
    """Return whether the gradient is noisy, and one path per particle would double the paths."""
    size = sample.indices.shape[1]
    if 2 * size > len(sample.history.state.log_weights) or not has_values(sample.indices):
        return False
    return bool(
        _smoothed_variance(sample, _coinciding(sample.indices), size).amax() > _MORE_PATHS_VARIANCE
    )


def _smoothed_variance(sample: SmoothedPaths, coinciding: Tensor, size: int) -> Tensor:
    """Estimate the variance of the smoothed gradient from `size` paths.

    A path's score is noisy when the data determine only a small fraction of each step's transition
    noise. That fraction is about twice the information that the data give per coordinate and step,
    in nats.

    The fraction is capped by the squared rate at which backward sampling separates two paths. A low
    rate shows that some coordinate has far less noise than the average suggests.
    """
    steps = len(sample.indices)
    total = sample.history.state.log_likelihood
    nats = sample.terms["likelihood"].log_density.to(total.dtype).mean(0) - total
    informed_fraction = 2 * nats.clamp(min=0.0) / (steps * sample.history.model.signature.width)
    separations = (coinciding[1:] & ~coinciding[:-1]).count_nonzero((0, 1))
    separation_rate = (separations + 1) / (coinciding[1:].count_nonzero((0, 1)) + 1)
    fraction = informed_fraction.minimum(separation_rate.square())
    variance = _SMOOTHED_SCALE * (1 / size + _fraction(coinciding)) / fraction
    return variance.where(sample.history.has_weight, 0.0)


def _variance_ratio(paths: State, batch_dims: int) -> Tensor:
    """Return the state's variance over the series, divided by its smoothing variance at a step.

    The largest ratio of any coordinate is returned. The pathwise score of a lineage grows with this
    ratio, since a change of parameter shifts the whole path relative to the data.
    """
    ratios = []
    for x in leaves(paths):
        if x.is_floating_point():
            few = x[:, :MIN_PATHS]
            few = few.reshape(*few.shape[: 2 + batch_dims], -1)
            ratios.append((few.var((0, 1)) / few.var(1).mean(0)).nan_to_num(1.0, 1.0))
    return torch.cat(ratios, -1).amax(-1) if ratios else torch.ones(())


def _coinciding(indices: Tensor) -> Tensor:
    """Return whether each path is on the same particle as the next path, `(T, M - 1, *batch)`."""
    return indices[:, 1:] == indices[:, :-1]


def _fraction(mask: Tensor) -> Tensor:
    """Return the fraction of true entries over time and paths."""
    return mask.count_nonzero((0, 1)) / (mask.shape[0] * mask.shape[1])
