"""Classical resampling: pick ancestors, then move each once."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..tensors.particles import gather_particles, identity_ancestors
from ..tensors.weights import gradient_only, normalise
from .base import Generation, Move, MoveFunction, Resampler
from .schemes import UNCHECKED_SCHEMES
from .selector import Selector, selector_of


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

    def resample(self, log_weights: Tensor, move: MoveFunction) -> Generation:
        """See `Resampler.resample`."""
        ancestors, inherited = draw_ancestors(self.scheme, log_weights)
        particles, log_ratios = move(ancestors)
        return particles, log_ratios + inherited, ancestors


@selector_of.register(ClassicalResampler)
class ClassicalSelector(Selector):
    """Moves each particle exactly once, whether or not its batch element resamples.

    Attributes:
        scheme: The resampler's scheme, or None if a subclass overrides `resample`.
    """

    resampler: ClassicalResampler

    def __init__(self, resampler: ClassicalResampler) -> None:
        super().__init__(resampler)
        plain = type(resampler).resample is ClassicalResampler.resample
        self.scheme = resampler.scheme if plain else None
        self.only_picks_indices = plain

    def where(self, due: Tensor, log_weights: Tensor, move: Move) -> Generation:
        if self.scheme is None:
            return super().where(due, log_weights, move)
        ancestors, inherited = draw_ancestors(self.scheme, log_weights)
        ancestors = torch.where(due, ancestors, identity_ancestors(log_weights))
        particles, log_ratios = move(ancestors)
        return particles, log_ratios + torch.where(due, inherited, log_weights), ancestors

    def static(self, log_weights: Tensor, move: Move, size: int) -> Generation:
        candidates, log_weights, _ = move.without_resampling(log_weights)
        log_weights, log_total = normalise(log_weights)
        scheme = self.resampler.scheme
        unchecked = UNCHECKED_SCHEMES.get(scheme)
        chosen = unchecked(log_weights.exp(), size) if unchecked else scheme(log_weights, size)
        return (
            gather_particles(candidates, chosen),
            (log_total - math.log(size)).expand(chosen.shape),
            chosen,
        )


def draw_ancestors(
    scheme: Callable[..., Tensor], log_weights: Tensor
) -> tuple[Tensor, Tensor | float]:
    """Return ancestors drawn by `scheme`, and log weights of 1 / N that carry their scores."""
    size = log_weights.shape[0]
    unchecked = UNCHECKED_SCHEMES.get(scheme)
    detached = log_weights.detach() if log_weights.requires_grad else log_weights
    ancestors = scheme(detached) if unchecked is None else unchecked(detached.exp(), size)
    if not log_weights.requires_grad:
        return ancestors, -math.log(size)
    return ancestors, gradient_only(log_weights.gather(0, ancestors)) - math.log(size)
