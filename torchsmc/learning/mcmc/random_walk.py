"""Random-walk Metropolis: the covariance of its steps, and the starting points."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...tensors.shapes import pad_right

_MAX_TRIES = 200


class ImpossibleDataError(ValueError):
    """The data have probability zero under all the parameters that were tried.

    Attributes:
        summary: The message without its advice.
    """

    def __init__(self, summary: str, advice: str = "") -> None:
        super().__init__(f"{summary}; {advice}" if advice else summary)
        self.summary = summary


def quantiles_of_draws(draws: Tensor, *levels: float) -> Tensor:
    """Return quantiles along dimension 0, with 0 in place of a draw that is not finite.

    They are found on the CPU, since `torch.quantile` may need float64.
    """
    on_host = draws.nan_to_num(0, 0, 0).cpu()
    return on_host.quantile(on_host.new_tensor(levels), 0).to(draws.device)


def initial_covariance(prior_draws: Tensor) -> Tensor:
    """Return a small diagonal covariance to start from, given prior draws `(count, ..., d)`."""
    low, high = quantiles_of_draws(prior_draws, 0.25, 0.75)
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
    """Return a square root of 2.38^2 / d times the target's `covariance`.

    That is the rule of Haario, Saksman and Tamminen (2001). PMMH tunes to no acceptance rate: a
    noisy likelihood caps that rate whatever the step, so tuning would shrink the step to nothing.
    """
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
