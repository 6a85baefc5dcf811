"""What the engine asks of a resampler beyond `resample`, with answers that suit any."""

from functools import singledispatch
from typing import TYPE_CHECKING, cast

from torch import Tensor

from ..tensors.pytree import tree_where
from .base import Generation, Move, MoveFunction, Resampler, ResamplingPolicy
from .schemes import MOST_PARTICLES

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


class Selector(Resampler):
    """Takes a `Resampler` through the steps of a run. Subclasses know a quicker way for theirs.

    Attributes:
        group: The ranks that the work is spread over, if any.
        default_threshold: The `ess_threshold` that None stands for.
        decides_on_weights: Whether `ResamplingPolicy.due` of the incoming weights says if a step resamples.
    """

    group: "ProcessGroup | None" = None
    default_threshold = 0.5
    decides_on_weights = True

    def __init__(self, resampler: Resampler) -> None:
        self.resampler, self.unbiased = resampler, resampler.unbiased

    def resample(self, log_weights: Tensor, move: MoveFunction) -> Generation:
        """See `Resampler.resample`."""
        return self.resampler.resample(log_weights, move)

    def advance(self, log_weights: Tensor, move: Move, policy: ResamplingPolicy) -> Generation:
        """A step in which each batch member resamples if `policy` says so."""
        if policy.threshold == 0:
            return move.without_resampling(log_weights)
        if policy.threshold == 1:
            return self.resample(log_weights, move)
        return self.where(policy.due(log_weights), log_weights, move)

    def where(self, due: Tensor, log_weights: Tensor, move: Move) -> Generation:
        """Resample the batch members that are `due`, and only move the others."""
        both = zip(
            self.resample(log_weights, move), move.without_resampling(log_weights), strict=True
        )
        particles, new_weights, ancestors = (tree_where(due[None], *pair) for pair in both)
        return particles, new_weights, ancestors

    def start(self, log_weights: Tensor, move: Move, policy: ResamplingPolicy) -> Generation:
        """Step 0, where there are no ancestors to choose among."""
        return move.without_resampling(log_weights)

    def static(self, log_weights: Tensor, move: Move, size: int) -> Generation:
        """`size` particles from the candidates of a move that has no ancestors."""
        raise TypeError("importance_resample takes a classical or an independent resampler")

    def for_adapted_moves(self) -> "Selector":
        """An equivalent for moves whose ratio is always 1."""
        return self

    def check_size(self, num_particles: int) -> None:
        """Refuse a number of particles that is out of reach."""
        if num_particles > MOST_PARTICLES:
            raise ValueError(
                f"num_particles is limited to {MOST_PARTICLES:,}, got {num_particles:,}; "
                "for more, use an IslandFilter"
            )

    def is_one_graph(
        self, shape: tuple[int, ...], width: int, policy: ResamplingPolicy, grad: bool
    ) -> bool:
        """Whether a whole step should be compiled, rather than only its blocks."""
        return True


@singledispatch
def selector_of(resampler: Resampler | str) -> Selector:
    """The selector that serves a resampler."""
    return resampler if isinstance(resampler, Selector) else Selector(cast(Resampler, resampler))
