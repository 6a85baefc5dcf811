"""Classical resampling: pick ancestors, then move each once."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core.tree import identity, take
from .._core.weights import gradient_only, normalise
from .base import Generation, Move, Resampler
from .schemes import UNCHECKED


class ClassicalResampler(Resampler):
    """Resampling by a function that picks indices, such as `systematic`.

    Args:
        scheme: Takes log weights `(N, *batch)` and returns indices of that shape, in which
            particle j appears N w_j times on average. `importance_resample` also passes it
            the number of indices wanted.
    """

    unbiased = True

    def __init__(self, scheme: Callable[..., Tensor]) -> None:
        self.scheme = scheme

    def __repr__(self) -> str:
        return getattr(self.scheme, "__name__", None) or f"ClassicalResampler({self.scheme!r})"

    def resample(self, log_weights: Tensor, move: Any) -> Generation:
        """See `Resampler.resample`."""
        ancestors, inherited = self._pick(log_weights)
        particles, log_ratios = move(ancestors)
        return particles, log_ratios + inherited, ancestors

    def _where(self, due: Tensor, log_weights: Tensor, move: Move) -> Generation:
        ancestors, inherited = self._pick(log_weights)
        ancestors = torch.where(due, ancestors, identity(log_weights))
        particles, log_ratios = move(ancestors)
        return particles, log_ratios + torch.where(due, inherited, log_weights), ancestors

    def _static(self, log_weights: Tensor, move: Move, size: int) -> Generation:
        candidates, log_weights, _ = move.stay(log_weights)
        log_weights, log_total = normalise(log_weights)
        scheme: Any = UNCHECKED.get(self.scheme)
        chosen = scheme(log_weights.exp(), size) if scheme else self.scheme(log_weights, size)
        return take(candidates, chosen), (log_total - math.log(size)).expand(chosen.shape), chosen

    def _pick(self, log_weights: Tensor) -> tuple[Tensor, Tensor | float]:
        """Ancestors, and the log weight 1/N of each, which carries the gradient of its pick."""
        size, scheme = log_weights.shape[0], UNCHECKED.get(self.scheme)
        plain = log_weights.detach() if log_weights.requires_grad else log_weights
        ancestors = self.scheme(plain) if scheme is None else scheme(plain.exp(), size)
        if not log_weights.requires_grad:
            return ancestors, -math.log(size)
        return ancestors, gradient_only(log_weights.gather(0, ancestors)) - math.log(size)
