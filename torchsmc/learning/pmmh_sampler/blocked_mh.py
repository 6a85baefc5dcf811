"""PMMH for many series with local parameters. A draw updates each role of parameter in turn.

Each series accepts or rejects its local parameters on its own likelihood, so one batched filter
updates them all. The ratio for a global parameter would have the noise of every series at once.
So global parameters are updated given a path of each series, or else on the mean of several
filters. The hyperparameters move with the global ones, and also alone, which needs no filter.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...tensors.particles import tree_where
from ...tensors.pytree import tree_map
from ...tensors.weights import draw_indices
from ..mcmc.proposals import ProposalCycle, ProposalTuner
from ..mcmc.random_walk import metropolis_accept
from ..problem import Problem
from .chain_state import PMMHState
from .parameter_roles import ParameterRoles, Role, log_prior_by_series
from .path_update import PathFilters
from .recentering import Recentering

_NUM_MOVES = 3  # Metropolis-Hastings steps in an update of global parameters or hyperparameters.
_MAX_INTERVAL = 8  # Draws between two updates on the mean of several filters.


class BlockedMoves(NamedTuple):
    """Moves that update the global parameters, the local ones and the hyperparameters in turn.

    Attributes:
        roles: Which parameters have which role.
        proposals: The proposals for each role.
        recentering: How the local parameters follow a proposal for the global ones.
        num_filters: How many filters a global update averages, if the chains hold no paths.
    """

    roles: ParameterRoles
    proposals: dict[Role, ProposalCycle]
    recentering: Recentering | None = None
    num_filters: int = 1

    def draws(self, problem: Problem, state: PMMHState) -> Iterator[PMMHState]:
        """Yield the state after each further draw, without end."""
        path_filters = None
        if state.paths is not None:
            paths = tree_map(lambda x: x.movedim(0, 1), state.paths)
            path_filters = PathFilters.of(problem, state.points, paths)
            if path_filters is None:
                raise ValueError(
                    "these chains need a filter with compile=True, as build returned before"
                )
        updater = BlockedUpdater(problem, self, path_filters, tuners={})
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
        }

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "BlockedMoves":
        """Invert `to_dict`."""
        return cls(
            ParameterRoles.from_dict(saved["roles"]),
            {role: ProposalCycle.from_dict(cycle) for role, cycle in saved["proposals"].items()},
            Recentering(**saved["recentering"]) if "recentering" in saved else None,
            saved["num_filters"],
        )


class BlockedUpdater:
    """Applies `BlockedMoves` to the chains of a problem.

    Args:
        problem: The problem being sampled.
        moves: The moves to apply.
        path_filters: If given, the chains hold paths, and their estimates come from these filters.
        tuners: During warm-up, a tuner for each role. Their proposals replace those of `moves`.
    """

    def __init__(
        self,
        problem: Problem,
        moves: BlockedMoves,
        path_filters: PathFilters | None,
        tuners: Mapping[Role, ProposalTuner],
    ) -> None:
        self.problem = problem
        self.moves = moves
        self.path_filters = path_filters
        self.tuners = tuners
        self.indices = moves.roles.indices(problem)

    def draw(self, state: PMMHState) -> PMMHState:
        """Return the state one draw later."""
        log_prior = self.problem.space.log_prior
        interval = min(self.moves.num_filters, _MAX_INTERVAL)
        if self.path_filters is not None:
            state = self._update_global_given_paths(state, self.path_filters)
        elif "global" in self.indices and state.iteration % interval == 0:
            state = self._update_global_on_mean(state, state.iteration // interval)
        state = self._update_local(state)
        if "hyper" in self.indices:
            state = replace(state, points=self._move_on_exact_density("hyper", state, log_prior))
        return replace(state, log_prior=log_prior(state.points), iteration=state.iteration + 1)

    def _update_local(self, state: PMMHState) -> PMMHState:
        """Take one PMMH step for the local parameters of each series."""
        problem, num_chains = self.problem, len(state.points)
        proposed, correction = self._propose("local", state.points, state.iteration)
        if self.path_filters is None:
            estimates, paths = problem.estimate_by_series(proposed), None
        else:
            estimates, paths = self.path_filters.run_unconditional(proposed)
        log_priors, _ = log_prior_by_series(problem, torch.cat([proposed, state.points]))
        log_prior_ratios = log_priors[:num_chains] - log_priors[num_chains:]
        log_ratios = estimates - state.estimates + log_prior_ratios + correction
        points, accepted = self._accept(
            "local", state.points, proposed, log_ratios, state.iteration
        )
        if paths is not None:
            paths = tree_map(lambda x: x.movedim(1, 0), paths)
            mask = accepted.view(num_chains, 1, *problem.signature.batch)
            paths = tree_where(mask, paths, state.paths)
        return replace(
            state,
            points=points,
            estimates=estimates.where(accepted, state.estimates),
            num_accepted=state.num_accepted + accepted.to(state.num_accepted).mean(1),
            paths=paths,
        )

    def _update_global_given_paths(self, state: PMMHState, filters: PathFilters) -> PMMHState:
        """Take a step of particle Gibbs, whose ratio has no noise however many the series are."""
        paths = tree_map(lambda x: x.movedim(0, 1), state.paths)

        def log_density(points: Tensor) -> Tensor:
            return filters.gibbs.follow(points, paths)[0] + self.problem.space.log_prior(points)

        points = self._move_on_exact_density("global", state, log_density)
        _, paths = filters.gibbs.follow(points, paths)
        estimates, new_paths = filters.run_conditional(points, paths)
        new_paths = tree_map(lambda x: x.movedim(1, 0), new_paths)
        return replace(state, points=points, estimates=estimates, paths=new_paths)

    def _update_global_on_mean(self, state: PMMHState, num_updates: int) -> PMMHState:
        """Take steps of PMMH on the mean of several likelihood estimates for each series.

        At stationarity, such a chain holds one size-biased estimate for each series, at a position
        chosen in proportion to the estimates, and the others are ordinary draws. So adding fresh
        estimates to the chain's, and afterwards keeping one in proportion to its size, leaves the
        target invariant. `num_updates` counts the earlier calls.
        """
        problem, num_filters = self.problem, self.moves.num_filters
        points, log_prior = state.points, state.log_prior
        fresh = [problem.estimate_by_series(points) for _ in range(num_filters - 1)]
        estimates = torch.stack([state.estimates, *fresh])
        for iteration in range(_NUM_MOVES * num_updates, _NUM_MOVES * (num_updates + 1)):
            proposed, correction = self._propose("global", points, iteration)
            new_estimates = torch.stack(
                [problem.estimate_by_series(proposed) for _ in range(num_filters)]
            )
            new_log_prior = problem.space.log_prior(proposed)
            log_likelihood_ratio = (new_estimates.logsumexp(0) - estimates.logsumexp(0)).sum(-1)
            log_ratios = (log_likelihood_ratio + (new_log_prior - log_prior))[:, None] + correction
            points, accepted = self._accept("global", points, proposed, log_ratios, iteration)
            estimates = new_estimates.where(accepted, estimates)
            log_prior = new_log_prior.where(accepted[:, 0], log_prior)
        kept = draw_indices(estimates.clamp(min=-1e30).log_softmax(0), 1)
        return replace(state, points=points, estimates=estimates.gather(0, kept)[0])

    def _move_on_exact_density(
        self, role: Role, state: PMMHState, log_density: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Return the points after some Metropolis-Hastings steps on a density with no noise."""
        points = state.points
        current = log_density(points)
        for iteration in range(_NUM_MOVES * state.iteration, _NUM_MOVES * (state.iteration + 1)):
            proposed, correction = self._propose(role, points, iteration)
            new = log_density(proposed)
            log_ratios = (new - current)[:, None] + correction
            points, accepted = self._accept(role, points, proposed, log_ratios, iteration)
            current = new.where(accepted[:, 0], current)
        return points

    def _proposals(self, role: Role) -> ProposalCycle:
        return self.tuners[role].proposals if self.tuners else self.moves.proposals[role]

    def _propose(self, role: Role, points: Tensor, iteration: int) -> tuple[Tensor, Tensor]:
        """Return the points with new values for one role, and each block's Hastings correction."""
        indices, proposed = self.indices[role], points.clone()
        values, correction = self._proposals(role).propose(points[:, indices], iteration)
        proposed[:, indices] = values
        if role != "global" or self.moves.recentering is None:
            return proposed, correction
        local, step = self.indices["local"], (proposed - points)[:, indices[0]]
        proposed[:, local], log_jacobian = self.moves.recentering.apply(points[:, local], step)
        return proposed, correction + log_jacobian

    def _accept(
        self, role: Role, points: Tensor, proposed: Tensor, log_ratios: Tensor, iteration: int
    ) -> tuple[Tensor, Tensor]:
        """Accept or reject each block. Return the new points, and a mask `(chains, blocks)`."""
        indices, accepted = self.indices[role], metropolis_accept(log_ratios)
        if role == "local":
            points = points.clone()
            points[:, indices] = proposed[:, indices].where(accepted[..., None], points[:, indices])
        else:
            points = proposed.where(accepted, points)
        if self.tuners:
            is_independent = self._proposals(role).independent_left(iteration) > 0
            self.tuners[role].observe(points[:, indices], accepted, is_independent)
        return points, accepted
