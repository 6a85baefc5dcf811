"""What PMMH proposes, and how warm-up tunes it. Nothing here knows of filters.

A *step* is a random walk's. A *leap* is drawn from a fit to the posterior, wherever the chain is,
so many can be evaluated at once. Leaps cross the bulk, and steps keep the tails.

Positions are `(chains, blocks, d)`. Each block has proposals of its own, and is accepted alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .student import Students
from .walk import first_covariance, learnt_covariance, step_factor

LEAPS = 8
"""How many leaps come in a row."""

_MOST_STEPS = 72  # Between two runs of leaps.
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
    steps: int = LEAPS

    def leaps_at(self, turn: int) -> int:
        """How many leaps in a row there are from this turn on. If none, it is a step's."""
        return 0 if self.fit is None else max(LEAPS - turn % (LEAPS + self.steps), 0)

    def propose(self, positions: Tensor, turn: int) -> tuple[Tensor, Tensor]:
        """Candidates, and what to add to their log ratios of acceptance, `(chains, blocks)`."""
        if self.fit is None or not self.leaps_at(turn):
            steps = self.factor @ torch.randn_like(positions)[..., None]
            return positions + steps[..., 0], torch.zeros_like(positions[..., 0])
        candidates = self.fit.draw(len(positions))
        return candidates, self.fit.log_density(positions) - self.fit.log_density(candidates)


class Tuner:
    """Learns `proposals` from the later half of what it has seen, so that the start is forgotten.

    Args:
        spread: Draws from the prior, `(count, blocks, d)`.
        turns: How many times `observe` will be called.
    """

    def __init__(self, spread: Tensor, turns: int) -> None:
        self._covariance = first_covariance(spread)
        self.proposals = Proposals(step_factor(self._covariance))
        # Leaps as wide as the prior bound the wait in a tail, and may find another mode.
        centres = spread.nan_to_num(0, 0, 0).median(0).values[:, None]
        roots = 10 * self._covariance.sqrt()[:, None]
        self._prior = Students(torch.zeros_like(centres[..., 0]), centres, roots)
        self._turns = turns
        self._positions: list[Tensor] = []
        self._accepted: list[Tensor] = []
        self._leapt: list[bool] = []

    def observe(self, positions: Tensor, accepted: Tensor, leapt: bool) -> None:
        """Note where a turn left the chains, which blocks moved, and whether it was a leap."""
        self._positions.append(positions)
        self._accepted.append(accepted)
        self._leapt.append(leapt)
        if (self._turns - len(self._leapt)) % max(_UPDATE_EVERY, self._turns // 25) == 0:
            self._learn()

    def _learn(self) -> None:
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
        return round(float((LEAPS * ratio).clamp(1, _MOST_STEPS)))
