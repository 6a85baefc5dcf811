"""The warm-up of PMMH for many series with local parameters.

It has three stages of equal length. The first finds the posterior. The second tries the update of
the global parameters that suits the noise of the filter: given paths, or on the mean of several
filters. The third runs with the final choice. The proposals are tuned throughout.
"""

import math
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from ...tensors.pytree import tree_map
from ..mcmc.proposals import ProposalTuner
from ..mcmc_loop import ChainProgress
from ..problem import Problem
from .blocked_mh import BlockedMoves, BlockedUpdater
from .chain_state import PMMHState
from .parameter_roles import ParameterRoles
from .path_update import PathFilters, why_no_paths
from .recentering import Recentering
from .tuning_advice import log_likelihood_variance

GlobalUpdate = Literal["auto", "paths", "average"]

_TARGET_VARIANCE = 1.2  # Of the log-likelihood, after averaging several filters.
_FEW_FILTERS = 5  # Averaging up to this many filters is better than conditioning on paths.
_MAX_FILTERS = 32
# The filters that sample paths are of the simplest kind, and so noisier. They are used if their
# variance is within this factor of that of the user's filter, or is small for each series.
_MAX_VARIANCE_RATIO = 4
_SMALL_VARIANCE = 1.0
_MIN_JUMP = 0.15  # The mean squared jump, in variances, at which paths are as good as averaging.


def warm_up_blocked(
    problem: Problem,
    roles: ParameterRoles,
    points: Tensor,
    estimates: Tensor,
    num_steps: int,
    bar: ChainProgress,
    global_update: GlobalUpdate,
) -> tuple[PMMHState, str]:
    """Run the chains for `num_steps` from `points`.

    Returns:
        The chains with tuned `BlockedMoves`, and the reason for their kind of global update.
    """
    warmup = _BlockedWarmup(problem, roles, points, estimates, bar)
    stage_length = num_steps // 3
    warmup.run(stage_length, reestimate=True)

    reason = f"global_update={global_update!r} was given"
    if "global" in warmup.indices:
        variance = log_likelihood_variance(problem.estimate_by_series, warmup.state.points)
        num_filters = math.ceil(min(variance / _TARGET_VARIANCE, _MAX_FILTERS))
        warmup.moves = warmup.moves._replace(num_filters=max(num_filters, 1))
        warmup.tuners["global"].clear_history()
        noise = f"the log-likelihood has a variance of {variance:.3g}"
        if global_update == "paths" and (obstacle := warmup.try_paths(math.inf)):
            raise ValueError(f"global_update='paths' cannot sample paths: {obstacle}")
        if global_update == "auto":
            reason = noise
            if num_filters > _FEW_FILTERS and stage_length:
                limit = max(_MAX_VARIANCE_RATIO * variance, _SMALL_VARIANCE * estimates.shape[1])
                if obstacle := warmup.try_paths(limit):
                    reason = f"{noise}, and paths cannot serve: {obstacle}"
    history = warmup.run(stage_length)

    if warmup.path_filters is not None and global_update == "auto":
        jump = _slowest_jump(history[stage_length // 2 :, :, warmup.indices["global"]])
        if not jump > _MIN_JUMP:  # It is NaN for a coordinate that never moved.
            warmup.drop_paths()
            reason += ", and given paths a global parameter hardly moved"
    warmup.run(num_steps - 2 * stage_length)

    for tuner in warmup.tuners.values():
        tuner.update()
    proposals = {role: tuner.proposals for role, tuner in warmup.tuners.items()}
    return warmup.state.restarted(warmup.moves._replace(proposals=proposals)), reason


class _BlockedWarmup:
    """The chains, their moves and the tuners, as they change during warm-up."""

    def __init__(
        self,
        problem: Problem,
        roles: ParameterRoles,
        points: Tensor,
        estimates: Tensor,
        bar: ChainProgress,
    ) -> None:
        self.problem = problem
        self.bar = bar
        self.indices = roles.indices(problem)
        prior_draws = problem.space.draw(100)
        self.tuners = {
            role: ProposalTuner(prior_draws[:, index]) for role, index in self.indices.items()
        }
        recentering = Recentering.of(prior_draws, self.indices) if roles.hyper_names else None
        self.moves = BlockedMoves(roles, {}, recentering)
        self.path_filters: PathFilters | None = None
        log_prior = problem.space.log_prior(points)
        num_accepted = torch.zeros_like(log_prior)
        self.state = PMMHState(points, estimates, log_prior, num_accepted, self.moves)

    def run(self, num_steps: int, reestimate: bool = False) -> Tensor:
        """Take some draws, refit the recentering, and return the points, `(1 + steps, chains, d)`.

        With `reestimate`, the likelihood is estimated afresh before each draw. That is not exact,
        but a lucky estimate cannot trap a chain while the noise is unknown.
        """
        updater = BlockedUpdater(self.problem, self.moves, self.path_filters, self.tuners)
        points = [self.state.points]
        for _ in range(num_steps):
            if reestimate:
                self.state = self.state.reestimated(self.problem)
            self.state = updater.draw(self.state)
            points.append(self.state.points)
            self.bar.update(self.state.points)
        history = torch.stack(points)
        if "global" in self.indices and num_steps:
            recent = history[num_steps // 2 :].flatten(0, 1)
            self.moves = self.moves._replace(recentering=Recentering.of(recent, self.indices))
        return history

    def try_paths(self, max_variance: float) -> str | None:
        """Give the chains a path of each series, or return what prevents it."""
        points = self.state.points
        if (filters := PathFilters.of(self.problem, points)) is None:
            return why_no_paths(self.problem) or "the CPU kernel cannot run the conditional filter"
        variance = log_likelihood_variance(lambda x: filters.run_unconditional(x)[0], points)
        estimates, paths = filters.run_unconditional(points)
        if variance > max_variance or not estimates.isfinite().all():
            return "the filter that draws them is too noisy"
        paths = tree_map(lambda x: x.movedim(1, 0), paths)
        self.state = replace(self.state, estimates=estimates, paths=paths)
        self.path_filters = filters
        return None

    def drop_paths(self) -> None:
        """Go back to averaging filters.

        A path may determine a global parameter almost exactly, such as the scale of small shocks.
        """
        self.path_filters = None
        self.tuners["global"].clear_history()
        self.state = replace(self.state, paths=None).reestimated(self.problem)


def _slowest_jump(history: Tensor) -> float:
    """Return the least mean squared jump of any coordinate, in units of its variance."""
    return float((history.diff(dim=0).square().mean((0, 1)) / history.var((0, 1))).min())
