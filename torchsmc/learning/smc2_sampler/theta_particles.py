"""The parameter particles of SMC^2. Every rank holds them all, but only some of their filters."""

import math
from collections import deque
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from ...resampling.schemes import systematic
from ...results.sample import WeightedSample
from ...results.state import FilterState
from ...tensors.context import is_host
from ...tensors.pytree import UserState, tree_map
from ...tensors.rng_streams import Stream
from ...tensors.shapes import pad_right
from ...tensors.weights import NEG_INF, effective_sample_size, normalise
from ..distributed.ranks import Ranks
from ..mcmc.metropolis import Scored, metropolis_hastings
from ..mcmc.random_walk import ImpossibleDataError, optimal_step_factor
from ..problem import Problem
from .families import Families

_MAX_STAGES = 50  # Of tempering, for one observation.
_MAX_ROWS_AHEAD = 8  # The rows that a rank may filter between two messages.
_MAX_ROWS_UNREAD = 256  # The rows that an accelerator may filter between two reads.
_MAX_BYTES_AHEAD = 2**25  # For the particles of those rows.


@dataclass(frozen=True, eq=False, kw_only=True)
class ThetaSnapshot:
    """The state of SMC^2 on one rank after an observation, from which it can resume.

    Attributes:
        points: The parameter particles, `(M, d)`.
        log_weights: Their log weights, `(M,)`.
        log_likelihoods: The estimates of their filters, `(M,)`.
        shard: The points whose filters this rank holds.
        filters: The state of those filters, with the points as its first batch dimension.
        stream: This rank's random stream.
        collapsed_at: The first step at which the weight fell on a few points, if it has.
        families: The genealogy of the points. An older bookmark has none.
    """

    points: Tensor
    log_weights: Tensor
    log_likelihoods: Tensor
    shard: slice
    filters: FilterState
    stream: Stream
    collapsed_at: int | None = None
    families: Families

    def to_dict(self) -> dict[str, Any]:
        """Return the snapshot as it is stored in a bookmark."""
        shard = {"start": self.shard.start, "stop": self.shard.stop}
        parts = {"filters": self.filters.state_dict(), "families": self.families._asdict()}
        return vars(self) | {"shard": shard} | parts

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "ThetaSnapshot":
        """Invert `to_dict`."""
        shard = slice(saved["shard"]["start"], saved["shard"]["stop"])
        filters = FilterState.from_state_dict(saved["filters"])
        families = Families.founded(saved["log_weights"], is_from_priors=False)
        families = families._replace(**saved.get("families", {}))
        fields: dict[str, Any] = saved | {"shard": shard, "filters": filters, "families": families}
        return cls(**fields)


