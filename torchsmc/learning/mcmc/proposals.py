"""The proposals of the samplers, and their tuning during warm-up.

Two kinds alternate. Independence proposals come from a mixture fitted to the posterior. They do
not depend on the chain's position, so many can be evaluated in one batch, and they cross the bulk
of the posterior quickly. Random-walk proposals explore its tails.

Positions are `(chains, blocks, d)`. Each block of parameters has its own proposals, and is accepted
or rejected separately.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .random_walk import initial_covariance, optimal_step_factor, updated_covariance
from .t_mixture import StudentTMixture

NUM_INDEPENDENT = 32
"""The number of independence proposals in a cycle."""

_MIN_RANDOM_WALK = 2  # The limits on the number of random-walk proposals in a cycle.
_MAX_RANDOM_WALK = 160
_UPDATE_EVERY = 20
_MIN_ACCEPTED = 10  # Accepted proposals for each dimension, before a mixture is worth fitting.
_MAX_FITTED_POINTS = 2000
_PRIOR_WEIGHT = 0.03


class ProposalCycle(NamedTuple):
    """A fixed cycle of `NUM_INDEPENDENT` independence proposals, then some random-walk proposals.

    Attributes:
        step_factor: A square root of the covariance of a random-walk step, `(blocks, d, d)`.
        mixture: The independence proposal. If None, there are only random-walk proposals.
        num_random_walk: The number of random-walk proposals in a cycle.
    """

    step_factor: Tensor
    mixture: StudentTMixture | None = None
    num_random_walk: int = NUM_INDEPENDENT // 4

    @property
    def period(self) -> int:
        """The number of iterations in a cycle."""
        return 1 if self.mixture is None else NUM_INDEPENDENT + self.num_random_walk

    def independent_left(self, iteration: int) -> int:
        """Count the independence proposals left in the cycle. 0 means a random-walk iteration."""
        return 0 if self.mixture is None else max(NUM_INDEPENDENT - iteration % self.period, 0)

    def propose(self, positions: Tensor, iteration: int) -> tuple[Tensor, Tensor]:
        """Return proposals, and their log Hastings corrections, `(chains, blocks)`."""
        mixture = self.mixture
        if mixture is None or not self.independent_left(iteration):
            steps = self.step_factor @ torch.randn_like(positions)[..., None]
            return positions + steps[..., 0], torch.zeros_like(positions[..., 0])
        proposed = mixture.draw(len(positions))
        return proposed, mixture.log_density(positions) - mixture.log_density(proposed)

    def to_dict(self) -> dict[str, Any]:
        """Return the proposals as they are stored in a bookmark."""
        return {
            "step_factor": self.step_factor,
            "mixture": self.mixture and self.mixture._asdict(),
            "num_random_walk": self.num_random_walk,
        }

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "ProposalCycle":
        """Invert `to_dict`."""
        mixture = StudentTMixture(**saved["mixture"]) if "mixture" in saved else None
        return cls(saved["step_factor"], mixture, saved["num_random_walk"])


def choose_by_rotation(log_weights: Tensor) -> Tensor:
    """Choose a chain's next n draws among its current point and n independence proposals.

    This resembles systematic resampling. The points lie on a circle, each on an arc as long as its
    importance weight. A chain starts uniformly on its own arc, and goes round at a constant speed.
    A rotation keeps a uniform position uniform, so every draw has the target distribution, provided
    that the speed does not depend on which point was the chain's. Each point is then repeated in
    proportion to its weight. Metropolis-Hastings would repeat it a geometric number of times, which
    nearly doubles the variance.

    Args:
        log_weights: The log ratio of the target's density to the proposal's, `(1 + n, chains)`.
            The chain's current point is first.

    Returns:
        The index of the point at each draw, `(n, chains)`.
    """
    arcs = log_weights.nan_to_num(-torch.inf, -torch.inf, -torch.inf).softmax(0).T
    num_draws = arcs.shape[1] - 1
    start = arcs[:, :1] * torch.rand_like(arcs[:, :1])
    distance = 1 - arcs.amax(1, keepdim=True)  # The longest that never leads back to the start.
    positions = start + distance * torch.arange(1, num_draws + 1, device=arcs.device) / num_draws
    ends = arcs.cumsum(1)
    last = (ends == ends[:, -1:]).int().argmax(1)  # Rounding must not reach an arc of length 0.
    return torch.searchsorted(ends.contiguous(), positions, right=True).T.minimum(last)


class ProposalTuner:
    """Learns `proposals` from the later half of the warm-up so far, which forgets its start.

    Args:
        prior_draws: Draws from the prior, `(count, blocks, d)`.
        num_iterations: The number of times that `observe` will be called, if that is known.
        fits_mixture: Whether to learn independence proposals as well as the random walk.
    """

    def __init__(
        self, prior_draws: Tensor, num_iterations: int | None = None, fits_mixture: bool = True
    ) -> None:
        self._fits_mixture = fits_mixture
        self._covariance = initial_covariance(prior_draws)
        self.proposals = ProposalCycle(optimal_step_factor(self._covariance))
        # A component as broad as the prior bounds the time spent stuck in a tail, and may find
        # another mode.
        locs = prior_draws.nan_to_num(0, 0, 0).median(0).values[:, None]
        scale_trils = 10 * self._covariance.sqrt()[:, None]
        self._prior = StudentTMixture(torch.zeros_like(locs[..., 0]), locs, scale_trils)
        self._num_iterations = num_iterations
        self._next_update = _UPDATE_EVERY
        self._positions: list[Tensor] = []
        self._accepted: list[Tensor] = []
        self._is_independent: list[bool] = []

    def observe(self, positions: Tensor, accepted: Tensor, is_independent: bool) -> None:
        """Record the positions after an iteration, which blocks moved, and the kind of proposal."""
        self._positions.append(positions)
        self._accepted.append(accepted)
        self._is_independent.append(is_independent)
        count = len(self._positions)
        if count in (self._next_update, self._num_iterations):
            self._next_update = count + max(_UPDATE_EVERY, count // 5)
            self.update()

    def clear_history(self) -> None:
        """Forget the iterations so far, but keep the proposals."""
        for history in (self._positions, self._accepted, self._is_independent):
            history.clear()
        self._next_update = _UPDATE_EVERY

    def update(self) -> None:
        """Refit the proposals. `observe` calls this at growing intervals."""
        if len(self._positions) < _UPDATE_EVERY:
            return
        half = len(self._positions) // 2
        recent = torch.stack(self._positions[half:])
        num_accepted = torch.stack(self._accepted[half:]).sum((0, 1))
        stuck = ~torch.stack(self._accepted[-_UPDATE_EVERY:]).flatten(0, 1).any(0)
        self._covariance = updated_covariance(self._covariance, recent, num_accepted, stuck)
        step_factor = optimal_step_factor(self._covariance)
        median_accepted = float(num_accepted.median())
        if not self._fits_mixture or median_accepted < _MIN_ACCEPTED * recent.shape[-1]:
            self.proposals = self.proposals._replace(step_factor=step_factor)
            return
        thinning = 1 + recent.shape[:2].numel() // _MAX_FITTED_POINTS
        mixture = StudentTMixture.from_points(recent[::thinning].flatten(0, 1), median_accepted)
        self.proposals = ProposalCycle(
            step_factor,
            mixture.mixed_with(self._prior, _PRIOR_WEIGHT),
            self._choose_num_random_walk(recent, self._is_independent[half + 1 :]),
        )

    def _choose_num_random_walk(self, recent: Tensor, is_independent: list[bool]) -> int:
        """Share the cycle between the two kinds of proposal, by their mean squared jumps."""
        if all(is_independent) or not any(is_independent):
            return self.proposals.num_random_walk
        variances = recent.var((0, 1)).clamp(min=1e-24)
        jumps = (recent.diff(dim=0).square() / variances).mean((1, 2, 3))
        independent = torch.tensor(is_independent, device=jumps.device)
        ratio = jumps[~independent].mean() / jumps[independent].mean().clamp(min=1e-12)
        count = NUM_INDEPENDENT * ratio.square()
        return round(float(count.clamp(_MIN_RANDOM_WALK, _MAX_RANDOM_WALK)))
