"""SMC^2: particles for the parameters, each with a filter of its own."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..engine.run import Run
from ..errors import DegeneracyWarning
from ..resampling.schemes import systematic
from ..results.sample import WeightedSample
from ..results.state import FilterState
from ..tensors.checks import count, fraction, warn
from ..tensors.progress import progress_bar
from ..tensors.tree import select, tree_map
from ..tensors.weights import NEG_INF, effective_size, normalise
from .posterior import SMC2Result
from .problem import Build, Problem, sampling
from .space import require_unbiased
from .walk import accepts, step_factor

_FEWEST_POINTS = 3


def smc2(
    priors: Mapping[str, Distribution],
    build: Build,
    y: Any,
    *,
    num_samples: int = 500,
    ess_threshold: float = 0.5,
    num_moves: int = 3,
    inputs: Any = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> SMC2Result:
    """The posterior of the parameters after each observation, and the evidence p(y).

    Args:
        priors: A continuous distribution for each parameter.
        build: From a dict of parameters, each `(num_samples, *shape)`, to a filter whose resampler
            is unbiased.
        y: As for `ParticleFilter.run`.
        num_samples: The number of parameter particles.
        ess_threshold: When their ESS falls below this fraction, they are resampled and moved.
        num_moves: The PMMH steps of each such rejuvenation. Each filters all the data so far.
        inputs: As for `ParticleFilter.run`.
        seed: As for `ParticleFilter.run`.
        progress: As for `ParticleFilter.run`.

    Reference:
        Chopin, Jacob and Papaspiliopoulos (2013), SMC^2: an efficient algorithm for sequential
        analysis of state space models.
    """
    size, moves = count("num_samples", num_samples, least=2), count("num_moves", num_moves)
    least = fraction("ess_threshold", ess_threshold) * size
    posteriors, increments, rates, collapsed = [], [], {}, None
    with sampling(priors, seed, "smc2"):
        problem = Problem(priors, build, y, inputs)
        require_unbiased(problem.example, "SMC^2")
        cloud = _Cloud(problem, problem.space.draw(size))
        with progress_bar(problem.data.length, progress, "SMC^2") as bar:
            for t in range(problem.data.length):
                if t and effective_size(cloud.log_weights) < least:
                    rates[t] = cloud.rejuvenate(t, moves)
                increments.append(cloud.absorb(t))
                parameters = problem.space.parameters(cloud.points)
                posteriors.append(WeightedSample(parameters, cloud.log_weights.to(cloud.points)))
                if collapsed is None and size >= 20 and cloud.distinct() < _FEWEST_POINTS:
                    collapsed = t
                bar.update()
    if collapsed is not None:
        warn(
            f"SMC^2 collapsed at step {collapsed}: its weight fell on fewer than {_FEWEST_POINTS} "
            "values of the parameters, so the posteriors from there on and the evidence are "
            "unreliable. Use more samples or moves, more particles, or narrower priors.",
            DegeneracyWarning,
        )
    return SMC2Result(
        posteriors=posteriors,
        log_evidence_increments=torch.stack(increments),
        acceptance_rates=rates,
    )


class _Cloud:
    """Weighted points, and the state of one filter that has them as its first batch dimension."""

    def __init__(self, problem: Problem, points: Tensor) -> None:
        self.problem, self.state = problem, problem.run(points, 1)
        self.log_weights = torch.full_like(self._likelihood(self.state), -math.log(len(points)))
        self._settle(points, self._likelihood(self.state) > NEG_INF)

    def absorb(self, t: int) -> Tensor:
        """Weight by observation `t`, and return the log of its evidence."""
        before = self._likelihood(self.state) if t else 0.0
        if t:
            row = self.problem.rows(len(self.points), t, t + 1)
            self.state = Run(self.pf, row, self.state, strict=False).finish(
                None, said=self.problem.said
            )[0]
        after = self._likelihood(self.state)
        gained = torch.where(after == NEG_INF, NEG_INF, after - before)
        self.log_weights, increment = normalise(self.log_weights + gained)
        if increment == NEG_INF:
            raise ValueError(
                f"no parameter particle can explain step {t}; use more of them, or more particles "
                "in the filter"
            ) from self.problem.failure
        return increment

    def distinct(self) -> float:
        """The effective number of different points."""
        groups = self.points.unique(dim=0, return_inverse=True)[1]
        weights = torch.zeros_like(self.log_weights).index_add(0, groups, self.log_weights.exp())
        return float(weights.square().sum().reciprocal())

    def rejuvenate(self, t: int, moves: int) -> float:
        """Resample, move by PMMH on the first `t` observations, and give the acceptance rate."""
        problem, space, accepted = self.problem, self.problem.space, 0.0
        spread = WeightedSample(self.points, self.log_weights.to(self.points)).covariance
        factor, chosen = step_factor(spread), systematic(self.log_weights)
        points, state = self.points[chosen], _members(self.state, chosen)
        for _ in range(moves):
            proposal = points + torch.randn_like(points) @ factor.mT
            rival = problem.run(proposal, t)
            gain = self._likelihood(rival) - self._likelihood(state)
            moved = accepts(gain + space.log_prior(proposal) - space.log_prior(points))
            points, state = proposal.where(moved[:, None], points), _mixed(moved, rival, state)
            accepted += float(moved.float().mean()) / moves
        self.state = state
        self.log_weights = torch.full_like(self.log_weights, -math.log(len(points)))
        self._settle(points, torch.ones_like(moved))
        return accepted

    def _settle(self, points: Tensor, valid: Tensor) -> None:
        """A point of weight zero may be invalid, so a valid one stands in for it."""
        self.points = points.where(valid[:, None], points[valid.int().argmax()])
        if valid.any():
            self.pf = self.problem.filter_at(self.points)
            places = torch.arange(len(valid), device=valid.device).where(
                valid, valid.int().argmax()
            )
            likelihood = self.state.log_likelihood
            self.state = replace(_members(self.state, places), log_likelihood=likelihood)

    def _likelihood(self, state: FilterState) -> Tensor:
        return self.problem.total(state.log_likelihood)


def _members(state: FilterState, chosen: Tensor) -> FilterState:
    return replace(
        state,
        particles=tree_map(lambda x: x[:, chosen], state.particles),
        log_weights=state.log_weights[:, chosen],
        log_likelihood=state.log_likelihood[chosen],
    )


def _mixed(mask: Tensor, chosen: FilterState, otherwise: FilterState) -> FilterState:
    return replace(
        chosen,
        particles=select(mask[None], chosen.particles, otherwise.particles),
        log_weights=select(mask[None], chosen.log_weights, otherwise.log_weights),
        log_likelihood=select(mask, chosen.log_likelihood, otherwise.log_likelihood),
    )
