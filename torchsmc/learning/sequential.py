"""SMC^2: particles for the parameters, each with a filter of its own."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..engine.run import Run
from ..errors import DegeneracyWarning
from ..resampling.schemes import systematic
from ..results.sample import WeightedSample
from ..results.state import FilterState
from ..tensors.arrays import Array, Inputs
from ..tensors.checks import count, fraction, warn
from ..tensors.progress import progress_bar
from ..tensors.tree import select, tree_map
from ..tensors.weights import NEG_INF, effective_size, normalise
from .posterior import SMC2Result
from .problem import Build, Problem, sampling
from .space import require_unbiased
from .verdict import TRIALS, blaming_the_model, tell, trouble_at
from .walk import ImpossibleError, accepts, step_factor

_FEWEST_POINTS = 3
_SHOCK = 0.2  # An observation that would leave less than this share of the threshold is tempered.
_MOST_STAGES = 50


def smc2(
    priors: Mapping[str, Distribution],
    build: Build,
    y: Array,
    *,
    num_samples: int = 500,
    ess_threshold: float = 0.5,
    num_moves: int = 3,
    inputs: Inputs = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> SMC2Result:
    """The posterior of the parameters after each observation, and the evidence p(y).

    An observation that would leave the weight on a few parameters is taken in stages: its
    likelihood is raised to powers that grow to 1, with a rejuvenation after each.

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
        with (
            progress_bar(problem.data.length, progress, "SMC^2") as bar,
            blaming_the_model(problem),
        ):
            for t in range(problem.data.length):
                if t and effective_size(cloud.log_weights) < least:
                    rates[t] = cloud.rejuvenate(t, moves)
                increments.append(cloud.absorb(t, _SHOCK * least, moves))
                parameters = problem.space.parameters(cloud.points)
                posteriors.append(WeightedSample(parameters, cloud.log_weights.to(cloud.points)))
                if collapsed is None and size >= 20 and cloud.distinct() < _FEWEST_POINTS:
                    collapsed = t
                bar.update()
        trouble = trouble_at(problem, cloud.points[systematic(cloud.log_weights, TRIALS)])
    tell(trouble, "where SMC^2 ended")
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
        columns=problem.data.columns,
    )


class _Cloud:
    """Weighted points, and the state of one filter that has them as its first batch dimension."""

    def __init__(self, problem: Problem, points: Tensor) -> None:
        self.problem, self.state = problem, problem.run(points, 1)
        self._gained = self._likelihood(self.state)
        self.log_weights = torch.full_like(self._likelihood(self.state), -math.log(len(points)))
        self._settle(points, self._likelihood(self.state) > NEG_INF)

    def absorb(self, t: int, least: float, moves: int) -> Tensor:
        """Weight by observation `t`, by stages if the ESS would fall below `least`.

        Returns:
            The log of its evidence.
        """
        if t:
            before, row = (
                self._likelihood(self.state),
                self.problem.rows(len(self.points), t, t + 1),
            )
            run = Run.of(self.pf, row, self.state, strict=False)
            self.state = run.finish(None, said=self.problem.said)[0]
            after = self._likelihood(self.state)
            self._gained = torch.where(after == NEG_INF, NEG_INF, after - before)
        if (self.log_weights + self._gained).max() == NEG_INF:
            raise ImpossibleError(
                f"no parameter particle can explain step {t}",
                "use more of them, or more particles in the filter",
            ) from self.problem.failure
        left, evidence = 1.0, torch.zeros_like(self._gained[0])
        for stage in range(_MOST_STAGES + 1):
            whole = stage == _MOST_STAGES or (not stage and self._size(left) >= least)
            power = left if whole else self._halving(left)
            self.log_weights, increment = normalise(self.log_weights + power * self._gained)
            evidence, left = evidence + increment, left - power
            if left <= 0:
                break
            self.rejuvenate(t + 1, moves, left)
        return evidence

    def _size(self, power: float) -> float:
        return float(effective_size(normalise(self.log_weights + power * self._gained)[0]))

    def _halving(self, most: float) -> float:
        """The power, up to `most`, that halves the ESS of the points that remain possible."""
        low, high, wanted = -200.0, math.log(most), self._size(1e-200) / 2
        if self._size(most) >= wanted:
            return most
        for _ in range(30):
            middle = (low + high) / 2
            low, high = (middle, high) if self._size(math.exp(middle)) > wanted else (low, middle)
        return math.exp(low)

    def distinct(self) -> float:
        """The effective number of different points."""
        groups = self.points.unique(dim=0, return_inverse=True)[1]
        weights = torch.zeros_like(self.log_weights).index_add(0, groups, self.log_weights.exp())
        return float(weights.square().sum().reciprocal())

    def rejuvenate(self, t: int, moves: int, withheld: float = 0.0) -> float:
        """Resample, move by PMMH on the first `t` observations, and give the acceptance rate.

        The last of them counts to the power 1 - `withheld`.
        """
        problem, space, accepted = self.problem, self.problem.space, 0.0
        spread = WeightedSample(self.points, self.log_weights.to(self.points)).covariance
        factor, chosen = step_factor(spread), systematic(self.log_weights)
        points, state = self.points[chosen], _members(self.state, chosen)
        gained = self._gained[chosen]
        for _ in range(moves):
            proposal = points + torch.randn_like(points) @ factor.mT
            rival = problem.run(proposal, t)
            gain = self._likelihood(rival) - self._likelihood(state)
            last = problem.total(problem.last_increment)
            gain = gain - withheld * (last - gained) if withheld else gain
            moved = accepts(gain + space.log_prior(proposal) - space.log_prior(points))
            points, state = proposal.where(moved[:, None], points), _mixed(moved, rival, state)
            gained = last.where(moved, gained)
            accepted += float(moved.float().mean()) / moves
        self.state, self._gained = state, gained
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
