"""PMMH that moves all the parameters at once, on the likelihood of all the data."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from ...tensors.progress import ProgressBar
from ..mcmc.chain_state import Walkers
from ..mcmc.proposals import LEAPS, Proposals, Tuner, tour
from ..mcmc.random_walk import accepts
from ..problem import Problem

_MOST_BYTES = 2**26  # Of the particles of leaps that are evaluated together.


class Joint(NamedTuple):
    """The moves, whose proposals have one block."""

    proposals: Proposals

    @classmethod
    def warm_up(
        cls, problem: Problem, points: Tensor, estimates: Tensor, steps: int, bar: ProgressBar
    ) -> Walkers:
        """Chains that have taken that many steps from `points`, and tuned their moves."""
        tuner = Tuner(problem.space.draw(100)[:, None], steps)
        prior = problem.space.log_prior(points)
        walkers = Walkers(points, estimates, prior, torch.zeros_like(prior), cls(tuner.proposals))
        left = steps
        while left:
            proposals = tuner.proposals
            walkers = walkers.restarted(cls(proposals))
            for after in islice(walkers.draws(problem), min(proposals.period, left)):
                moved = after.accepted > walkers.accepted
                leapt = proposals.leaps_at(walkers.turn) > 0
                tuner.observe(after.points[:, None], moved[:, None], leapt)
                walkers = after
                left -= 1
                bar.update()
        return walkers.restarted(cls(tuner.proposals))

    def draws(self, problem: Problem, walkers: Walkers) -> Iterator[Walkers]:
        """The chains after each further draw, without end."""
        while True:
            if leaps := self.proposals.leaps_at(walkers.turn):
                stretch = self._leaps(problem, walkers)[:leaps]
            else:
                stretch = [self._step(problem, walkers)]
            yield from stretch
            walkers = stretch[-1]

    def _step(self, problem: Problem, walkers: Walkers) -> Walkers:
        points = self.proposals.propose(walkers.points[:, None], walkers.turn)[0][:, 0]
        estimates = problem.estimates(points)
        prior = problem.space.log_prior(points)
        moved = accepts(estimates.sum(-1) - walkers.log_likelihood + (prior - walkers.log_prior))
        return replace(
            walkers,
            points=points.where(moved[:, None], walkers.points),
            estimates=estimates.where(moved[:, None], walkers.estimates),
            log_prior=prior.where(moved, walkers.log_prior),
            accepted=walkers.accepted + moved,
            turn=walkers.turn + 1,
        )

    def _leaps(self, problem: Problem, walkers: Walkers) -> list[Walkers]:
        """The chains after each draw of a tour through their own points and `LEAPS` new ones."""
        chains, fit = len(walkers.points), self.proposals.fit
        assert fit is not None
        new = fit.draw(LEAPS * chains)[:, 0]
        found = map(problem.estimates, new.split(_batch_size(problem, chains)))
        points = torch.cat([walkers.points, new])
        estimates = torch.cat([walkers.estimates, *found])
        priors = torch.cat([walkers.log_prior, problem.space.log_prior(new)])
        log_weights = estimates.sum(-1) + priors - fit.log_density(points[:, None])[:, 0]

        stops = tour(log_weights.view(-1, chains))
        moves = (stops.diff(dim=0, prepend=torch.zeros_like(stops[:1])) != 0).cumsum(0)
        rows = stops * chains + torch.arange(chains, device=stops.device)
        visits = zip(
            points[rows], estimates[rows], priors[rows], walkers.accepted + moves, strict=True
        )
        return [Walkers(*visit, self, turn) for turn, visit in enumerate(visits, walkers.turn + 1)]


def _batch_size(problem: Problem, chains: int) -> int:
    """How many leaps share one filter: all of a run, unless that takes much memory."""
    each = LEAPS
    while each > 1 and problem.bytes_for(each * chains) > _MOST_BYTES:
        each //= 2
    return each * chains
