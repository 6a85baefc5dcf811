"""`Selector`: adapts a `Resampler` to everything else that a filter's step needs of it."""

from functools import singledispatch
from typing import TYPE_CHECKING, cast

from torch import Tensor

from ..tensors.particles import tree_where
from .base import Generation, Move, MoveFunction, Resampler, ResamplingPolicy
from .schemes import MAX_PARTICLES

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

_NEARLY_EQUAL = 0.999  # Weights whose ESS is this fraction of N are equal but for rounding.


class Selector(Resampler):
    """Wraps a `Resampler`, and decides at each step whether to call it.

    The defaults work for any resampler. Subclasses do the same work faster for a particular one.

    Attributes:
        group: The process group that the work is spread over, if any.
        default_threshold: The value that `ess_threshold=None` means.
        decides_on_weights: Whether the incoming weights alone decide if a step resamples, by
            `ResamplingPolicy.due`.
        only_picks_indices: Whether the incoming weights pass no gradient to the new generation but
            the score of each particle's ancestor.
        resamples_substeps: Whether sub-steps follow the policy of other steps, as they must for
            conditional SMC to be exact.
    """

    group: "ProcessGroup | None" = None
    default_threshold = 0.5
    decides_on_weights = True
    only_picks_indices = False
    resamples_substeps = False

    def __init__(self, resampler: Resampler) -> None:
        self.resampler = resampler
        self.unbiased = resampler.unbiased

    def resample(self, log_weights: Tensor, move: MoveFunction) -> Generation:
        """See `Resampler.resample`."""
        return self.resampler.resample(log_weights, move)

    def advance(self, log_weights: Tensor, move: Move, policy: ResamplingPolicy) -> Generation:
        """Return the next generation, resampling the batch elements for which `policy` is due."""
        if policy.threshold == 0:
            return move.without_resampling(log_weights)
        if policy.threshold == 1:
            return self.resample(log_weights, move)
        return self.where(policy.due(log_weights), log_weights, move)

    def policy_between(self, policy: ResamplingPolicy) -> ResamplingPolicy:
        """Return the policy of a sub-step that has no observation.

        It resamples at most once in a gap, and early, so that the copies have time to part. A
        resampler that compares candidates by their weights has nothing to compare.
        """
        if self.resamples_substeps:
            return policy
        limit = _NEARLY_EQUAL if self.decides_on_weights else 0.0
        return policy._replace(threshold=min(policy.threshold, limit))

    def where(self, due: Tensor, log_weights: Tensor, move: Move) -> Generation:
        """Resample the batch elements that are `due`, and move the others without resampling."""
        both = zip(
            self.resample(log_weights, move), move.without_resampling(log_weights), strict=True
        )
        particles, new_weights, ancestors = (tree_where(due[None], *pair) for pair in both)
        return particles, new_weights, ancestors

    def start(self, log_weights: Tensor, move: Move, policy: ResamplingPolicy) -> Generation:
        """Return the generation of step 0, where there are no ancestors to choose among."""
        return move.without_resampling(log_weights)

    def static(self, log_weights: Tensor, move: Move, size: int) -> Generation:
        """Return `size` particles for `importance_resample`, whose move has no ancestors."""
        raise TypeError("importance_resample takes a classical or an independent resampler")

    def for_adapted_moves(self) -> "Selector":
        """Return an equivalent selector for a move whose incremental weight is always 1."""
        return self

    def check_size(self, num_particles: int) -> None:
        """Raise if this resampler cannot handle so many particles."""
        if num_particles > MAX_PARTICLES:
            raise ValueError(
                f"num_particles is limited to {MAX_PARTICLES:,}, got {num_particles:,}; "
                "for more, use an IslandFilter"
            )

    def is_one_graph(
        self, shape: tuple[int, ...], width: int, policy: ResamplingPolicy, grad: bool
    ) -> bool:
        """Whether to compile a whole step, rather than only its calls of `Move.run_chunk`."""
        return True


@singledispatch
def selector_of(resampler: Resampler | str) -> Selector:
    """Return the selector for a resampler. A subclass of `Selector` registers itself here."""
    return resampler if isinstance(resampler, Selector) else Selector(cast(Resampler, resampler))
