"""PMMH for many series with local parameters. A draw updates each role of parameter in turn.

Each series accepts or rejects its local parameters on its own likelihood, so one batched filter
updates them all. The ratio for a global parameter would have the noise of every series at once.
So global parameters are updated given a path of each series, or else on the mean of several
filters. The hyperparameters move with the global ones, and also alone, which needs no filter.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...tensors.particles import tree_where
from ...tensors.weights import draw_indices
from ..gibbs_sampler.updates import swap_time_and_chains
from ..mcmc.metropolis import Scored, metropolis_hastings
from ..mcmc.proposals import ProposalCycle, ProposalTuner
from .chain_state import PMMHState
from .parameter_roles import ParameterRoles, Role
from .path_update import PathFilters
from .recentering import Recentering
from .standardization import Standardization
from .target import Target

_NUM_MOVES = 3  # Metropolis-Hastings steps in an update of global parameters or hyperparameters.
_MAX_INTERVAL = 8  # Draws between two updates on the mean of several filters.


class BlockedMoves(NamedTuple):
    """Moves that update the global parameters, the local ones and the hyperparameters in turn.

    Attributes:
        roles: Which parameters have which role.
        proposals: The proposals for each role.
        recentering: How the standardised local parameters follow a proposal for the global ones.
        num_filters: How many filters a global update averages, if the chains hold no paths.
        standardization: If None, the local parameters count as standardised already.
    """

    roles: ParameterRoles
    proposals: dict[Role, ProposalCycle]
    recentering: Recentering | None = None
    num_filters: int = 1
    standardization: Standardization | None = None

    def draws(self, target: Target, state: PMMHState) -> Iterator[PMMHState]:
        """Yield the state after each further draw, without end."""
        filters = None
        if state.paths is not None:
            filters = target.path_filters(state.points, swap_time_and_chains(state.paths))
        if isinstance(filters, str):
            raise ValueError(
                "these chains need a filter with compile=True, as build returned before"
            )
        updater = BlockedUpdater(target, self, filters, tuners={})
        while True:
            state = updater.draw(state)
            yield state

    def to_dict(self) -> dict[str, Any]:
        """Return the moves as they are stored in a bookmark."""
        return {
            "kind": "blocked",
            "roles": self.roles.to_dict(),
            "proposals": {role: cycle.to_dict() for role, cycle in self.proposals.items()},
            "recentering": self.recentering and self.recentering._asdict(),
            "num_filters": self.num_filters,
            "standardization": self.standardization and self.standardization._asdict(),
        }

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "BlockedMoves":
        """Invert `to_dict`."""
        return cls(
            ParameterRoles.from_dict(saved["roles"]),
            {role: ProposalCycle.from_dict(cycle) for role, cycle in saved["proposals"].items()},
            Recentering(**saved["recentering"]) if "recentering" in saved else None,
            saved["num_filters"],
            Standardization(**saved["standardization"]) if "standardization" in saved else None,
        )


class BlockedUpdater:
    """Applies `BlockedMoves` to chains.

    Args:
        target: The posterior.
        moves: The moves to apply.
        path_filters: If given, the chains hold paths, and their estimates come from these filters.
        tuners: During warm-up, a tuner for each role. Their proposals replace those of `moves`.
    """

    def __init__(
        self,
        target: Target,
        moves: BlockedMoves,
        path_filters: PathFilters | None,
        tuners: Mapping[Role, ProposalTuner],
    ) -> None:
        self.target = target
        self.moves = moves
        self.path_filters = path_filters
        self.tuners = tuners
        self.indices = moves.roles.indices(target)

    def draw(self, state: PMMHState) -> PMMHState:
        """Return the state one draw later."""
        interval = min(self.moves.num_filters, _MAX_INTERVAL)
        if self.path_filters is not None:
            state = self._update_global_given_paths(state, self.path_filters)
        elif "global" in self.indices and state.iteration % interval == 0:
            state = self._update_global_on_mean(state, state.iteration // interval)
        state = self._update_local(state)
        if "hyper" in self.indices:
            state = self._update_hyper(state)
        return replace(state, iteration=state.iteration + 1)

    def local_moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the means and the scales that standardise the local coordinates."""
        local = self.indices["local"]
        if self.moves.standardization is None:
            return torch.zeros_like(points[:, local]), torch.ones_like(points[:, local])
        return self.moves.standardization.moments(self.target, points, local)

    def _update_local(self, state: PMMHState) -> PMMHState:
        """Take one PMMH step for the standardised local parameters of each series."""
        local, new_paths = self.indices["local"], None
        mean, scale = self.local_moments(state.points)

        def with_local(values: Tensor) -> Tensor:
            points = state.points.clone()
            points[:, local] = mean + scale * values
            return points

        def scored(values: Tensor, estimates: Tensor, log_prior: Tensor) -> Scored:
            # The terms of no series are constant, unless the model rejects the whole point.
            is_valid = log_prior[:, -1:].isfinite()
            log_density = (estimates + log_prior[:, :-1]).where(is_valid, -torch.inf)
            kept = {"estimates": estimates, "log_prior": log_prior[:, :-1]}
            return Scored(values, log_density, kept)

        def score(values: Tensor) -> Scored:
            nonlocal new_paths
            points = with_local(values)
            if self.path_filters is None:
                return scored(values, *self.target.evaluate(points))
            estimates, new_paths = self.path_filters.run_unconditional(points)
            return scored(values, estimates, self.target.log_prior(points))

        log_prior = self.target.log_prior(state.points)
        new, num_accepted = metropolis_hastings(
            scored((state.points[:, local] - mean) / scale, state.estimates, log_prior),
            self._proposals("local").propose,
            score,
            [state.iteration],
            partial(self._observe, "local"),
        )
        paths = state.paths
        if self.path_filters is not None and new_paths is not None:
            accepted = num_accepted.bool().view(
                -1, 1, *self.path_filters.gibbs.problem.signature.batch
            )
            paths = tree_where(accepted, swap_time_and_chains(new_paths), paths)
        return replace(
            state,
            points=with_local(new.points),
            estimates=new.kept["estimates"],
            log_prior=new.kept["log_prior"].sum(-1) + log_prior[:, -1],
            num_accepted=state.num_accepted + num_accepted.to(state.num_accepted).mean(1),
            paths=paths,
        )

    def _update_hyper(self, state: PMMHState) -> PMMHState:
        """Move the hyperparameters on the prior alone."""

        def score(points: Tensor) -> Scored:
            return Scored(points, self.target.log_prior(points).sum(-1))

        new = self._move("hyper", Scored(state.points, state.log_prior), score, state.iteration)
        return replace(state, points=new.points, log_prior=new.log_density)

    def _update_global_given_paths(self, state: PMMHState, filters: PathFilters) -> PMMHState:
        """Take a step of particle Gibbs, whose ratio has no noise however many the series are."""
        assert state.paths is not None
        given = swap_time_and_chains(state.paths)

        def score(points: Tensor) -> Scored:
            log_joint, paths = filters.gibbs.follow(points, given)
            log_density = log_joint + self.target.log_prior(points).sum(-1)
            return Scored(points, log_density, swap_time_and_chains(paths))

        points, _, paths = self._move("global", score(state.points), score, state.iteration)
        estimates, paths = filters.run_conditional(points, swap_time_and_chains(paths))
        return replace(state, points=points, estimates=estimates, paths=swap_time_and_chains(paths))

    def _update_global_on_mean(self, state: PMMHState, num_updates: int) -> PMMHState:
        """Take steps of PMMH on the mean of several likelihood estimates for each series.

        At stationarity, such a chain holds one size-biased estimate for each series, at a position
        chosen in proportion to the estimates, and the others are ordinary draws. So adding fresh
        estimates to the chain's, and afterwards keeping one in proportion to its size, leaves the
        target invariant. `num_updates` counts the earlier calls.
        """

        def with_more_filters(points: Tensor, first: Tensor, log_prior: Tensor) -> Scored:
            more = [self.target.evaluate(points)[0] for _ in range(self.moves.num_filters - 1)]
            estimates = torch.stack([first, *more], 1)
            return Scored(points, estimates.logsumexp(1).sum(-1) + log_prior, estimates)

        def score(points: Tensor) -> Scored:
            estimates, log_prior = self.target.evaluate(points)
            return with_more_filters(points, estimates, log_prior.sum(-1))

        current = with_more_filters(state.points, state.estimates, state.log_prior)
        new = self._move("global", current, score, num_updates)
        estimates = new.kept.movedim(1, 0).contiguous()
        chosen = draw_indices(estimates.clamp(min=-1e30).log_softmax(0), 1)
        return replace(state, points=new.points, estimates=estimates.gather(0, chosen)[0])

    def _move(
        self, role: Role, current: Scored, score: Callable[[Tensor], Scored], num_updates: int
    ) -> Scored:
        """Take `_NUM_MOVES` steps for a role that is one block, after that many earlier updates."""
        indices = self.indices[role]

        def propose(points: Tensor, iteration: int) -> tuple[Tensor, Tensor]:
            proposed = points.clone()
            values, correction = self._proposals(role).propose(points[:, indices], iteration)
            proposed[:, indices] = values
            if role == "hyper":
                return proposed, correction[:, 0]
            proposed[:, self.indices["local"]], log_jacobian = self._carry_local(points, proposed)
            return proposed, correction[:, 0] + log_jacobian

        def observe(points: Tensor, accepted: Tensor, iteration: int) -> None:
            self._observe(role, points[:, indices], accepted[:, None], iteration)

        iterations = range(_NUM_MOVES * num_updates, _NUM_MOVES * (num_updates + 1))
        return metropolis_hastings(current, propose, score, iterations, observe)[0]

    def _carry_local(self, points: Tensor, proposed: Tensor) -> tuple[Tensor, Tensor]:
        """Return the local coordinates that go with a global proposal, and the log Jacobian."""
        means, scales = self.local_moments(torch.cat([points, proposed]))
        (mean, new_mean), (scale, new_scale) = means.chunk(2), scales.chunk(2)
        standardised = (points[:, self.indices["local"]] - mean) / scale
        log_jacobian = (new_scale / scale).log().sum((1, 2))
        if self.moves.recentering is not None:
            step = (proposed - points)[:, self.indices["global"][0]]
            standardised, log_stretch = self.moves.recentering.apply(standardised, step)
            log_jacobian = log_jacobian + log_stretch
        return new_mean + new_scale * standardised, log_jacobian

    def _proposals(self, role: Role) -> ProposalCycle:
        return self.tuners[role].proposals if self.tuners else self.moves.proposals[role]

    def _observe(self, role: Role, values: Tensor, accepted: Tensor, iteration: int) -> None:
        if self.tuners:
            is_independent = self._proposals(role).independent_left(iteration) > 0
            self.tuners[role].observe(values, accepted, is_independent)
