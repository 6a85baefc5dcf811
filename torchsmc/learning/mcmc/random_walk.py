"""The random walk that every Metropolis sampler here proposes with."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...tensors.pytree import pad_right

_UPDATE_EVERY = 20
_MOST_TRIES = 200


class ImpossibleError(ValueError):
    """No parameters that were tried can explain the data. `finding` says so, without advice."""

    def __init__(self, finding: str, advice: str = "") -> None:
        super().__init__(f"{finding}; {advice}" if advice else finding)
        self.finding = finding


class RandomWalk:
    """Gaussian steps whose covariance is learnt in warm-up, and fixed afterwards.

    The step has 2.38^2 / d times the covariance of the chains (Haario, Saksman and Tamminen, 2001).
    It is not tuned to an acceptance rate by default: a noisy likelihood caps that rate whatever
    the step, so tuning would shrink the step to nothing.

    Args:
        spread: Draws from the prior, `(count, d)`, which set the first steps.
        warmup_steps: For how many calls of `observe` to learn.
        target: An acceptance rate to tune to as well, for an exact density.
    """

    def __init__(self, spread: Tensor, warmup_steps: int, target: float | None = None) -> None:
        self.covariance = first_covariance(spread)
        self.factor = step_factor(self.covariance)
        self.warmup_steps, self.target, self.scale = warmup_steps, target, 1.0
        self._positions: list[Tensor] = []
        self._moves: list[float] = []
        self._steps, self._accepted = 0, torch.zeros((), device=spread.device)

    @property
    def acceptance_rate(self) -> Tensor:
        """For each chain, since warm-up ended; during warm-up, since it began."""
        steps = self._steps - self.warmup_steps if self._steps > self.warmup_steps else self._steps
        return self._accepted / max(steps, 1)

    def step(self, positions: Tensor) -> Tensor:
        """One for each of `positions`, `(..., d)`."""
        return self.scale * torch.randn_like(positions) @ self.factor.mT

    def observe(self, positions: Tensor, accepted: Tensor) -> None:
        """Note where the chains, `(chains, d)`, are after a step, and which of them moved."""
        self._steps += 1
        self._accepted = self._accepted * (self._steps != self.warmup_steps + 1) + accepted
        if self._steps > self.warmup_steps:
            return
        self._positions.append(positions)
        self._moves.append(float(accepted.sum()))
        if self.target is not None:
            self.scale *= math.exp(
                (self._moves[-1] / len(positions) - self.target) / self._steps**0.5
            )
        if self._steps % max(_UPDATE_EVERY, self.warmup_steps // 100) == 0:
            self._learn()

    def _learn(self) -> None:
        """Use the later half of the chains, so that their start is forgotten."""
        half = self._steps // 2
        recent = torch.stack(self._positions[half:])
        moves = recent.new_tensor(sum(self._moves[half:]))
        stuck = torch.tensor(not any(self._moves[-_UPDATE_EVERY:]), device=recent.device)
        self.covariance = learnt_covariance(self.covariance, recent, moves, stuck)
        self.factor = step_factor(self.covariance)


def first_covariance(spread: Tensor) -> Tensor:
    """A cautious guess at the posterior's, from draws of the prior, `(count, ..., d)`."""
    low, high = spread.nan_to_num(0, 0, 0).quantile(spread.new_tensor([0.25, 0.75]), 0)
    return (0.1 * (high - low)).clamp(min=1e-6).square().diag_embed()


def learnt_covariance(earlier: Tensor, recent: Tensor, moves: Tensor, stuck: Tensor) -> Tensor:
    """The covariance within chains, `(steps, chains, ..., d)`, as far as `moves` vouch for it.

    The rest is the `earlier` one, which shrinks where they are `stuck`.
    """
    deviations = (recent - recent.mean(0)).flatten(0, 1).movedim(0, -1)
    seen = deviations @ deviations.mT / deviations.shape[-1]
    earlier = torch.where(stuck[..., None, None], earlier / 4, earlier)
    trust = recent.shape[-1] + 2
    moves = moves[..., None, None]
    return (moves * seen + trust * earlier) / (moves + trust)


def step_factor(covariance: Tensor) -> Tensor:
    """A square root of the covariance of a good step, for a target of this covariance."""
    scales = covariance.diagonal(dim1=-2, dim2=-1).sqrt().clamp(min=1e-12)[..., None]
    values, vectors = torch.linalg.eigh(covariance / scales.mT / scales)
    lengths = values.clamp(min=1e-6).sqrt()[..., None, :]
    return scales * vectors * lengths * 2.38 / values.shape[-1] ** 0.5


def accepts(log_ratio: Tensor) -> Tensor:
    """The Metropolis test. A NaN ratio fails it."""
    return torch.rand_like(log_ratio).log() < log_ratio


def best_starts(
    candidates: Callable[[], tuple[Tensor, Tensor, Tensor]],
    enough: int,
    failure: Callable[[], Exception | None],
) -> tuple[Tensor, Tensor]:
    """For each chain the best of `enough` candidates, or of more until one is possible.

    Args:
        candidates: Gives points `(chains, d)`, their log joint densities, and numbers to keep
            with each.
        enough: How many to try at least.
        failure: Gives the last error that a model raised.

    Returns:
        The points, and the numbers that came with them.
    """
    points, best, kept = candidates()
    best = best.nan_to_num(-math.inf, math.inf, -math.inf)
    for tried in range(1, _MOST_TRIES + 1):
        if tried >= enough and best.isfinite().all():
            return points, kept
        new, joint, own = candidates()
        better = joint > best
        points = new.where(better[:, None], points)
        kept = own.where(pad_right(better, own.dim()), kept)
        best = joint.where(better, best)
    finding = f"found no start of nonzero probability in {_MOST_TRIES} tries"
    if (error := failure()) is not None:
        advice = f"pass initial_params, or mend the model, whose last error was: {error}"
        raise ImpossibleError(finding, advice) from error
    raise ImpossibleError(finding, "pass initial_params, or use more particles.")
