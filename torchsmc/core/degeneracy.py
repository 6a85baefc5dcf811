"""The kinds of particle degeneracy, their warnings, and the check for sample impoverishment."""

from collections.abc import Hashable, Mapping

import torch
from torch import Tensor

from ..distributions.validation import RangeCheck
from ..errors import DegeneracyWarning
from ..model.deferred_checks import out_of_range_message
from ..tensors.pytree import State, leaves, tree_map
from ..tensors.shapes import pad_right
from ..tensors.warn import WarningLog, warn
from .symptoms import Symptom

# These keys begin with a space, so that none can be the name of a model's method.
# A pickled `OnlineFilter` holds them, so their values must not change.
VANISHED = " vanished"
"""Every weight is zero."""

COLLAPSED = " collapsed"
"""One particle has all the weight."""

LOST_TRACK = " lost"
"""Under independent resampling, the observation is far from every candidate."""

STUCK = " stuck"
"""A part of the state that gets no noise has few distinct values left (sample impoverishment)."""

HIGH_DIMENSION = " crowded"
"""The state has many dimensions, and most steps have a low ESS. It only explains other warnings."""

MIN_HIGH_DIMENSION = 8
MIN_PARTICLES_TO_WARN = 20
"""A smaller sample often collapses even in a healthy run, so it gets no warning."""

_MIN_DISTINCT_VALUES = 5
_MESSAGES = {  # The most serious comes first, since it causes any that follow.
    VANISHED: (
        "every weight is zero{who} at step {t}: no particle can explain that observation. The "
        "log-likelihood is -inf, and the moments are NaN from there on."
    ),
    COLLAPSED: (
        "the sample collapsed to one particle at step {t}, so the estimates there are unreliable. "
        "Look for an outlier, or use more particles or a better proposal."
    ),
    LOST_TRACK: (
        "independent resampling lost the track at step {t}: the observation lies far beyond every "
        "candidate, which the ESS of I-SIR cannot show. Look for an outlier or a jump, or use a "
        "heavier-tailed transition or a better proposal."
    ),
    STUCK: (
        "a part of the state that gets no noise, such as a fixed parameter, has collapsed to a few "
        "values by step {t}, so its estimates are unreliable whatever the ESS says. Give it some "
        "noise, use RegularizedFilter, or learn it with learning.smc2 or learning.pmmh."
    ),
}
_DIMENSION_ADVICE = (
    " Here the likely cause is the dimension, which more particles barely help: use BlockFilter "
    "with small blocks, or EnsembleKalmanFilter."
)


def warn_of_degeneracy(
    first_steps: Mapping[Hashable, int], log_likelihood: Tensor, warned: WarningLog
) -> None:
    """Warn of the first parameter out of range, each symptom, and the most serious degeneracy.

    Args:
        first_steps: The step at which each kind of failure first occurred.
        log_likelihood: The run's total, of shape `batch`.
        warned: The kinds already warned of, which are skipped. New kinds are added to it.
    """
    ranges = {key: t for key, t in first_steps.items() if isinstance(key, RangeCheck)}
    if ranges:
        earliest = min(ranges, key=lambda key: ranges[key])
        warned.warn_once(RangeCheck, out_of_range_message(earliest, ranges[earliest]))
    for key, t in first_steps.items():
        if isinstance(key, Symptom):
            category = DegeneracyWarning if key.is_degeneracy else UserWarning
            warned.warn_once(key.name, key.message.format(t=t), category)
    kinds = [kind for kind in _MESSAGES if kind in first_steps and kind not in warned]
    if not kinds:
        return
    warned.update(kinds)
    kind = kinds[0]
    num_failed = int((log_likelihood == -torch.inf).sum())
    batch_size = log_likelihood.numel()
    who = f" in {num_failed} of {batch_size} batch elements, first" if batch_size > 1 else ""
    advice = _DIMENSION_ADVICE if HIGH_DIMENSION in first_steps and kind != STUCK else ""
    warn(_MESSAGES[kind].format(t=first_steps[kind], who=who) + advice, DegeneracyWarning)


def next_stuck_check(t: int) -> int:
    """Return the first step from `t` on at which to call `is_stuck`: 3, 5, 7, 11, 15, 23, ...

    The check needs a sort. These steps are few, yet they date a collapse to within a third.
    """
    unit = 1 << max((t + 1).bit_length() - 2, 0)
    return max(3, -(-(t + 1) // unit) * unit - 1)


def is_stuck(noise_free: State, particles: State, log_weights: Tensor) -> Tensor:
    """Return where in the batch a noise-free coordinate has far fewer values than the ESS.

    `noise_free` has the structure of the state, and masks the coordinates that get no noise.
    """
    weights = log_weights.detach().exp()
    ess = weights.square().sum(0).reciprocal()
    threshold = (ess / 4).clamp(max=_MIN_DISTINCT_VALUES)

    def check(mask: Tensor, x: Tensor) -> Tensor:
        # The effective number of distinct values is the ESS after merging equal particles.
        ordered, order = x.detach().sort(0)
        groups = (ordered != ordered.roll(1, 0)).cumsum(0) % len(x)
        sorted_weights = pad_right(weights, x.dim()).expand_as(x).gather(0, order)
        group_weights = torch.zeros_like(sorted_weights).scatter_add(0, groups, sorted_weights)
        num_distinct = group_weights.square().sum(0).reciprocal()
        stuck = mask & (num_distinct < pad_right(threshold, num_distinct.dim()))
        return stuck.reshape(*threshold.shape, -1).any(-1)

    return torch.stack(leaves(tree_map(check, noise_free, particles))).any(0)
