"""Iterated filtering with an ensemble Kalman filter, whose members carry parameters.

A linear update (Li et al., 2020) learns only the parameters that shift the mean of an observation.
To learn variances too, each member also simulates the whitened innovation that the filter would see
if that member were the truth. The parameters are then regressed on these innovations, and on their
squares and products.
"""

from collections.abc import Collection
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
from ...filters.ensemble_checks import check_update_fits
from ...filters.ensemble_kalman import (
    EnsembleKalmanFilter,
    Layout,
    Tapers,
    forecast,
    likelihood_moments,
    taper_for,
)
from ...resampling.schemes import systematic
from ...tensors.linalg import cholesky
from ...tensors.particles import gather_particles, tree_where
from ...tensors.pytree import State, UserState, tree_map
from ..problem import Problem
from .perturbed_filter import IMPOSSIBLE_LOG_WEIGHT, Params, Swarm


class EnsembleSwarm(Swarm):
    """The swarms of IF2 with an ensemble Kalman update.

    Each member also carries two whitened `innovations` of the last step: the observed one, and the
    one that it simulated.
    """

    def __init__(
        self, problem: Problem, points: Tensor, held: set[str], start_only: Collection[str] | None
    ) -> None:
        if not isinstance(problem.example, EnsembleKalmanFilter):
            raise TypeError(f"iterated filtering cannot follow the update of {problem.example!r}")
        super().__init__(problem, points, held, start_only)
        self._pf = problem.example
        self._innovations_shape = Size([2, problem.signature.observation_shape.numel()])
        innovations = {"innovations": TensorSpec(self._innovations_shape, problem.signature.dtype)}
        self._signature = replace(self._signature, state=self._signature.state | innovations)
        check_update_fits(replace(problem.signature, batch=self._signature.batch), self.size)

    def filter(self, first: Tensor, later: Tensor, temperature: float) -> Tensor:
        """Run one iteration, cooling half as fast and keeping only part of the mean's progress.

        The drift towards the maximum is unchanged. But spurious correlations, which move the
        members in proportion to their spread, are averaged over more and more iterations.
        """
        fraction = temperature**0.5
        before = {name: x.mean(0) for name, x in self.params.items()}
        total = super().filter(first / fraction**0.5, later / fraction**0.5, fraction)
        for name in self.params.keys() - self.held:
            progress = self.params[name].mean(0) - before[name]
            self.params[name] = self.params[name] - (1 - fraction) * progress
        return total

    def recipe(self, scales: Params) -> Recipe:
        update = partial(self._update, cache(partial(taper_for, self._pf)))
        return Recipe(partial(self.propose, scales), handles_gaps=True, update=update)

    def propose(self, scales: Params, stage: Stage) -> tuple[dict[str, State], Tensor]:
        new, log_ratios = super().propose(scales, stage)
        last = (
            torch.zeros(stage.shape + self._innovations_shape)
            if stage.is_first
            else stage.x["innovations"]
        )
        return new | {"innovations": last}, log_ratios

    def _update(
        self,
        tapers: Tapers,
        stage: Stage,
        x: dict[str, UserState],
        log_weights: Tensor,
    ) -> tuple[State, Tensor]:
        """Update the states and the parameters of the ensemble with one observation."""
        dims = len(stage.shape)
        weights = torch.full_like(log_weights, 1 / self.size)
        x = gather_particles(x, _replace_failed(log_weights > IMPOSSIBLE_LOG_WEIGHT / 2))
        local = tapers(Layout.of(x["state"], stage))
        moments_at = partial(self._moments, x["params"], stage)
        state, _, moments, y, seen = forecast(
            stage, x["state"], weights, self._pf.inflation, local, moments_at
        )
        x = x | {"state": state}
        errors = (cholesky(moments.blocks) @ torch.randn_like(moments.blocks[..., :1])).flatten(-3)
        finite = (moments.means + errors).isfinite()
        ancestors = _replace_failed((finite if seen is None else finite | ~seen).all(-1))
        x = gather_particles(x, ancestors)
        moments = moments.map(lambda part: gather_particles(part, ancestors))

        members = as_ensemble(x["state"], dims)
        innovation = Innovation.of(
            members, weights, EnsemblePrediction.of(moments, weights, seen), y, local
        )
        errors = as_ensemble(gather_particles(errors, ancestors), dims)
        errors = errors if seen is None else errors.where(seen[..., None, :], 0.0)
        simulated = innovation.deviations + errors - errors.mean(-2, keepdim=True)
        simulated_white = solve_triangular(innovation.root, simulated.mT, upper=False).mT
        members = members + (innovation.whitened - simulated_white) @ innovation.gain

        innovations = torch.stack(
            [innovation.whitened.expand_as(simulated_white), simulated_white], -2
        )
        products = _products(innovations, x["innovations"].movedim(0, -3))
        new = {
            "state": as_particles(members, x["state"]),
            "params": x["params"] | self._update_parameters(x["params"], weights, products, local),
            "innovations": innovations.movedim(-3, 0).to(weights.dtype),
        }
        log_density = innovation.log_density(seen).to(weights.dtype)
        possible = (log_density > IMPOSSIBLE_LOG_WEIGHT).expand(stage.shape)
        return tree_where(possible, new, x), (weights.log() + log_density).where(
            possible, IMPOSSIBLE_LOG_WEIGHT
        )

    def _moments(self, params: Params, stage: Stage, x: State) -> ObservationMoments:
        """Return the moments of each member's observation, under its own parameters."""
        _, model = self._build_model(params, stage.shape)
        state = tree_map(lambda leaf: leaf.flatten(0, 1)[None], x)
        distribution = model.distribution("likelihood", state, stage.step).parts
        moments = likelihood_moments(
            distribution, Size([1, *model.signature.batch]), self.problem.warned
        )
        return moments.map(lambda part: part[0].unflatten(0, stage.shape[:2]))

    def _update_parameters(
        self, params: Params, weights: Tensor, products: list[Tensor], taper: Taper | None
    ) -> Params:
        """Return the updated values of the parameters that are not held fixed.

        With localisation, a unit-specific parameter is updated only from observations near its
        unit.
        """
        units = self._signature.observation_shape[-1:]
        dims = weights.dim()
        shared = {name: x for name, x in params.items() if name not in self.held}
        if taper is None or not units:
            return _regress(shared, weights, products, None)
        unit_specific = {name: x for name, x in shared.items() if x.shape[dims:][-1:] == units}
        shared = {name: x for name, x in shared.items() if name not in unit_specific}
        copies = sum(x.shape[dims:-1].numel() for x in unit_specific.values())
        near = Taper(taper.within[: units[0]].repeat(copies, 1), taper.within)
        return _regress(shared, weights, products, None) | _regress(
            unit_specific, weights, products, near
        )


def _replace_failed(is_valid: Tensor) -> Tensor:
    """Return ancestor indices that replace each failed member by a valid one."""
    return systematic(torch.where(is_valid | ~is_valid.any(0), 0.0, -torch.inf))


def _products(innovations: Tensor, last: Tensor) -> list[Tensor]:
    """Return the innovations, their squares, and their products at lag 1 in time and space."""
    neighbours = [innovations.roll(1, -1)] if innovations.shape[-1] > 1 else []
    return [innovations, *(innovations * other for other in (innovations, last, *neighbours))]


def _regress(
    params: Params, weights: Tensor, products: list[Tensor], taper: Taper | None
) -> Params:
    """Return the parameters after a Kalman update on each product, `(*batch, N, 2, m)`.

    The members' simulated products already include the observation noise. Adding as much noise
    again keeps the step short.
    """
    if not params:
        return params
    members = as_ensemble(params, weights.dim())
    noise = torch.eye(products[0].shape[-1], dtype=members.dtype)
    for product in products:
        prediction = EnsemblePrediction(product[..., 1, :], noise, is_diagonal=True)
        innovation = Innovation.of(members, weights, prediction, product[..., 0, 0, :], taper)
        members = members + innovation.shifts(prediction)
    return as_particles(members, params)
