"""One Metropolis-Hastings chain, a draw at a time, with the proposals of `learning.pmmh`."""

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise

import torch
from torch import Tensor

from ..learning.mcmc.proposals import ProposalTuner, choose_by_rotation
from ..learning.mcmc.random_walk import metropolis_accept


class Chain:
    """A chain that mixes random-walk and independence proposals, tuned only during warm-up.

    Args:
        estimate: Maps positions `(count, d)` to estimates of their log densities, or -inf.
        position: The initial position, `(d,)`.
        log_density: The estimate at that position. The estimate of the current position is never
            recomputed, which makes the pseudo-marginal chain exact.
        prior_draws: Draws from the prior, `(count, d)`, which initialise the proposals.
        warmup_steps: The number of warm-up draws.

    Attributes:
        kept: The draws since warm-up.
    """

    def __init__(
        self,
        estimate: Callable[[Tensor], list[float]],
        position: Tensor,
        log_density: float,
        prior_draws: Tensor,
        warmup_steps: int,
    ) -> None:
        self.position = position
        self.kept: list[Tensor] = []
        self._estimate = estimate
        self._log_density = log_density
        self._tuner = ProposalTuner(prior_draws[:, None], warmup_steps)
        self._warmup_steps = warmup_steps
        self._turn = 0
        self._accepted = 0

    @property
    def acceptance_rate(self) -> float:
        """The acceptance rate since warm-up ended, or during warm-up since it began."""
        return self._accepted / max(len(self.kept) or self._turn, 1)

    def draws(self) -> Iterator[Tensor]:
        """Yield the position after each further step, without end."""
        while True:
            num_independent = self._tuner.proposals.independent_left(self._turn)
            steps: Iterable[bool]
            if num_independent:
                steps = self._independence_steps(num_independent)
            else:
                steps = [self._random_walk_step()]
            for moved in steps:
                self._record(moved, is_independent=num_independent > 0)
                yield self.position

    def _random_walk_step(self) -> bool:
        """Take one random-walk step, and return whether it was accepted."""
        candidates, _ = self._tuner.proposals.propose(self.position[None, None], self._turn)
        (log_density,) = self._estimate(candidates[0])
        moved = bool(metropolis_accept(_on_host(log_density - self._log_density)))
        if moved:
            self.position = candidates[0, 0]
            self._log_density = log_density
        return moved

    def _independence_steps(self, count: int) -> Iterator[bool]:
        """Take `count` steps with independence proposals, and yield whether each was accepted.

        The proposals do not depend on the chain, so they are all drawn and evaluated first.
        """
        fit = self._tuner.proposals.mixture
        assert fit is not None
        candidates = fit.draw(count)[:, 0]
        points = torch.cat([self.position[None], candidates])
        log_densities = [self._log_density, *self._estimate(candidates)]
        log_weights = _on_host(log_densities)[:, None] - fit.log_density(points[:, None]).cpu()
        visited = choose_by_rotation(log_weights)[:, 0].tolist()
        for before, current in pairwise([0, *visited]):
            self.position = points[current]
            self._log_density = log_densities[current]
            yield current != before

    def _record(self, moved: bool, is_independent: bool) -> None:
        """Count a step. During warm-up tune the proposals, and afterwards keep the draw."""
        if self._turn == self._warmup_steps:
            self._accepted = 0
        self._accepted += moved
        self._turn += 1
        if self._turn > self._warmup_steps:
            self.kept.append(self.position)
        else:
            accepted = torch.tensor([[moved]], device=self.position.device)
            self._tuner.observe(self.position[None, None], accepted, is_independent)


def _on_host(numbers: float | list[float]) -> Tensor:
    return torch.tensor(numbers, dtype=torch.float64, device="cpu")
