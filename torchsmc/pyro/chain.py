"""One Metropolis-Hastings chain, a draw at a time, with the proposals of `learning.pmmh`."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import torch
from torch import Tensor

from ..learning.mcmc.proposals import Tuner, tour
from ..learning.mcmc.random_walk import accepts


class Chain:
    """It tunes its proposals during warm-up, and never afterwards.

    Args:
        estimate: From positions `(count, d)` to estimates of their log densities, or -inf.
        position: Where it starts, `(d,)`.
        log_density: The estimate there. A position keeps its own, which makes the chain exact.
        spread: Draws from the prior, `(count, d)`.
        warmup_steps: How many draws are warm-up.

    Attributes:
        kept: The draws since warm-up.
    """

    def __init__(
        self,
        estimate: Callable[[Tensor], list[float]],
        position: Tensor,
        log_density: float,
        spread: Tensor,
        warmup_steps: int,
    ) -> None:
        self.position = position
        self.kept: list[Tensor] = []
        self._estimate = estimate
        self._log_density = log_density
        self._tuner = Tuner(spread[:, None], warmup_steps)
        self._warmup_steps = warmup_steps
        self._turn = 0
        self._accepted = 0

    @property
    def acceptance_rate(self) -> float:
        """Since warm-up ended; during warm-up, since it began."""
        return self._accepted / max(len(self.kept) or self._turn, 1)

    def draws(self) -> Iterator[Tensor]:
        """The position after each further draw, without end."""
        while True:
            leaps = self._tuner.proposals.leaps_at(self._turn)
            for moved in self._leaps(leaps) if leaps else [self._step()]:
                self._note(moved, leapt=leaps > 0)
                yield self.position

    def _step(self) -> bool:
        candidates, _ = self._tuner.proposals.propose(self.position[None, None], self._turn)
        (log_density,) = self._estimate(candidates[0])
        moved = bool(accepts(_on_host(log_density - self._log_density)))
        if moved:
            self.position = candidates[0, 0]
            self._log_density = log_density
        return moved

    def _leaps(self, count: int) -> Iterator[bool]:
        """They do not depend on the chain, so all are drawn and evaluated first."""
        fit = self._tuner.proposals.fit
        assert fit is not None
        candidates = fit.draw(count)[:, 0]
        points = torch.cat([self.position[None], candidates])
        log_densities = [self._log_density, *self._estimate(candidates)]
        log_weights = _on_host(log_densities)[:, None] - fit.log_density(points[:, None]).cpu()
        stops = tour(log_weights)[:, 0].tolist()
        for before, stop in pairwise([0, *stops]):
            self.position = points[stop]
            self._log_density = log_densities[stop]
            yield stop != before

    def _note(self, moved: bool, leapt: bool) -> None:
        if self._turn == self._warmup_steps:
            self._accepted = 0
        self._accepted += moved
        self._turn += 1
        if self._turn > self._warmup_steps:
            self.kept.append(self.position)
        else:
            accepted = torch.tensor([[moved]], device=self.position.device)
            self._tuner.observe(self.position[None, None], accepted, leapt)


def _on_host(numbers: float | list[float]) -> Tensor:
    return torch.tensor(numbers, dtype=torch.float64, device="cpu")
