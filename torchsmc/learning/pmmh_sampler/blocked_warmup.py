"""The warm-up of PMMH for many series with local parameters.

It has three stages of equal length. The first finds the posterior. The second tries the update of
the global parameters that suits the noise of the filter: given paths, or on the mean of several
filters. The third runs with the final choice. The proposals are tuned throughout.
"""

import math
from collections.abc import Generator
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from ...tensors.pytree import tree_map
from ..gibbs_sampler.updates import swap_time_and_chains
from ..mcmc.proposals import ProposalTuner
from .blocked_mh import BlockedMoves, BlockedUpdater
from .chain_state import PMMHState
from .parameter_roles import ParameterRoles
from .recentering import Recentering
from .standardization import Standardization
from .target import Target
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


class BlockedWarmup:
    """The chains, their moves and the tuners, as they change during warm-up.

    The arguments are as for `Scheme.warm_up`.
    """

    def __init__(
        self,
        target: Target,
        roles: ParameterRoles,
        points: Tensor,
        estimates: Tensor,
        prior_draws: Tensor,
    ) -> None:
        self._target = target
        self._indices = indices = roles.indices(target)
        draws = {role: prior_draws[:, index] for role, index in indices.items()}
        moves = BlockedMoves(roles, {})
        if roles.hyper_names:
            moves = moves._replace(standardization=Standardization.without_data(draws["local"]))
            draws["local"] = torch.randn_like(draws["local"])
        self._updater = BlockedUpdater(target, moves, None, tree_map(ProposalTuner, draws))
        self._state = PMMHState.at(target, points, estimates, self._updater.moves)

    def run(
        self, num_steps: int, global_update: GlobalUpdate
    ) -> Generator[Tensor, None, tuple[PMMHState, str]]:
        """Yield the points after each step.

        Returns:
            The chains with tuned `BlockedMoves`, and the reason for their kind of global update.
        """
        updater, stage_length = self._updater, num_steps // 3
        yield from self._stage(stage_length, reestimate=True)

        reason = ""
        if "global" in self._indices:
            reason = self._choose_global_update(global_update, can_try_paths=stage_length > 0)
        history = yield from self._stage(stage_length)

        if updater.path_filters is not None and global_update == "auto":
            jump = _slowest_jump(history[:, :, self._indices["global"]])
            if not jump > _MIN_JUMP:  # It is NaN for a coordinate that never moved.
                self._drop_paths()
                reason += ", and given paths a global parameter hardly moved"
        yield from self._stage(num_steps - 2 * stage_length, is_last=True)

        for tuner in updater.tuners.values():
            tuner.update()
        self._change_moves(proposals={role: x.proposals for role, x in updater.tuners.items()})
        return self._state.restarted(updater.moves), reason

    def _stage(
        self, num_steps: int, reestimate: bool = False, is_last: bool = False
    ) -> Generator[Tensor, None, Tensor]:
        """Yield the points of some draws, and return their later half, `(steps, chains, d)`.

        With `reestimate`, the likelihood is estimated afresh before each draw. That is not exact,
        but a lucky estimate cannot trap a chain while the noise is unknown.
        """
        points = [self._state.points]
        for _ in range(num_steps):
            if reestimate:
                self._state = self._state.reestimated(self._target)
            self._state = self._updater.draw(self._state)
            points.append(self._state.points)
            yield self._state.points
        history = torch.stack(points[num_steps // 2 :])
        if "global" in self._indices and num_steps:
            self._learn_how_local_follow(history.flatten(0, 1), is_last)
        return history

    def _learn_how_local_follow(self, sample: Tensor, is_last: bool) -> None:
        """Fit the standardisation, and then the recentering, to points `(count, d)`."""
        local = self._indices["local"]
        if "hyper" in self._indices and not is_last:  # The local proposals are tuned to it.
            fitted = Standardization.of(self._target, sample, self._state.points, local)
            self._change_moves(standardization=fitted)
            self._updater.tuners["local"].clear_history()
        means, scales = self._updater.local_moments(sample)
        predictors = sample[:, self._indices["global"][0]]
        standardised = (sample[:, local] - means) / scales
        self._change_moves(recentering=Recentering.of(standardised, predictors))

    def _choose_global_update(self, global_update: GlobalUpdate, can_try_paths: bool) -> str:
        """Set the number of filters to average, take up paths if they suit, and return why."""
        state = self._state
        variance = log_likelihood_variance(lambda x: self._target.evaluate(x)[0], state.points)
        num_filters = math.ceil(min(variance / _TARGET_VARIANCE, _MAX_FILTERS))
        self._change_moves(num_filters=max(num_filters, 1))
        self._updater.tuners["global"].clear_history()
        if global_update == "paths" and (obstacle := self._try_paths(math.inf)):
            raise ValueError(f"global_update='paths' cannot sample paths: {obstacle}")
        if global_update != "auto":
            return f"global_update={global_update!r} was given"
        noise = f"the log-likelihood has a variance of {variance:.3g}"
        if num_filters > _FEW_FILTERS and can_try_paths:
            limit = max(_MAX_VARIANCE_RATIO * variance, _SMALL_VARIANCE * state.estimates.shape[1])
            if obstacle := self._try_paths(limit):
                return f"{noise}, and paths cannot serve: {obstacle}"
        return noise

    def _try_paths(self, max_variance: float) -> str | None:
        """Give the chains a path of each series, or return what prevents it."""
        points = self._state.points
        if isinstance(filters := self._target.path_filters(points), str):
            return filters
        variance = log_likelihood_variance(lambda x: filters.run_unconditional(x)[0], points)
        estimates, paths = filters.run_unconditional(points)
        if variance > max_variance or not estimates.isfinite().all():
            return "the filter that draws them is too noisy"
        self._state = replace(self._state, estimates=estimates, paths=swap_time_and_chains(paths))
        self._updater.path_filters = filters
        return None

    def _drop_paths(self) -> None:
        """Go back to averaging filters.

        A path may determine a global parameter almost exactly, such as the scale of small shocks.
        """
        self._updater.path_filters = None
        self._updater.tuners["global"].clear_history()
        self._state = replace(self._state, paths=None).reestimated(self._target)

    def _change_moves(self, **fields: Any) -> None:
        self._updater.moves = self._updater.moves._replace(**fields)


def _slowest_jump(history: Tensor) -> float:
    """Return the least mean squared jump of any coordinate, in units of its variance."""
    return float((history.diff(dim=0).square().mean((0, 1)) / history.var((0, 1))).min())
