"""The parameter particles of SMC^2. Every rank has them all, and the filters of its share."""

import math
from collections import deque
from dataclasses import replace

import torch
from torch import Tensor

from ...engine.run import Run
from ...filters.base import ParticleFilter
from ...resampling.schemes import systematic
from ...results.sample import WeightedSample
from ...results.state import FilterState
from ...tensors.pytree import State, tree_map, tree_where
from ...tensors.rng_streams import resolve_seed
from ...tensors.weights import NEG_INF, effective_sample_size, normalise
from ..checkpoint import CloudBookmark
from ..distributed.ranks import Ranks
from ..mcmc.random_walk import ImpossibleError, accepts, step_factor
from ..problem import Problem

_MOST_STAGES = 50
_MOST_AHEAD = 8  # Rows that ranks filter between two messages,
_BYTES_AHEAD = 2**25  # and the size of the particles that wait for them.


class Cloud:
    """Weighted points, each with a filter. No tensor of it is ever changed in place.

    Attributes:
        points: `(M, d)`.
        log_weights: `(M,)`.
        log_likelihoods: The estimates of their filters, `(M,)`.
        share: The points whose filters this rank holds.
        state: That of one filter, which has those points as its first batch dimension.
    """

    def __init__(self, problem: Problem, ranks: Ranks, points: Tensor, state: FilterState) -> None:
        self.problem = problem
        self.ranks = ranks
        self.points = points
        self.share = ranks.share(len(points), "parameter particles")
        self.state = state
        self.log_likelihoods = ranks.joined(self._likelihood(state), len(points))
        self.log_weights = torch.full_like(self.log_likelihoods, -math.log(len(points)))
        self._gained = self.log_likelihoods
        self._pf: ParticleFilter | None = None
        self._copies: Tensor | None = None
        self._ahead: deque[tuple[FilterState, Tensor]] = deque()

    @classmethod
    def drawn(cls, problem: Problem, ranks: Ranks, size: int) -> "Cloud":
        """Points from the priors, whose filters have taken step 0."""
        share = ranks.share(size, "parameter particles")
        own = problem.space.draw(share.stop - share.start)
        cloud = cls(problem, ranks, ranks.joined(own, size), problem.run(own, 1))
        cloud._replace_the_impossible()
        return cloud

    @classmethod
    def resumed(cls, problem: Problem, ranks: Ranks, saved: CloudBookmark) -> "Cloud":
        """As it was saved. Filters that are not `at_hand` are run again.

        A point is then weighted by its new estimate over its old one, which is the exchange step
        of Chopin, Jacob and Papaspiliopoulos.
        """
        points = saved.points.to(problem.signature.device)
        share = ranks.share(len(points), "parameter particles")
        if at_hand(problem, ranks, saved):
            own = slice(share.start - saved.share.start, share.stop - saved.share.start)
            rows = tree_map(lambda x: x[own].to(points.device), _rows(saved.filters))
            state = _with_rows(saved.filters, rows)
        else:
            state = problem.run(points[share], saved.filters.t + 1)
        cloud = cls(problem, ranks, points, state)
        old = saved.log_likelihoods.to(cloud.log_likelihoods)
        cloud.log_weights = saved.log_weights.to(old)
        if not torch.equal(cloud.log_likelihoods, old):
            exchange = torch.where(old == NEG_INF, NEG_INF, cloud.log_likelihoods - old)
            cloud.log_weights = normalise(cloud.log_weights + exchange)[0]
        return cloud

    def absorb(self, t: int, least: float, moves: int) -> Tensor:
        """Weight by observation `t`, by stages if the ESS would fall below `least`.

        Returns:
            The log of its evidence.
        """
        if t:
            self._filter(t)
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
        return float(effective_sample_size(normalise(self.log_weights + power * self._gained)[0]))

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
        if self._copies is None:  # It is slow, and every rank does it for all the points.
            self._copies = self.points.unique(dim=0, return_inverse=True)[1]
        weights = torch.zeros_like(self.log_weights)
        weights.index_add_(0, self._copies, self.log_weights.exp())
        return float(weights.square().sum().reciprocal())

    def rejuvenate(self, t: int, moves: int, withheld: float = 0.0) -> float:
        """Resample, move by PMMH on the first `t` observations, and give the acceptance rate.

        The last of them counts to the power 1 - `withheld`.
        """
        problem, space, size = self.problem, self.problem.space, len(self.points)
        spread = WeightedSample(self.points, self.log_weights.to(self.points)).covariance
        factor = step_factor(spread)
        own = systematic(self.log_weights)[self.share]
        state = self._members(self.ranks.joined(own, size))
        points, gained = self.points[own], self._gained[own]
        accepted = torch.zeros_like(gained)
        for _ in range(moves):
            proposal = points + torch.randn_like(points) @ factor.mT
            rival = problem.run(proposal, t)
            gain = self._likelihood(rival) - self._likelihood(state)
            last = problem.total(problem.last_increment)
            gain = gain - withheld * (last - gained) if withheld else gain
            moved = accepts(gain + space.log_prior(proposal) - space.log_prior(points))
            points, state = proposal.where(moved[:, None], points), _mixed(moved, rival, state)
            gained = last.where(moved, gained)
            accepted = accepted + moved
        numbers = torch.stack([self._likelihood(state), gained, accepted], 1)
        whole = self.ranks.joined({"points": points, "numbers": numbers}, size)
        self.points = whole["points"]
        self.log_likelihoods, self._gained, accepted = whole["numbers"].unbind(1)
        self.log_weights = torch.full_like(self.log_weights, -math.log(size))
        self.state = state
        self._pf = None
        self._copies = None
        self._ahead.clear()
        return float(accepted.mean()) / moves

    def _filter(self, t: int) -> None:
        """Take this rank's filters through row `t`, and learn what all the filters gained."""
        if not self._ahead:
            self._filter_ahead(t)
        self.state, after = self._ahead.popleft()
        self._gained = torch.where(after == NEG_INF, NEG_INF, after - self.log_likelihoods)
        self.log_likelihoods = after

    def _filter_ahead(self, t: int) -> None:
        """Take some rows from `t` on, and send all their likelihoods in one message."""
        own = self.points[self.share]
        self._pf = self._pf or self.problem.filter_at(own)
        state, states = self.state, []
        # Rows beyond a rejuvenation are wasted, and those come less often as the data grow.
        ahead = min(1 + t // 6, reach(self.problem, self.ranks, len(self.points)))
        for row in range(t, min(t + ahead, self.problem.data.length)):
            run = Run.of(self._pf, self.problem.rows(len(own), row, row + 1), state, strict=False)
            state = run.finish(resolve_seed(None), said=self.problem.said)[0]
            states.append(state)
        likelihoods = torch.stack([self._likelihood(state) for state in states], 1)
        joined = self.ranks.joined(likelihoods, len(self.points))
        self._ahead.extend(zip(states, joined.unbind(1), strict=True))

    def _replace_the_impossible(self) -> None:
        """A point of weight zero may be invalid, so a valid one stands in for it."""
        valid = self.log_likelihoods > NEG_INF
        places = torch.arange(len(valid), device=valid.device).where(valid, valid.int().argmax())
        self.points = self.points[places]
        self.state = replace(self._members(places), log_likelihood=self.state.log_likelihood)

    def _members(self, chosen: Tensor) -> FilterState:
        """This rank's share of the filters of the `chosen` points, wherever they are."""
        return _with_rows(self.state, self.ranks.picked(_rows(self.state), chosen))

    def _likelihood(self, state: FilterState) -> Tensor:
        return self.problem.total(state.log_likelihood)


def reach(problem: Problem, ranks: Ranks, size: int) -> int:
    """The most rows that share a message. Only small filters are quick enough to feel its cost."""
    if ranks.size == 1:
        return 1
    share = problem.bytes_for(math.ceil(size / ranks.size))
    return max(1, min(_MOST_AHEAD, _BYTES_AHEAD // share))


def at_hand(problem: Problem, ranks: Ranks, saved: CloudBookmark) -> bool:
    """Whether a bookmark holds the filters of this rank's share, at the size that is now built."""
    share = ranks.share(len(saved.points), "parameter particles")
    holds = saved.share.start <= share.start and share.stop <= saved.share.stop
    return holds and len(saved.filters.log_weights) == problem.example.num_particles


def _rows(state: FilterState) -> dict[str, State]:
    """The tensors of a state, with a row for each point."""
    return {
        "particles": tree_map(lambda x: x.transpose(0, 1), state.particles),
        "log_weights": state.log_weights.transpose(0, 1),
        "log_likelihood": state.log_likelihood,
    }


def _with_rows(state: FilterState, rows: dict[str, State]) -> FilterState:
    """The inverse of `_rows`. It shares no storage with rows that were left out."""

    def back(x: Tensor) -> Tensor:
        return x.transpose(0, 1).clone(memory_format=torch.contiguous_format)

    return replace(
        state,
        particles=tree_map(back, rows["particles"]),
        log_weights=back(rows["log_weights"]),
        log_likelihood=rows["log_likelihood"],
    )


def _mixed(mask: Tensor, chosen: FilterState, otherwise: FilterState) -> FilterState:
    return replace(
        chosen,
        particles=tree_where(mask[None], chosen.particles, otherwise.particles),
        log_weights=tree_where(mask[None], chosen.log_weights, otherwise.log_weights),
        log_likelihood=tree_where(mask, chosen.log_likelihood, otherwise.log_likelihood),
    )