class ThetaParticles:
    """Weighted points of the parameter space, each with a filter.

    No tensor here is changed in place, so a `ThetaSnapshot` needs no copies.

    Attributes:
        points: The parameter particles, `(M, d)`.
        log_weights: Their log weights, `(M,)`.
        log_likelihoods: The estimates of their filters, `(M,)`.
        shard: The points whose filters this rank holds.
        state: The state of those filters, with the points as its first batch dimension.
        families: The genealogy of the points.
        ess: The ESS of the weights, after the latest observation.
        num_distinct: The effective number of distinct points at that time.
    """

    def __init__(self, problem: Problem, ranks: Ranks, points: Tensor, state: FilterState) -> None:
        self.problem = problem
        self.ranks = ranks
        self.points = points
        self.shard = ranks.share(len(points), "parameter particles")
        self.state = state
        self.log_likelihoods = ranks.concat_shards(self._log_likelihood(state), len(points))
        self.log_weights = torch.full_like(self.log_likelihoods, -math.log(len(points)))
        self.families = Families.founded(self.log_weights)
        self._increments = self.log_likelihoods
        self._unique_ids: Tensor | None = None
        self._ahead: deque[tuple[FilterState, Tensor, list[float]]] = deque()
        self.ess = self.num_distinct = float(len(points))

    @classmethod
    def from_priors(cls, problem: Problem, ranks: Ranks, size: int) -> "ThetaParticles":
        """Draw points from the priors, and run their filters through step 0."""
        shard = ranks.share(size, "parameter particles")
        local = problem.space.draw(shard.stop - shard.start)
        state, _ = _run_filters(problem, local, 1)
        theta = cls(problem, ranks, ranks.concat_shards(local, size), state)
        theta._replace_invalid_points()
        return theta

    @classmethod
    def from_snapshot(
        cls, problem: Problem, ranks: Ranks, saved: ThetaSnapshot
    ) -> "ThetaParticles":
        """Restore saved particles. Unless `has_saved_filters`, their filters are run again.

        Each point is then reweighted by its new likelihood estimate over its old one, which is the
        exchange step of Chopin, Jacob and Papaspiliopoulos (2013).
        """
        points = saved.points.to(problem.signature.device)
        shard = ranks.share(len(points), "parameter particles")
        if has_saved_filters(problem, ranks, saved):
            local = slice(shard.start - saved.shard.start, shard.stop - saved.shard.start)
            rows = tree_map(lambda x: x[local].to(points.device), _by_point(saved.filters))
            state = _from_by_point(saved.filters, rows)
        else:
            state, _ = _run_filters(problem, points[shard], saved.filters.t + 1)
        theta = cls(problem, ranks, points, state)
        old = saved.log_likelihoods.to(theta.log_likelihoods)
        theta.log_weights = saved.log_weights.to(old)
        theta.families = Families(*(x.to(old.device) for x in saved.families))
        if not torch.equal(theta.log_likelihoods, old):
            exchange = torch.where(old == NEG_INF, NEG_INF, theta.log_likelihoods - old)
            theta.log_weights = normalise(theta.log_weights + exchange)[0]
        theta.ess = float(effective_sample_size(theta.log_weights))
        return theta

    def absorb(self, t: int, min_ess: float, num_moves: int) -> Tensor:
        """Reweight by observation `t`, with tempering if the ESS would fall below `min_ess`.

        Returns:
            The estimate of log p(y_t | y_0, ..., y_{t-1}).
        """
        if t:
            ess, num_distinct = self._advance(t)
            if min_ess <= ess < math.inf:  # The usual case, which reads nothing more.
                self.log_weights, increment = normalise(self.log_weights + self._increments)
                self.ess, self.num_distinct = ess, num_distinct
                return increment
        if (self.log_weights + self._increments).max() == NEG_INF:
            raise ImpossibleDataError(
                f"no parameter particle can explain step {t}",
                "use more of them, or more particles in the filter",
            ) from self.problem.rejections.last
        remaining = 1.0
        log_evidence = torch.zeros_like(self._increments[0])
        for stage in range(_MAX_STAGES + 1):
            if stage == _MAX_STAGES or (stage == 0 and self._ess_at(remaining) >= min_ess):
                power = remaining
            else:
                power = self._power_that_halves_ess(remaining)
            self.log_weights, increment = normalise(self.log_weights + power * self._increments)
            log_evidence = log_evidence + increment
            remaining -= power
            if remaining <= 0:
                break
            self.rejuvenate(t + 1, num_moves, remaining)
        self.ess, self.num_distinct = self._sizes(self.log_weights[:, None])[0]
        return log_evidence

    def _ess_at(self, power: float) -> float:
        """Return the ESS after reweighting by the latest likelihood increments to this power."""
        return float(
            effective_sample_size(normalise(self.log_weights + power * self._increments)[0])
        )

    def _power_that_halves_ess(self, max_power: float) -> float:
        """Find the power, up to `max_power`, that halves the ESS of the points still possible."""
        target_ess = self._ess_at(1e-200) / 2
        if self._ess_at(max_power) >= target_ess:
            return max_power
        low, high = -200.0, math.log(max_power)
        for _ in range(30):
            middle = (low + high) / 2
            if self._ess_at(math.exp(middle)) > target_ess:
                low = middle
            else:
                high = middle
        return math.exp(low)

    def _sizes(self, log_weights: Tensor) -> list[list[float]]:
        """Return the ESS and the effective number of distinct points, for each column."""
        if self._unique_ids is None:  # Cached: `unique` is slow, and every rank runs it in full.
            self._unique_ids = self.points.unique(dim=0, return_inverse=True)[1]
        weights = normalise(log_weights)[0].exp()
        merged = torch.zeros_like(weights).index_add_(0, self._unique_ids, weights)
        return torch.stack([weights, merged], -1).square().sum(0).reciprocal().tolist()

    def rejuvenate(self, t: int, num_moves: int, remaining_power: float = 0.0) -> float:
        """Resample, move by PMMH on the first `t` observations, and return the acceptance rate.

        The likelihood of the last of those observations is raised to `1 - remaining_power`.
        """
        problem, space, size = self.problem, self.problem.space, len(self.points)
        covariance = WeightedSample(self.points, self.log_weights.to(self.points)).covariance
        factor = optimal_step_factor(covariance)
        ancestors = systematic(self.log_weights)[self.shard]
        all_ancestors = self.ranks.concat_shards(ancestors, size)
        self.families = self.families.resampled(self.log_weights, all_ancestors)
        state = self._gather_filters(all_ancestors)

        def scored(points: Tensor, filters: FilterState, increments: Tensor) -> Scored:
            log_density = self._log_likelihood(filters) + space.log_prior(points)
            if remaining_power:
                log_density = log_density - remaining_power * increments
            return Scored(points, log_density, _by_point(filters) | {"increments": increments})

        (points, _, kept), num_accepted = metropolis_hastings(
            scored(self.points[ancestors], state, self._increments[ancestors]),
            lambda points, _: (points + torch.randn_like(points) @ factor.mT, 0.0),
            lambda points: scored(points, *_run_filters(problem, points, t)),
            range(num_moves),
        )
        state = _from_by_point(state, kept)
        scalars = torch.stack([self._log_likelihood(state), kept["increments"], num_accepted], 1)
        joined = self.ranks.concat_shards({"points": points, "scalars": scalars}, size)
        self.points = joined["points"]
        self.log_likelihoods, self._increments, num_accepted = joined["scalars"].unbind(1)
        self.log_weights = torch.full_like(self.log_weights, -math.log(size))
        self.state = state
        self._unique_ids = None
        self._ahead.clear()
        return float(num_accepted.mean()) / num_moves

    def _advance(self, t: int) -> list[float]:
        """Advance this rank's filters through row `t`, and get the increments of all filters.

        Returns:
            The `_sizes` that the weights will have after those increments.
        """
        if not self._ahead:
            self._filter_ahead(t)
        self.state, log_likelihoods, sizes = self._ahead.popleft()
        self._increments = torch.where(
            log_likelihoods == NEG_INF, NEG_INF, log_likelihoods - self.log_likelihoods
        )
        self.log_likelihoods = log_likelihoods
        return sizes

    def _filter_ahead(self, t: int) -> None:
        """Filter several rows from `t` on. Their likelihoods share one message, and one read."""
        # Rows beyond a rejuvenation are wasted, and those come less often as the data grow.
        ahead = 1 + t // (6 if is_host(self.points.device) else 2)
        ahead = min(ahead, max_rows_ahead(self.problem, self.ranks, len(self.points)))
        states = self._filter_rows(range(t, min(t + ahead, self.problem.data.length)))
        likelihoods = torch.stack([self._log_likelihood(state) for state in states], 1)
        joined = self.ranks.concat_shards(likelihoods, len(self.points))
        log_weights = (self.log_weights - self.log_likelihoods)[:, None] + joined
        sizes = self._sizes(log_weights.where(joined > NEG_INF, NEG_INF))
        self._ahead.extend(zip(states, joined.unbind(1), sizes, strict=True))

    def _filter_rows(self, rows: range) -> list[FilterState]:
        """Return the state of this rank's filters after each row.

        An accelerator takes the rows in one pass, unless the model rejects points by raising.
        """
        problem, local = self.problem, self.points[self.shard]
        if not is_host(local.device) and problem.rejections.last is None:
            with problem.rejections.caught():
                prepared, parameters = problem.prepared(len(local)), problem.parameters_at(local)
                return prepared.filter_states(parameters, problem.warned, self.state, rows.stop)
        return list(accumulate(rows, self._filter_row, initial=self.state))[1:]

    def _filter_row(self, state: FilterState, row: int) -> FilterState:
        """Advance this rank's filters by a row. One that the model rejects gets -inf."""
        problem, local = self.problem, self.points[self.shard]
        everyone = torch.arange(len(local), device=local.device)

        def advance(indices: Tensor, is_full_batch: bool) -> FilterState:
            start = state
            if indices is not everyone:
                start = _from_by_point(state, tree_map(lambda x: x[indices], _by_point(state)))
            prepared = problem.prepared(len(indices), eager=not is_full_batch)
            parameters = problem.parameters_at(local[indices])
            estimate = prepared.filter(parameters, problem.warned, state=start, stop=row + 1)
            return prepared.state(estimate)

        alive = self._log_likelihood(state) > NEG_INF
        indices = everyone
        if problem.rejections.last is not None:  # A point that was rejected is not tried again.
            indices = everyone.where(alive, alive.int().argmax())
        new, valid = problem.rejections.call_on_valid_rows(advance, indices)
        alive = pad_right(alive & valid, new.log_likelihood.dim())
        return replace(new, log_likelihood=new.log_likelihood.where(alive, NEG_INF))

    def _replace_invalid_points(self) -> None:
        """Replace each point of likelihood zero, which may be invalid. Its weight stays zero."""
        valid = self.log_likelihoods > NEG_INF
        indices = torch.arange(len(valid), device=valid.device).where(valid, valid.int().argmax())
        self.points = self.points[indices]
        self.state = replace(
            self._gather_filters(indices), log_likelihood=self.state.log_likelihood
        )

    def _gather_filters(self, chosen: Tensor) -> FilterState:
        """Return this rank's shard of the `chosen` filters, from whichever ranks hold them."""
        return _from_by_point(self.state, self.ranks.select_rows(_by_point(self.state), chosen))

    def _log_likelihood(self, state: FilterState) -> Tensor:
        return self.problem.total(state.log_likelihood)


