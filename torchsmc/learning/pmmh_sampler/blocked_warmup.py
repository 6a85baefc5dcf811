"""Warm-up for many series: find the posterior, choose how shared parameters move, and tune."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...tensors.progress import ProgressBar
from ...tensors.pytree import tree_map
from ..mcmc.chain_state import Walkers
from ..mcmc.proposals import Tuner
from ..problem import Problem
from .blocked_mh import Panel, Updates
from .parameter_roles import Split
from .path_update import Tracks
from .recentering import Ridge
from .tuning_advice import noise_at

_NOISE = 1.2  # The variance that the mean of several filters may leave in the log-likelihood.
_FEW_COPIES = 5  # Up to so many are better than paths.
_MOST_COPIES = 32
_NOISIER = 4  # So much noisier may the filters that give paths be, which are of the plainest kind.
_HARMLESS = 1.0  # Or they may have this variance for each series.
_LEAST_JUMP = 0.15  # A mean squared jump given paths, in variances, that is as good as copies.


def warm_up_panel(
    problem: Problem, split: Split, points: Tensor, estimates: Tensor, steps: int, bar: ProgressBar
) -> Walkers:
    """Chains that have taken that many steps from `points`, and tuned their moves."""
    warmup = _Warmup(problem, split, points, estimates, bar)
    stage = steps // 3
    warmup.run(stage, forgetful=True)
    if "shared" in warmup.places:
        noise = noise_at(problem.estimates, warmup.walkers.points)
        copies = math.ceil(min(noise / _NOISE, _MOST_COPIES))
        warmup.panel = warmup.panel._replace(copies=max(copies, 1))
        warmup.tuners["shared"].forget()
        if copies > _FEW_COPIES and stage:
            warmup.take_up_paths(max(_NOISIER * noise, _HARMLESS * estimates.shape[1]))
    history = warmup.run(stage)
    if warmup.tracks and not _jump(history[stage // 2 :, :, warmup.places["shared"]]) > _LEAST_JUMP:
        warmup.give_up_paths()
    warmup.run(steps - 2 * stage)
    for tuner in warmup.tuners.values():
        tuner.learn()
    proposals = {kind: tuner.proposals for kind, tuner in warmup.tuners.items()}
    return warmup.walkers.restarted(warmup.panel._replace(proposals=proposals))


class _Warmup:
    def __init__(
        self, problem: Problem, split: Split, points: Tensor, estimates: Tensor, bar: ProgressBar
    ) -> None:
        self.problem = problem
        self.bar = bar
        self.places = split.places(problem)
        spread = problem.space.draw(100)
        self.tuners = {kind: Tuner(spread[:, places]) for kind, places in self.places.items()}
        self.panel = Panel(split, {}, Ridge.of(spread, self.places) if split.upper else None)
        self.tracks: Tracks | None = None
        prior = problem.space.log_prior(points)
        self.walkers = Walkers(points, estimates, prior, torch.zeros_like(prior), self.panel)

    def run(self, steps: int, forgetful: bool = False) -> Tensor:
        """Take some draws, and give the points before and after each.

        Chains that are `forgetful` estimate their likelihood anew for each. That is not exact, but
        no luck can hold them while the noise is unknown.
        """
        updates = Updates(self.problem, self.panel, self.tracks, self.tuners)
        points = [self.walkers.points]
        for _ in range(steps):
            if forgetful:
                self._estimate_anew()
            self.walkers = updates.draw(self.walkers)
            points.append(self.walkers.points)
            self.bar.update()
        history = torch.stack(points)
        if "shared" in self.places and steps:
            recent = history[steps // 2 :].flatten(0, 1)
            self.panel = self.panel._replace(ridge=Ridge.of(recent, self.places))
        return history

    def take_up_paths(self, most_noise: float) -> None:
        """Give the chains a path of each series, if the model allows it."""
        if (tracks := Tracks.of(self.problem, self.walkers.points)) is None:
            return
        noise = noise_at(lambda points: tracks.free(points)[0], self.walkers.points)
        estimates, path = tracks.free(self.walkers.points)
        if noise <= most_noise and estimates.isfinite().all():
            path = tree_map(lambda x: x.movedim(1, 0), path)
            self.walkers = replace(self.walkers, estimates=estimates, path=path)
            self.tracks = tracks

    def give_up_paths(self) -> None:
        """A path may all but fix a shared parameter, as it does the size of small shocks."""
        self.tracks = None
        self.walkers = replace(self.walkers, path=None)
        self.tuners["shared"].forget()
        self._estimate_anew()

    def _estimate_anew(self) -> None:
        new = self.problem.estimates(self.walkers.points)
        estimates = new.where(new.isfinite(), self.walkers.estimates)
        self.walkers = replace(self.walkers, estimates=estimates)


def _jump(history: Tensor) -> float:
    """The mean squared jump of the slowest coordinate, in its variances."""
    return float((history.diff(dim=0).square().mean((0, 1)) / history.var((0, 1))).min())
