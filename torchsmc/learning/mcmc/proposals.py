"""What PMMH proposes, and how warm-up tunes it. Nothing here knows of filters.

A *step* is a random walk's. A *leap* is drawn from a fit to the posterior, wherever the chain is,
so many can be evaluated at once. Leaps cross the bulk, and steps keep the tails.

Positions are `(chains, blocks, d)`. Each block has proposals of its own, and is accepted alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .random_walk import first_covariance, learnt_covariance, step_factor
from .t_mixture import Students

LEAPS = 32
"""How many leaps come in a row."""

_FEWEST_STEPS = 2
_MOST_STEPS = 160  # Between two runs of leaps.
_UPDATE_EVERY = 20
_LEAST_MOVES = 10  # For each dimension, before a fit is worth leaping from.
_MOST_FITTED = 2000
_PRIOR_SHARE = 0.03


class Proposals(NamedTuple):
    """A cycle of `LEAPS` leaps and then some steps. It is a value: nothing in it adapts.

    Attributes:
        factor: A root of the covariance of a step, `(blocks, d, d)`.
        fit: What leaps are drawn from. Without it there are only steps.
        steps: How many follow each run of leaps.
    """

    factor: Tensor
    fit: Students | None = None
    steps: int = LEAPS // 4

    @property
    def period(self) -> int:
        """How many turns make the cycle."""
        return 1 if self.fit is None else LEAPS + self.steps

    def leaps_at(self, turn: int) -> int:
        """How many leaps in a row there are from this turn on. If none, it is a step's."""
        return 0 if self.fit is None else max(LEAPS - turn % self.period, 0)

    def propose(self, positions: Tensor, turn: int) -> tuple[Tensor, Tensor]:
        """Candidates, and what to add to their log ratios of acceptance, `(chains, blocks)`."""
        if self.fit is None or not self.leaps_at(turn):
            steps = self.factor @ torch.randn_like(positions)[..., None]
            return positions + steps[..., 0], torch.zeros_like(positions[..., 0])
        candidates = self.fit.draw(len(positions))
        return candidates, self.fit.log_density(positions) - self.fit.log_density(candidates)


def tour(log_weights: Tensor) -> Tensor:
    """Which point each chain is at after each of a run of leaps, `(leaps, chains)`.

    The points lie on a circle, each on an arc as long as its weight. A chain starts anywhere on its
    own arc and goes round at a constant speed. A rotation keeps a place uniform, so every draw has
    the target's law, provided that the speed does not depend on which point was the chain's. A
    point is then held for as long as its weight says. Metropolis-Hastings would hold it for a
    geometric time, which nearly doubles the variance.

    Args:
        log_weights: The target over the fit, `(1 + leaps, chains)`. The chain's own point is first.
    """
    arcs = log_weights.nan_to_num(-torch.inf, -torch.inf, -torch.inf).softmax(0).T
    leaps = arcs.shape[1] - 1
    start = arcs[:, :1] * torch.rand_like(arcs[:, :1])
    distance = 1 - arcs.amax(1, keepdim=True)  # The most that never leads back to the start.
    places = start + distance * torch.arange(1, leaps + 1, device=arcs.device) / leaps
    ends = arcs.cumsum(1)
    last = (ends == ends[:, -1:]).int().argmax(1)  # Rounding must not reach an arc of length 0.
    return torch.searchsorted(ends.contiguous(), places, right=True).T.minimum(last)


class Tuner:
    """Learns `proposals` from the later half of what it has seen, so that the start is forgotten.

    Args:
        spread: Draws from the prior, `(count, blocks, d)`.
        turns: How many times `observe` will be called, if that is known.
    """

    def __init__(self, spread: Tensor, turns: int | None = None) -> None:
        self._covariance = first_covariance(spread)
        self.proposals = Proposals(step_factor(self._covariance))
        # Leaps as wide as the prior bound the wait in a tail, and may find another mode.
        centres = spread.nan_to_num(0, 0, 0).median(0).values[:, None]
        roots = 10 * self._covariance.sqrt()[:, None]
        self._prior = Students(torch.zeros_like(centres[..., 0]), centres, roots)
        self._turns = turns
        self._due = _UPDATE_EVERY
        self._positions: list[Tensor] = []
        self._accepted: list[Tensor] = []
        self._leapt: list[bool] = []

    def observe(self, positions: Tensor, accepted: Tensor, leapt: bool) -> None:
        """Note where a turn left the chains, which blocks moved, and whether it was a leap."""
        self._positions.append(positions)
        self._accepted.append(accepted)
        self._leapt.append(leapt)
        seen = len(self._leapt)
        if seen == self._due or seen == self._turns:
            self._due = seen + max(_UPDATE_EVERY, seen // 5)
            self.learn()

    def forget(self) -> None:
        """Keep the proposals, but learn from now on only from what is yet to be seen."""
        for history in (self._positions, self._accepted, self._leapt):
            history.clear()
        self._due = _UPDATE_EVERY

    def learn(self) -> None:
        """Bring the proposals up to date, as `observe` does now and then."""
        if len(self._positions) < _UPDATE_EVERY:
            return
        half = len(self._positions) // 2
        recent = torch.stack(self._positions[half:])
        moves = torch.stack(self._accepted[half:]).sum((0, 1))
        stuck = ~torch.stack(self._accepted[-_UPDATE_EVERY:]).flatten(0, 1).any(0)
        self._covariance = learnt_covariance(self._covariance, recent, moves, stuck)
        factor = step_factor(self._covariance)
        usual_moves = float(moves.median())
        if usual_moves < _LEAST_MOVES * recent.shape[-1]:
            self.proposals = self.proposals._replace(factor=factor)
            return
        points = recent[:: 1 + recent.shape[:2].numel() // _MOST_FITTED].flatten(0, 1)
        fit = Students.fit(points, usual_moves).mixed(self._prior, _PRIOR_SHARE)
        self.proposals = Proposals(factor, fit, self._steps(recent, self._leapt[half + 1 :]))

    def _steps(self, recent: Tensor, leapt: list[bool]) -> int:
        """The more, the further that steps have carried the chains, beside leaps."""
        if all(leapt) or not any(leapt):
            return self.proposals.steps
        variances = recent.var((0, 1)).clamp(min=1e-24)
        jumps = (recent.diff(dim=0).square() / variances).mean((1, 2, 3))
        is_leap = torch.tensor(leapt, device=jumps.device)
        ratio = jumps[~is_leap].mean() / jumps[is_leap].mean().clamp(min=1e-12)
        return round(float((LEAPS * ratio.square()).clamp(_FEWEST_STEPS, _MOST_STEPS)))