def max_rows_ahead(problem: Problem, ranks: Ranks, size: int) -> int:
    """Return how many rows may share a message or a read. Those matter only for small filters."""
    is_on_host = is_host(problem.signature.device)
    if ranks.size == 1 and is_on_host:
        return 1
    most = _MAX_ROWS_AHEAD if is_on_host else _MAX_ROWS_UNREAD
    bytes_per_row = problem.bytes_for(math.ceil(size / ranks.size))
    return max(1, min(most, _MAX_BYTES_AHEAD // bytes_per_row))


def has_saved_filters(problem: Problem, ranks: Ranks, saved: ThetaSnapshot) -> bool:
    """Return whether a snapshot has this rank's filters, with the right number of particles."""
    shard = ranks.share(len(saved.points), "parameter particles")
    holds = saved.shard.start <= shard.start and shard.stop <= saved.shard.stop
    return holds and len(saved.filters.log_weights) == problem.example.num_particles


def _run_filters(problem: Problem, points: Tensor, stop: int) -> tuple[FilterState, Tensor]:
    """Filter the rows before `stop`. Return the state, and what the last row added for each point.

    It takes no quasi-random draws: the estimates in a ratio must all come from one estimator.
    """
    prepared = problem.prepared(len(points))
    estimate = problem.estimate(prepared, points, stop)
    return prepared.state(estimate), problem.total(estimate.last_increment)


def _by_point(state: FilterState) -> dict[str, UserState]:
    """Return the tensors of a filter state, with the points as their first dimension."""
    return {
        "particles": tree_map(lambda x: x.transpose(0, 1), state.particles),
        "log_weights": state.log_weights.transpose(0, 1),
        "log_likelihood": state.log_likelihood,
    }


def _from_by_point(state: FilterState, rows: dict[str, UserState]) -> FilterState:
    """Invert `_by_point`. The particles share no storage with rows that were left out."""

    def particles_first(x: Tensor) -> Tensor:
        return x.transpose(0, 1).clone(memory_format=torch.contiguous_format)

    return replace(
        state,
        particles=tree_map(particles_first, rows["particles"]),
        log_weights=particles_first(rows["log_weights"]),
        log_likelihood=rows["log_likelihood"],
    )
