"""PMMH that updates all the parameters at once, on the likelihood of all the data."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..mcmc.proposals import NUM_INDEPENDENT, ProposalCycle, ProposalTuner, choose_by_rotation
from ..mcmc.random_walk import metropolis_accept
from ..mcmc_loop import ChainProgress
from ..problem import Problem
from .chain_state import PMMHState

_MAX_BYTES = 2**26  # For the particles of the independence proposals that share one filter.


class JointMoves(NamedTuple):
    """Moves of all the parameters as one block."""

    proposals: ProposalCycle

    def draws(self, problem: Problem, state: PMMHState) -> Iterator[PMMHState]:
        """Yield the state after each further draw, without end."""
        while True:
            if num_independent := self.proposals.independent_left(state.iteration):
                states = self._independence_draws(problem, state)[:num_independent]
            else:
                states = [self._random_walk_draw(problem, state)]
            yield from states
            state = states[-1]

    def to_dict(self) -> dict[str, Any]:
        """Return the moves as they are stored in a bookmark."""
        return {"kind": "joint", "proposals": self.proposals.to_dict()}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "JointMoves":
        """Invert `to_dict`."""
        return cls(ProposalCycle.from_dict(saved["proposals"]))

    def _random_walk_draw(self, problem: Problem, state: PMMHState) -> PMMHState:
        proposed, _ = self.proposals.propose(state.points[:, None], state.iteration)
        points = proposed[:, 0]
        estimates = problem.estimate_by_series(points)
        log_prior = problem.space.log_prior(points)
        log_ratio = estimates.sum(-1) - state.log_likelihood + (log_prior - state.log_prior)
        accepted = metropolis_accept(log_ratio)
        return replace(
            state,
            points=points.where(accepted[:, None], state.points),
            estimates=estimates.where(accepted[:, None], state.estimates),
            log_prior=log_prior.where(accepted, state.log_prior),
            num_accepted=state.num_accepted + accepted,
            iteration=state.iteration + 1,
        )

    def _independence_draws(self, problem: Problem, state: PMMHState) -> list[PMMHState]:
        """Evaluate `NUM_INDEPENDENT` proposals for each chain, and return as many draws."""
        num_chains, mixture = len(state.points), self.proposals.mixture
        assert mixture is not None
        proposed = mixture.draw(NUM_INDEPENDENT * num_chains)[:, 0]
        batches = proposed.split(_batch_size(problem, num_chains))
        points = torch.cat([state.points, proposed])
        estimates = torch.cat([state.estimates, *map(problem.estimate_by_series, batches)])
        log_priors = torch.cat([state.log_prior, problem.space.log_prior(proposed)])
        log_weights = estimates.sum(-1) + log_priors - mixture.log_density(points[:, None])[:, 0]

        chosen = choose_by_rotation(log_weights.view(-1, num_chains))
        has_moved = chosen.diff(dim=0, prepend=torch.zeros_like(chosen[:1])) != 0
        num_accepted = state.num_accepted + has_moved.cumsum(0)
        rows = chosen * num_chains + torch.arange(num_chains, device=chosen.device)
        draws = zip(points[rows], estimates[rows], log_priors[rows], num_accepted, strict=True)
        return [
            PMMHState(*draw, moves=self, iteration=iteration)
            for iteration, draw in enumerate(draws, state.iteration + 1)
        ]


def warm_up_joint(
    problem: Problem, points: Tensor, estimates: Tensor, num_steps: int, bar: ChainProgress
) -> PMMHState:
    """Run the chains for `num_steps` from `points`, and return them with tuned `JointMoves`."""
    tuner = ProposalTuner(problem.space.draw(100)[:, None], num_steps)
    log_prior = problem.space.log_prior(points)
    moves = JointMoves(tuner.proposals)
    state = PMMHState(points, estimates, log_prior, torch.zeros_like(log_prior), moves)
    remaining = num_steps
    while remaining:
        proposals = tuner.proposals
        state = state.restarted(JointMoves(proposals))
        for new_state in islice(state.draws(problem), min(proposals.period, remaining)):
            accepted = new_state.num_accepted > state.num_accepted
            is_independent = proposals.independent_left(state.iteration) > 0
            tuner.observe(new_state.points[:, None], accepted[:, None], is_independent)
            state = new_state
            remaining -= 1
            bar.update(state.points)
    return state.restarted(JointMoves(tuner.proposals))


def _batch_size(problem: Problem, num_chains: int) -> int:
    """Return how many independence proposals share a filter: all, unless memory forbids it."""
    per_chain = NUM_INDEPENDENT
    while per_chain > 1 and problem.bytes_for(per_chain * num_chains) > _MAX_BYTES:
        per_chain //= 2
    return per_chain * num_chains
