"""Iterated filtering with an ensemble Kalman filter, whose members carry parameters.

A linear update (Li et al., 2020) learns only what moves the mean of an observation. So each member
also simulates the surprise that the filter would meet if that member were the truth, and the
parameters are regressed on squares and products of surprises too. Those show the variances.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cache, partial

import torch
from torch import Size, Tensor
from torch.linalg import solve_triangular

from ...core.recipe import Recipe
from ...core.stage import Stage
from ...data.signature import TensorSpec
from ...distributions.ensemble_update import (
    EnsemblePrediction,
    Innovation,
    ObservationMoments,
    Taper,
    as_ensemble,
    as_particles,
)
from ...filters.ensemble_kalman import (
    EnsembleKalmanFilter,
    event_shapes,
    flat_observation,
    inflate_ensemble,
    likelihood_moments,
)
from ...resampling.schemes import systematic
from ...tensors.linalg import cholesky
from ...tensors.pytree import State, gather_particles, tree_map, tree_where
from ..problem import Problem
from .perturbed_filter import HOPELESS, Free, Swarm


class EnsembleSwarm(Swarm):
    """Its particles also hold the last `surprises`: the observation's, and their own."""

    def __init__(
        self, problem: Problem, points: Tensor, held: set[str], early: Collection[str] | None
    ) -> None:
        if not isinstance(problem.example, EnsembleKalmanFilter):
            raise TypeError(f"iterated filtering cannot follow the update of {problem.example!r}")
        super().__init__(problem, points, held, early)
        self._pf = problem.example
        self._surprises = Size([2, problem.signature.observation_shape.numel()])
        surprises = {"surprises": TensorSpec(self._surprises, problem.signature.dtype)}
        self._layout = replace(self._layout, state=self._layout.state | surprises)

    def filter(self, first: Tensor, later: Tensor, heat: float) -> Tensor:
        """The perturbations cool half as fast, and only a share of the pass's progress is kept.

        The pull towards the maximum is as it was. But chance correlations, which push the members
        about in proportion to their spread, are averaged over more and more passes.
        """
        share = heat**0.5
        before = {name: x.mean(0) for name, x in self.free.items()}
        total = super().filter(first / share**0.5, later / share**0.5, share)
        for name in self.free.keys() - self.held:
            progress = self.free[name].mean(0) - before[name]
            self.free[name] = self.free[name] - (1 - share) * progress
        return total

    def recipe(self, scales: Free) -> Recipe:
        update = partial(self._update, cache(self._pf.taper))
        return Recipe(partial(self.propose, scales), handles_gaps=True, update=update)

    def propose(self, scales: Free, stage: Stage) -> tuple[State, Tensor]:
        new, log_ratios = super().propose(scales, stage)
        last = (
            torch.zeros(stage.shape + self._surprises) if stage.is_first else stage.x["surprises"]
        )
        return new | {"surprises": last}, log_ratios

    def _update(
        self, taper: Callable[..., Taper | None], stage: Stage, x: State, log_weights: Tensor
    ) -> tuple[State, Tensor]:
        dims = len(stage.shape)
        weights = torch.full_like(log_weights, 1 / self.size)
        y, seen = flat_observation(stage)
        x = gather_particles(x, _sound(log_weights > HOPELESS / 2))
        x = x | {"state": inflate_ensemble(x["state"], weights, self._pf.inflation, seen)}
        moments = self._moments(x, stage)
        errors = (cholesky(moments.blocks) @ torch.randn_like(moments.blocks[..., :1])).flatten(-3)
        finite = (moments.means + errors).isfinite()
        chosen = _sound((finite if seen is None else finite | ~seen).all(-1))
        x = gather_particles(x, chosen)
        moments = ObservationMoments(*(gather_particles(part, chosen) for part in moments))

        members = as_ensemble(x["state"], dims)
        local = taper(event_shapes(x["state"], stage), stage.observation_shape, y.device)
        innovation = Innovation.of(
            members, weights, EnsemblePrediction.of(moments, weights, seen), y, local
        )
        errors = as_ensemble(gather_particles(errors, chosen), dims)
        errors = errors if seen is None else errors.where(seen[..., None, :], 0.0)
        simulated = innovation.deviations + errors - errors.mean(-2, keepdim=True)
        own = solve_triangular(innovation.root, simulated.mT, upper=False).mT
        members = members + (innovation.white - own) @ innovation.gain

        surprises = torch.stack([innovation.white.expand_as(own), own], -2)
        products = _products(surprises, x["surprises"].movedim(0, -3))
        new = {
            "state": as_particles(members, x["state"]),
            "free": x["free"] | self._taught(x["free"], weights, products, local),
            "surprises": surprises.movedim(-3, 0).to(weights.dtype),
        }
        log_density = innovation.log_density(seen).to(weights.dtype)
        possible = (log_density > HOPELESS).expand(stage.shape)
        return tree_where(possible, new, x), (weights.log() + log_density).where(possible, HOPELESS)

    def _moments(self, x: State, stage: Stage) -> ObservationMoments:
        """Each member's, under its own parameters."""
        _, model = self._bound(x["free"], stage.shape)
        state = tree_map(lambda leaf: leaf.flatten(0, 1)[None], x["state"])
        distribution = model.distribution("likelihood", state, stage.step).parts
        moments = likelihood_moments(distribution, Size([1, *model.signature.batch]))
        return ObservationMoments(*(part[0].unflatten(0, stage.shape[:2]) for part in moments))

    def _taught(
        self, free: Free, weights: Tensor, products: list[Tensor], taper: Taper | None
    ) -> Free:
        """The parameters that move. Under a taper, a unit's own learn only from near it."""
        units = self._layout.observation_shape[-1:]
        dims = weights.dim()
        shared = {name: x for name, x in free.items() if name not in self.held}
        if taper is None or not units:
            return _regressed(shared, weights, products, None)
        own = {name: x for name, x in shared.items() if x.shape[dims:][-1:] == units}
        shared = {name: x for name, x in shared.items() if name not in own}
        copies = sum(x.shape[dims:-1].numel() for x in own.values())
        near = Taper(taper.within[: units[0]].repeat(copies, 1), taper.within)
        return _regressed(shared, weights, products, None) | _regressed(
            own, weights, products, near
        )


def _sound(is_sound: Tensor) -> Tensor:
    """Indices under which each member that has failed gives way to one that has not."""
    return systematic(torch.where(is_sound | ~is_sound.any(0), 0.0, -torch.inf))


def _products(surprises: Tensor, last: Tensor) -> list[Tensor]:
    """Surprises, and their products with themselves, the last ones and their neighbours'."""
    neighbours = [surprises.roll(1, -1)] if surprises.shape[-1] > 1 else []
    return [surprises, *(surprises * other for other in (surprises, last, *neighbours))]


def _regressed(free: Free, weights: Tensor, products: list[Tensor], taper: Taper | None) -> Free:
    """The parameters after each product, `(*batch, N, 2, m)`, has been taken as an observation.

    Its noise is in the members' own values already. As much again keeps the step short.
    """
    if not free:
        return free
    members = as_ensemble(free, weights.dim())
    noise = torch.eye(products[0].shape[-1], dtype=members.dtype)
    for product in products:
        prediction = EnsemblePrediction(product[..., 1, :], noise, is_diagonal=True)
        innovation = Innovation.of(members, weights, prediction, product[..., 0, 0, :], taper)
        members = members + innovation.shifts(prediction)
    return as_particles(members, free)
