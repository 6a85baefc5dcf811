"""The ways in which a run fails without an error, and what is said of each."""

from collections.abc import Hashable, Mapping

import torch
from torch import Tensor

from ..distributions.validation import RangeCheck
from ..errors import DegeneracyWarning
from ..model.deferred_checks import out_of_range_message
from ..tensors.checks import warn
from ..tensors.pytree import State, leaves, pad_right, tree_map

VANISHED, COLLAPSED, LOST_TRACK, STUCK = " vanished", " collapsed", " lost", " stuck"
CROWDED = " crowded"
"""No failure, but the cause of one: many dimensions, in which most steps leave few particles."""

MANY_DIMENSIONS = 8
MIN_PARTICLES_TO_WARN = 20
"""A smaller sample collapses as a matter of course."""

_FEWEST_VALUES = 5
_MESSAGES = {  # The gravest first: it is the cause of any others.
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
_OF_DIMENSION = (
    " Here the likely cause is the dimension, which more particles barely help: use BlockFilter "
    "with small blocks, or EnsembleKalmanFilter."
)


def warn_of_degeneracy(first: Mapping[Hashable, int], total: Tensor, said: set[object]) -> None:
    """Warn of the alarms, given the step of each. Kinds in `said` are passed over, and added."""
    ranges = {key: t for key, t in first.items() if isinstance(key, RangeCheck)}
    if ranges and RangeCheck not in said:
        said.add(RangeCheck)
        warn(out_of_range_message(*min(ranges.items(), key=lambda pair: pair[1])))
    kind = next((kind for kind in _MESSAGES if kind in first and kind not in said), None)
    if kind is not None:
        said.update(kind for kind in _MESSAGES if kind in first)
        dead, members = int((total == -torch.inf).sum()), total.numel()
        who = f" in {dead} of {members} batch members, first" if members > 1 else ""
        cause = _OF_DIMENSION if CROWDED in first and kind != STUCK else ""
        warn(_MESSAGES[kind].format(t=first[kind], who=who) + cause, DegeneracyWarning)


def next_stuck_check(t: int) -> int:
    """The first step from `t` on at which to look for `is_stuck`: 3, 5, 7, 11, 15, 23, ...

    Looking takes a sort, and these steps are few, yet place a collapse to within a third.
    """
    unit = 1 << max((t + 1).bit_length() - 2, 0)
    return max(3, -(-(t + 1) // unit) * unit - 1)


def is_stuck(still: State, particles: State, log_weights: Tensor) -> Tensor:
    """For each batch member, whether a `still` coordinate has far fewer values than the ESS."""
    weights = log_weights.detach().exp()
    most = (weights.square().sum(0).reciprocal() / 4).clamp(max=_FEWEST_VALUES)

    def check(mask: Tensor, x: Tensor) -> Tensor:
        ordered, order = x.detach().sort(0)
        groups = (ordered != ordered.roll(1, 0)).cumsum(0) % len(x)
        shares = pad_right(weights, x.dim()).expand_as(x).gather(0, order)
        values = (
            torch.zeros_like(shares).scatter_add(0, groups, shares).square().sum(0).reciprocal()
        )
        return (mask & (values < pad_right(most, values.dim()))).reshape(*most.shape, -1).any(-1)

    return torch.stack(leaves(tree_map(check, still, particles))).any(0)
