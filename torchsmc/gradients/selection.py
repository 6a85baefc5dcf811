"""Which of the smoothed and the pathwise gradient is the less noisy.

Each is a mean over lines through the history. Its variance is the chance that two of its lines
coincide, times the variance of one line's score. Both are guessed here in units of the
information, from the lines alone, so the guess costs no backward pass. The constants were fitted to
autoregressions with 100 to 1,500 steps, against the Kalman filter.
"""

import torch
from torch import Tensor

from ..smoothing.paths import draw_lines
from ..tensors.func_transforms import outside_transforms
from ..tensors.pytree import State, leaves
from ..tensors.torch_compat import has_values
from .smoothed import FEWEST_PATHS, Smoothed

_GOOD_ENOUGH = 0.25
_SMOOTHED_SCALE = 4.0
_WORTH_MORE_PATHS = 0.35
_PATHWISE_SCALE = 3.0
_WORTH_A_RUN = 2.0  # The guesses are rough, and the pathwise gradient takes a second run.


@outside_transforms()
def prefers_pathwise(found: Smoothed) -> Tensor | None:
    """A mask of the batch members that do, or None if none does. This reads the device."""
    history = found.history
    has_rsample = any(terms.has_rsample.any() for terms in found.terms.values())
    if not (has_rsample and history.model.signature.pathwise and has_values(found.chosen)):
        return None  # The pathwise score is then the same, on fewer lines.
    together = _together(found.chosen)
    most_paths = max(found.chosen.shape[1], len(history.state.log_weights))
    of_smoothed = _smoothed_variance(found, together, most_paths)
    if (of_smoothed <= _GOOD_ENOUGH).all():
        return None
    ancestral = _together(draw_lines(history, found.chosen.shape[1], "genealogy")[1])
    # Paths that coincide show no spread, though they have one.
    sharpness = _sharpness(found.paths, history.alive.dim()) * (1 - _share(together))
    of_pathwise = _PATHWISE_SCALE * _share(ancestral) * sharpness.clamp(min=1.0)
    preferred = of_smoothed > (_WORTH_A_RUN * of_pathwise).clamp(min=_GOOD_ENOUGH)
    return preferred if preferred.any() else None


@outside_transforms()
def wants_more_paths(found: Smoothed) -> bool:
    """Whether the gradient is noisy, and a path for each particle would be many more."""
    size = found.chosen.shape[1]
    if 2 * size > len(found.history.state.log_weights) or not has_values(found.chosen):
        return False
    return bool(_smoothed_variance(found, _together(found.chosen), size).amax() > _WORTH_MORE_PATHS)


def _smoothed_variance(found: Smoothed, together: Tensor, size: int) -> Tensor:
    """A path's score is noisy when the data resolve only a small share of each step's noise.

    That share is about twice what they tell of a coordinate in a step, in nats. If the backward
    moves seldom part two paths, some coordinate has far less noise than that suggests.
    """
    steps = len(found.chosen)
    total = found.history.state.log_likelihood
    nats = found.terms["likelihood"].log_density.to(total.dtype).mean(0) - total
    told = 2 * nats.clamp(min=0.0) / (steps * found.history.model.signature.width)
    parted = (together[1:] & ~together[:-1]).count_nonzero((0, 1))
    parting = (parted + 1) / (together[1:].count_nonzero((0, 1)) + 1)
    resolved = told.minimum(parting.square())
    variance = _SMOOTHED_SCALE * (1 / size + _share(together)) / resolved
    return variance.where(found.history.alive, 0.0)


def _sharpness(paths: State, batch_dims: int) -> Tensor:
    """The state's variance over the series, against its variance at one step given the data.

    A line's pathwise score grows with it, since a parameter swings the whole path past the data.
    It is that of the sharpest coordinate.
    """
    ratios = []
    for x in leaves(paths):
        if x.is_floating_point():
            few = x[:, :FEWEST_PATHS]
            few = few.reshape(*few.shape[: 2 + batch_dims], -1)
            ratios.append((few.var((0, 1)) / few.var(1).mean(0)).nan_to_num(1.0, 1.0))
    return torch.cat(ratios, -1).amax(-1) if ratios else torch.ones(())


def _together(chosen: Tensor) -> Tensor:
    """Whether each line is on the same particle as the next line, `(T, M - 1, *batch)`."""
    return chosen[:, 1:] == chosen[:, :-1]


def _share(mask: Tensor) -> Tensor:
    return mask.count_nonzero((0, 1)) / (mask.shape[0] * mask.shape[1])
