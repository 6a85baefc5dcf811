"""Importance sampling and resampling of a fixed target, outside any filter."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution

from .distributions.densities import log_density as density_of
from .distributions.families import is_distribution
from .distributions.sampling import draw
from .errors import DegeneracyWarning, ModelError
from .resampling.base import Move, Resampler
from .resampling.names import as_resampler
from .resampling.selector import selector_of
from .results.sample import WeightedSample
from .tensors.checks import check_count, check_memory
from .tensors.context import model_context
from .tensors.func_transforms import check_not_vmapped
from .tensors.pytree import State, UserState, iter_tensors, leaves, tree_map
from .tensors.ranks import broadcast_stream
from .tensors.rng_streams import new_stream
from .tensors.shapes import broadcast_shapes
from .tensors.torch_compat import has_values
from .tensors.warn import warn
from .tensors.weights import NEG_INF, normalise


@dataclass(frozen=True, eq=False)
class ImportanceSample(WeightedSample):
    """A `WeightedSample` with `log_normalizer`, the log of the target's estimated integral."""

    log_normalizer: Tensor


@torch.no_grad()
def importance_resample(
    log_density: Callable[[UserState], Tensor],
    proposal: Distribution | dict[str, Distribution],
    num_samples: int,
    num_candidates: int,
    *,
    resampler: str | Resampler | None = "independent",
    seed: int | None = None,
) -> ImportanceSample:
    """Sample a target density known up to a constant, by resampling draws of a proposal.

    Args:
        log_density: The target's log density. It maps `(*anything, *batch, *event)` to
            `(*anything, *batch)`.
        proposal: A distribution, or a dict of them. Expand it for a batch of replicates.
        num_samples: M, the size of the result.
        num_candidates: N, the number of draws from which each of the M is chosen.
        resampler: `"independent"` (I-SIR) and `"independent_weighted"` (I-SIR-w) draw N new
            candidates for each sample. A classical resampler gives Rubin's SIR, in which all M
            samples share the same N candidates. None gives plain importance sampling, and returns
            the N weighted draws.
        seed: As for `ParticleFilter.run`.

    Reference:
        Lamberti, Petetin, Desbouvries and Septier (2017), section II.

    Example:
        >>> from torch.distributions import Normal
        >>> target = lambda x: -((x - 1) ** 2)
        >>> sample = importance_resample(target, Normal(0.0, 2.0), 500, 100, seed=0)
        >>> bool((sample.mean - 1).abs() < 0.2)
        True
    """
    check_not_vmapped()
    size, candidates = (
        check_count("num_samples", num_samples),
        check_count("num_candidates", num_candidates),
    )
    if not leaves(proposal) or not all(map(is_distribution, leaves(proposal))):
        raise TypeError(f"proposal must be a distribution or a dict of them, got {proposal!r}")
    selector = None if resampler is None else selector_of(as_resampler(resampler))
    like = next((x for x in iter_tensors(proposal) if x.is_floating_point()), torch.empty(0))
    group = None if selector is None else selector.group
    stream = broadcast_stream(new_stream(seed, "static"), group, like.device)
    with model_context(like.dtype, like.device, stream):
        move = _StaticMove(log_density, proposal)
        needed = 4 * (size + candidates) * move.batch.numel() * move.width * like.element_size()
        check_memory(needed, like, "this sample", "Ask for fewer samples or candidates.")
        equal = torch.full((candidates, *move.batch), -math.log(candidates))
        particles, log_weights, _ = (
            selector.static(equal, move, size) if selector else move.without_resampling(equal)
        )
    log_weights, log_normalizer = normalise(log_weights)
    if has_values(log_normalizer):
        if not (move.largest < math.inf and (log_normalizer < math.inf).all()):
            raise ModelError("log_density gave NaN or +inf for a draw of the proposal")
        if (log_normalizer == NEG_INF).any():
            warn("every weight is zero: the proposal misses the target", DegeneracyWarning)
    return ImportanceSample(particles, log_weights, log_normalizer)


class _StaticMove(Move):
    """A move that draws from the proposal, whatever the ancestors, and weights by the target."""

    def __init__(
        self,
        log_density: Callable[[UserState], Tensor],
        proposal: Distribution | dict[str, Distribution],
    ) -> None:
        self.log_density = log_density
        self.proposal = proposal
        self.largest = torch.zeros(())  # Becomes NaN or +inf if any log weight is.
        self.width = sum(part.event_shape.numel() for part in leaves(proposal))
        batch = broadcast_shapes(*(part.batch_shape for part in leaves(proposal)))
        trial = log_density(tree_map(lambda part: draw(part, batch), proposal))
        self.batch = broadcast_shapes(batch, trial.shape)

    def __call__(self, ancestors: Tensor) -> tuple[State, Tensor]:
        x = tree_map(lambda part: draw(part, ancestors.shape), self.proposal)
        target = self.log_density(x)
        if target.shape != ancestors.shape:
            raise ModelError(
                f"log_density must return one number for each draw, {tuple(ancestors.shape)}, "
                f"but returned {tuple(target.shape)}; index with x[..., i] and sum over dim -1"
            )
        log_ratios = target - sum(leaves(tree_map(density_of, self.proposal, x)))
        self.largest = self.largest.maximum(log_ratios.amax())
        return x, log_ratios
