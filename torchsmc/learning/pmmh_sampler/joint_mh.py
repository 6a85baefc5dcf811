"""PMMH that updates all the parameters at once, on the likelihood of all the data."""

from collections.abc import Generator, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..mcmc.metropolis import Scored, metropolis_hastings
from ..mcmc.proposals import NUM_INDEPENDENT, ProposalCycle, ProposalTuner, choose_by_rotation
from .chain_state import PMMHState
from .target import Target


class JointMoves(NamedTuple):
    """Moves of all the parameters as one block."""

    proposals: ProposalCycle

    def draws(self, target: Target, state: PMMHState) -> Iterator[PMMHState]:
        """Yield the state after each further draw, without end."""
        while True:
            if num_independent := self.proposals.independent_left(state.iteration):
                states = self._independence_draws(target, state)[:num_independent]
            else:
                states = [self._random_walk_draw(target, state)]
            yield from states
            state = states[-1]

    def to_dict(self) -> dict[str, Any]:
        """Return the moves as they are stored in a bookmark."""
        return {"kind": "joint", "proposals": self.proposals.to_dict()}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "JointMoves":
        """Invert `to_dict`."""
        return cls(ProposalCycle.from_dict(saved["proposals"]))

    def _random_walk_draw(self, target: Target, state: PMMHState) -> PMMHState:
        def propose(points: Tensor, iteration: int) -> tuple[Tensor, float]:
            return self.proposals.propose(points[:, None], iteration)[0][:, 0], 0.0

        current = _scored(state.points, state.estimates, state.log_prior)
        score = partial(_score, target)
        new, accepted = metropolis_hastings(current, propose, score, [state.iteration])
        return PMMHState(
            new.points,
            **new.kept,
            num_accepted=state.num_accepted + accepted,
            moves=self,
            iteration=state.iteration + 1,
        )

    def _independence_draws(self, target: Target, state: PMMHState) -> list[PMMHState]:
        """Evaluate `NUM_INDEPENDENT` proposals for each chain, and return as many draws."""
        num_chains, mixture = len(state.points), self.proposals.mixture
        assert mixture is not None
        proposed = mixture.draw(NUM_INDEPENDENT * num_chains)[:, 0]
        batches = [target.evaluate(x) for x in proposed.split(_batch_size(target, num_chains))]
        points = torch.cat([state.points, proposed])
        estimates = torch.cat([state.estimates, *(estimates for estimates, _ in batches)])
        log_priors = torch.cat([state.log_prior, *(terms.sum(-1) for _, terms in batches)])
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
    target: Target, points: Tensor, estimates: Tensor, prior_draws: Tensor, num_steps: int
) -> Generator[Tensor, None, PMMHState]:
    """Yield the points after each step, and return the chains with tuned `JointMoves`."""
    tuner = ProposalTuner(prior_draws[:, None], num_steps)
    state = PMMHState.at(target, points, estimates, JointMoves(tuner.proposals))
    remaining = num_steps
    while remaining:
        proposals = tuner.proposals
        state = state.restarted(JointMoves(proposals))
        for new_state in islice(state.draws(target), min(proposals.period, remaining)):
            accepted = new_state.num_accepted > state.num_accepted
            is_independent = proposals.independent_left(state.iteration) > 0
            tuner.observe(new_state.points[:, None], accepted[:, None], is_independent)
            state = new_state
            remaining -= 1
            yield state.points
    return state.restarted(JointMoves(tuner.proposals))


def _score(target: Target, points: Tensor) -> Scored:
    estimates, log_prior = target.evaluate(points)
    return _scored(points, estimates, log_prior.sum(-1))


def _scored(points: Tensor, estimates: Tensor, log_prior: Tensor) -> Scored:
    kept = {"estimates": estimates, "log_prior": log_prior}
    return Scored(points, estimates.sum(-1) + log_prior, kept)


def _batch_size(target: Target, num_chains: int) -> int:
    """Return how many independence proposals share a filter: all, unless memory forbids it."""
    per_chain = NUM_INDEPENDENT
    while per_chain > 1 and per_chain * num_chains > target.max_count:
        per_chain //= 2
    return per_chain * num_chains
