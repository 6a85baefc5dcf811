"""Random-walk Metropolis: the adaptive proposal and the starting points."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...tensors.shapes import pad_right

_UPDATE_EVERY = 20
_MAX_TRIES = 200


class ImpossibleDataError(ValueError):
    """The data have probability zero under all the parameters that were tried.

    Attributes:
        summary: The message without its advice.
    """

    def __init__(self, summary: str, advice: str = "") -> None:
        super().__init__(f"{summary}; {advice}" if advice else summary)
        self.summary = summary


class AdaptiveRandomWalk:
    """Gaussian steps whose covariance is learnt during warm-up, and fixed afterwards.

    A step has 2.38^2 / d times the covariance of the chains (Haario, Saksman and Tamminen, 2001).
    It is not tuned to an acceptance rate by default: a noisy likelihood caps that rate whatever
    the step, so tuning would shrink the step to nothing.

    Args:
        prior_draws: Draws from the prior, `(count, d)`, which set the size of the first steps.
        warmup_steps: The number of calls of `observe` to learn from.
        target_rate: An acceptance rate to tune to as well, for a density that has no noise.
    """

    def __init__(
        self, prior_draws: Tensor, warmup_steps: int, target_rate: float | None = None
    ) -> None:
        self.covariance = initial_covariance(prior_draws)
        self.factor = optimal_step_factor(self.covariance)
        self.scale = 1.0
        self.warmup_steps = warmup_steps
        self.target_rate = target_rate
        self._positions: list[Tensor] = []
        self._num_accepted: list[float] = []

    def step(self, positions: Tensor) -> Tensor:
        """Draw a step for each of `positions`, `(..., d)`."""
        return self.scale * torch.randn_like(positions) @ self.factor.mT

    def observe(self, positions: Tensor, accepted: Tensor) -> None:
        """Learn from the positions after a step, `(chains, d)`, and which chains accepted it."""
        if len(self._positions) == self.warmup_steps:
            return
        self._positions.append(positions)
        self._num_accepted.append(float(accepted.sum()))
        num_steps = len(self._positions)
        if self.target_rate is not None:
            rate = self._num_accepted[-1] / len(positions)
            self.scale *= math.exp((rate - self.target_rate) / num_steps**0.5)
        if num_steps % max(_UPDATE_EVERY, self.warmup_steps // 100) == 0:
            self._update_covariance()

    def _update_covariance(self) -> None:
        """Estimate the covariance from the later half of the chains, which forgets their start."""
        half = len(self._positions) // 2
        recent = torch.stack(self._positions[half:])
        num_accepted = recent.new_tensor(sum(self._num_accepted[half:]))
        stuck = torch.tensor(not any(self._num_accepted[-_UPDATE_EVERY:]), device=recent.device)
        self.covariance = updated_covariance(self.covariance, recent, num_accepted, stuck)
        self.factor = optimal_step_factor(self.covariance)


def initial_covariance(prior_draws: Tensor) -> Tensor:
    """Return a small diagonal covariance to start from, given prior draws `(count, ..., d)`."""
    levels = prior_draws.new_tensor([0.25, 0.75])
    low, high = prior_draws.nan_to_num(0, 0, 0).quantile(levels, 0)
    return (0.1 * (high - low)).clamp(min=1e-6).square().diag_embed()


def updated_covariance(
    earlier: Tensor, recent: Tensor, num_accepted: Tensor, stuck: Tensor
) -> Tensor:
    """Return a weighted mean of an earlier covariance and the recent one within the chains.

    Args:
        earlier: The covariance so far, `(..., d, d)`.
        recent: Positions of the chains, `(steps, chains, ..., d)`.
        num_accepted: The accepted proposals among those, which is the weight of their covariance.
        stuck: Where no chain has moved lately. There the earlier covariance is shrunk.
    """
    deviations = (recent - recent.mean(0)).flatten(0, 1).movedim(0, -1)
    empirical = deviations @ deviations.mT / deviations.shape[-1]
    earlier = torch.where(stuck[..., None, None], earlier / 4, earlier)
    weight = num_accepted[..., None, None]
    earlier_weight = recent.shape[-1] + 2
    return (weight * empirical + earlier_weight * earlier) / (weight + earlier_weight)


def optimal_step_factor(covariance: Tensor) -> Tensor:
    """Return a square root of 2.38^2 / d times the target's `covariance`."""
    scales = covariance.diagonal(dim1=-2, dim2=-1).sqrt().clamp(min=1e-12)[..., None]
    values, vectors = torch.linalg.eigh(covariance / scales.mT / scales)
    lengths = values.clamp(min=1e-6).sqrt()[..., None, :]
    return scales * vectors * lengths * 2.38 / values.shape[-1] ** 0.5


def best_initial_points(
    candidates: Callable[[], tuple[Tensor, Tensor, Tensor]],
    min_tries: int,
    last_error: Callable[[], Exception | None],
) -> tuple[Tensor, Tensor]:
    """Return the best of several candidate starting points for each chain.

    Args:
        candidates: Returns points `(chains, d)`, their log joint densities, and estimates to keep
            with each point.
        min_tries: How many to try at least. More are tried while a chain has only density zero.
        last_error: Returns the last error that the model raised, for the message.

    Returns:
        The points, and the estimates that came with them.
    """
    points, log_joint, estimates = candidates()
    log_joint = log_joint.nan_to_num(-math.inf, math.inf, -math.inf)
    for tries in range(1, _MAX_TRIES + 1):
        if tries >= min_tries and log_joint.isfinite().all():
            return points, estimates
        new_points, new_log_joint, new_estimates = candidates()
        better = new_log_joint > log_joint
        points = new_points.where(better[:, None], points)
        estimates = new_estimates.where(pad_right(better, new_estimates.dim()), estimates)
        log_joint = new_log_joint.where(better, log_joint)
    summary = f"found no start of nonzero probability in {_MAX_TRIES} tries"
    if (error := last_error()) is not None:
        advice = f"pass initial_params, or fix the model, whose last error was: {error}"
        raise ImpossibleDataError(summary, advice) from error
    raise ImpossibleDataError(summary, "pass initial_params, or use more particles.")
