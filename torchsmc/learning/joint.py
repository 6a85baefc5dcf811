"""PMMH that moves all the parameters at once, on the likelihood of all the data."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..tensors.progress import Bar
from .problem import Problem
from .proposals import LEAPS, Proposals, Tuner
from .walk import accepts
from .walkers import Walkers

_MOST_BYTES = 2**26  # Of the particles of leaps that are evaluated together.


class Joint(NamedTuple):
    """The moves, whose proposals have one block."""

    proposals: Proposals

    @classmethod
    def warm_up(
        cls, problem: Problem, points: Tensor, estimates: Tensor, steps: int, bar: Bar
    ) -> Walkers:
        """Chains that have taken that many steps from `points`, and tuned their moves."""
        tuner = Tuner(problem.space.draw(100)[:, None], steps)
        prior = problem.space.log_prior(points)
        walkers = Walkers(points, estimates, prior, torch.zeros_like(prior), cls(tuner.proposals))
        while walkers.turn < steps:
            leapt = tuner.proposals.leaps_at(walkers.turn) > 0
            for after in cls(tuner.proposals).stretch(problem, walkers)[: steps - walkers.turn]:
                moved = after.accepted > walkers.accepted
                tuner.observe(after.points[:, None], moved[:, None], leapt)
                walkers = after
                bar.update()
        return walkers.restarted(cls(tuner.proposals))

    def draws(self, problem: Problem, walkers: Walkers) -> Iterator[Walkers]:
        """The chains after each further draw, without end."""
        while True:
            stretch = self.stretch(problem, walkers)
            yield from stretch
            walkers = stretch[-1]

    def stretch(self, problem: Problem, walkers: Walkers) -> list[Walkers]:
        """The chains after each of the draws that one filter serves: a step, or a run of leaps."""
        chains, fit = len(walkers.points), self.proposals.fit
        is_run = self.proposals.leaps_at(walkers.turn) == LEAPS
        if fit is None or not is_run or problem.bytes_for(LEAPS * chains) > _MOST_BYTES:
            candidates, correction = self.proposals.propose(walkers.points[:, None], walkers.turn)
            points = candidates[:, 0]
            rivals = _Rivals(points, problem.estimates(points), problem.space.log_prior(points))
            return [_tried(walkers, rivals, correction[:, 0])[0]]

        points = fit.draw(LEAPS * chains)[:, 0]
        all_rivals = (points, problem.estimates(points), problem.space.log_prior(points))
        densities = fit.log_density(torch.cat([walkers.points, points])[:, None])[:, 0]
        here, *theirs = densities.split(chains)
        stretch = []
        for there, *parts in zip(theirs, *(x.split(chains) for x in all_rivals), strict=True):
            walkers, moved = _tried(walkers, _Rivals(*parts), here - there)
            here = there.where(moved, here)
            stretch.append(walkers)
        return stretch


class _Rivals(NamedTuple):
    points: Tensor
    estimates: Tensor
    log_prior: Tensor


def _tried(walkers: Walkers, rivals: _Rivals, correction: Tensor) -> tuple[Walkers, Tensor]:
    """The chains after a Metropolis-Hastings test, and which of them moved."""
    gain = rivals.estimates.sum(-1) - walkers.log_likelihood
    moved = accepts(gain + (rivals.log_prior - walkers.log_prior) + correction)
    after = replace(
        walkers,
        points=rivals.points.where(moved[:, None], walkers.points),
        estimates=rivals.estimates.where(moved[:, None], walkers.estimates),
        log_prior=rivals.log_prior.where(moved, walkers.log_prior),
        accepted=walkers.accepted + moved,
        turn=walkers.turn + 1,
    )
    return after, moved
