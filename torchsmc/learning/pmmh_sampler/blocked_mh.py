"""PMMH for many series that have parameters of their own. A draw updates each kind in turn.

Each series accepts its own parameters on its own likelihood, so one filter serves them all.
Shared parameters would meet the noise of every series at once. They are updated given a path of
each series, or else on the mean of several filters. The upper parameters of a hierarchy count as
shared in that update, and also move alone, which needs no filter.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...tensors.pytree import tree_map, tree_where
from ...tensors.weights import draw_indices
from ..mcmc.chain_state import Walkers
from ..mcmc.proposals import Proposals, Tuner
from ..mcmc.random_walk import accepts
from ..problem import Problem
from .parameter_roles import Split, priors_by_series
from .path_update import Tracks
from .recentering import Ridge

_TRIES = 3  # In a row, for parameters that are not a series' own.
_LONGEST_WAIT = 8  # Draws between two updates on the mean of several filters.


class Panel(NamedTuple):
    """The moves.

    Attributes:
        split: Which parameters are of which kind.
        proposals: By kind.
        ridge: How the series' own parameters are carried along with the shared.
        copies: How many filters a shared parameter is judged on, if the chains hold no path.
    """

    split: Split
    proposals: dict[str, Proposals]
    ridge: Ridge | None = None
    copies: int = 1

    def draws(self, problem: Problem, walkers: Walkers) -> Iterator[Walkers]:
        """The chains after each further draw, without end."""
        tracks = None
        if walkers.path is not None:
            path = tree_map(lambda x: x.movedim(0, 1), walkers.path)
            if (tracks := Tracks.of(problem, walkers.points, path)) is None:
                raise ValueError(
                    "these chains need a filter with compile=True, as build gave before"
                )
        updates = Updates(problem, self, tracks, {})
        while True:
            walkers = updates.draw(walkers)
            yield walkers


class Updates:
    """A panel's moves on a problem.

    Args:
        tracks: If given, the chains hold a path, and their estimates are from these filters.
        tuners: In warm-up, by kind. Their proposals then stand in for the panel's.
    """

    def __init__(
        self, problem: Problem, panel: Panel, tracks: Tracks | None, tuners: Mapping[str, Tuner]
    ) -> None:
        self.problem = problem
        self.panel = panel
        self.tracks = tracks
        self.tuners = tuners
        self.places = panel.split.places(problem)

    def draw(self, walkers: Walkers) -> Walkers:
        """The chains one draw later."""
        log_prior = self.problem.space.log_prior
        wait = min(self.panel.copies, _LONGEST_WAIT)
        if self.tracks is not None:
            walkers = self._shared_given_paths(walkers, self.tracks)
        elif "shared" in self.places and walkers.turn % wait == 0:
            walkers = self._shared_on_means(walkers, walkers.turn // wait)
        walkers = self._own(walkers)
        if "upper" in self.places:
            walkers = replace(walkers, points=self._exactly("upper", walkers, log_prior))
        return replace(walkers, log_prior=log_prior(walkers.points), turn=walkers.turn + 1)

    def _own(self, walkers: Walkers) -> Walkers:
        """A test for each series."""
        problem, chains = self.problem, len(walkers.points)
        rivals, correction = self._propose("own", walkers.points, walkers.turn)
        estimates, path = (
            self.tracks.free(rivals) if self.tracks else (problem.estimates(rivals), None)
        )
        priors, _ = priors_by_series(problem, torch.cat([rivals, walkers.points]))
        gain = estimates - walkers.estimates + (priors[:chains] - priors[chains:])
        points, moved = self._test("own", walkers.points, rivals, gain + correction, walkers.turn)
        if path is not None:
            path = tree_map(lambda x: x.movedim(1, 0), path)
            path = tree_where(moved.view(chains, 1, *problem.signature.batch), path, walkers.path)
        return replace(
            walkers,
            points=points,
            estimates=estimates.where(moved, walkers.estimates),
            accepted=walkers.accepted + moved.to(walkers.accepted).mean(1),
            path=path,
        )

    def _shared_given_paths(self, walkers: Walkers, tracks: Tracks) -> Walkers:
        """Particle Gibbs, which has no noise however many the series are."""
        path = tree_map(lambda x: x.movedim(0, 1), walkers.path)

        def log_density(points: Tensor) -> Tensor:
            return tracks.halves.log_joint(points, path) + self.problem.space.log_prior(points)

        points = self._exactly("shared", walkers, log_density)
        estimates, new = tracks.held(points, path)
        new = tree_map(lambda x: x.movedim(1, 0), new)
        return replace(walkers, points=points, estimates=estimates, path=new)

    def _shared_on_means(self, walkers: Walkers, occasion: int) -> Walkers:
        """PMMH on the mean of several estimates for each series.

        In such a chain, all but one of a series' estimates are plain draws, and the odd one is each
        in proportion to its size. So adding fresh ones to the chain's, and afterwards keeping one
        by its size, leaves the law as it was.
        """
        problem, copies, points = self.problem, self.panel.copies, walkers.points
        fresh = [problem.estimates(points) for _ in range(copies - 1)]
        held = torch.stack([walkers.estimates, *fresh])
        prior = walkers.log_prior
        for turn in range(_TRIES * occasion, _TRIES * (occasion + 1)):
            rivals, correction = self._propose("shared", points, turn)
            found = torch.stack([problem.estimates(rivals) for _ in range(copies)])
            new_prior = problem.space.log_prior(rivals)
            gain = (found.logsumexp(0) - held.logsumexp(0)).sum(-1) + (new_prior - prior)
            points, moved = self._test("shared", points, rivals, gain[:, None] + correction, turn)
            held = found.where(moved, held)
            prior = new_prior.where(moved[:, 0], prior)
        kept = draw_indices(held.clamp(min=-1e30).log_softmax(0), 1)
        return replace(walkers, points=points, estimates=held.gather(0, kept)[0])

    def _exactly(self, kind: str, walkers: Walkers, target: Callable[[Tensor], Tensor]) -> Tensor:
        """The points after a few tests on a log density that has no noise."""
        points = walkers.points
        here = target(points)
        for turn in range(_TRIES * walkers.turn, _TRIES * (walkers.turn + 1)):
            rivals, correction = self._propose(kind, points, turn)
            there = target(rivals)
            points, moved = self._test(
                kind, points, rivals, (there - here)[:, None] + correction, turn
            )
            here = there.where(moved[:, 0], here)
        return points

    def _proposals(self, kind: str) -> Proposals:
        return self.tuners[kind].proposals if self.tuners else self.panel.proposals[kind]

    def _propose(self, kind: str, points: Tensor, turn: int) -> tuple[Tensor, Tensor]:
        """The points with candidates for one kind, and what each block adds to its log ratio."""
        places, rivals = self.places[kind], points.clone()
        rivals[:, places], correction = self._proposals(kind).propose(points[:, places], turn)
        if kind != "shared" or self.panel.ridge is None:
            return rivals, correction
        own, step = self.places["own"], (rivals - points)[:, places[0]]
        rivals[:, own], log_jacobian = self.panel.ridge.carried(points[:, own], step)
        return rivals, correction + log_jacobian

    def _test(
        self, kind: str, points: Tensor, rivals: Tensor, log_ratios: Tensor, turn: int
    ) -> tuple[Tensor, Tensor]:
        """The points with the blocks that pass, and which those are, `(chains, blocks)`."""
        places, moved = self.places[kind], accepts(log_ratios)
        if kind == "own":
            points = points.clone()
            points[:, places] = rivals[:, places].where(moved[..., None], points[:, places])
        else:
            points = rivals.where(moved, points)
        if self.tuners:
            leapt = self._proposals(kind).leaps_at(turn) > 0
            self.tuners[kind].observe(points[:, places], moved, leapt)
        return points, moved
