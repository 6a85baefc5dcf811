"""The interface between filters and resamplers: `Resampler`, and the `Move` that it is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from torch import Tensor

from ..tensors.particles import identity_ancestors
from ..tensors.pytree import UserState
from ..tensors.ranks import run_sharded
from ..tensors.weights import effective_sample_size

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

Result = TypeVar("Result")

Generation = tuple[UserState, Tensor, Tensor]
"""The population at one step: particles, their unnormalised log weights, and their ancestors."""

MoveFunction = Callable[[Tensor], tuple[UserState, Tensor]]
"""A `Move`, as a user's resampler sees it."""


class Move(ABC):
    """Propagates chosen ancestors by one step. To a user's resampler it is only a callable."""

    width: int = 1
    """The number of values in one particle, to budget memory."""

    is_single_use: bool = False
    """Whether it can be called only once a step."""

    in_blocks: bool = False
    """Whether the last batch dimension indexes a state's blocks, whose incoming weights agree."""

    @abstractmethod
    def __call__(self, ancestors: Tensor) -> tuple[UserState, Tensor]:
        """Return a new particle for each entry of `ancestors`, and its incremental log weight."""

    def without_resampling(self, log_weights: Tensor) -> Generation:
        """Move each particle once, and multiply its weight by the incremental weight."""
        ancestors = identity_ancestors(log_weights)
        particles, log_ratios = self(ancestors)
        return particles, log_weights + log_ratios, ancestors

    @property
    def may_look(self) -> bool:
        """Whether Python may branch on tensor values, as it may in an eager run on a CPU."""
        return False

    def report_lost_track(self, evidence: Tensor) -> None:
        """Report a lost track in each batch element whose `evidence` is positive."""
        return

    def run_chunk(
        self, work: Callable[..., Result], log_weights: Tensor, *options: object
    ) -> Result:
        """Return `work(log_weights, move, *options)`, for work with large temporaries.

        A filter compiles the work. For a gradient it recomputes the temporaries instead of storing
        them (activation checkpointing).
        """
        return work(log_weights, self, *options)

    def on_ranks(
        self, work: Callable[[], Result], size: int, group: "ProcessGroup", like: Tensor
    ) -> Result:
        """Run `work` on each rank for its share of `size` rows, and return all the rows to all."""
        return run_sharded(lambda: {"rows": work()}, size, group, like.device)["rows"]


class ResamplingPolicy(NamedTuple):
    """When to resample: whenever the effective sample size is below `threshold` times N."""

    threshold: float
    criterion: str = "ess"

    def due(self, log_weights: Tensor, ess: Tensor | None = None) -> Tensor:
        """Return a mask of the batch elements whose normalised weights call for resampling."""
        if ess is None or self.criterion != "ess":
            ess = effective_sample_size(log_weights.detach(), self.criterion)
        return ess < self.threshold * log_weights.shape[0]


ALWAYS, NEVER = ResamplingPolicy(1.0), ResamplingPolicy(0.0)


class Resampler(ABC):
    """Chooses the next generation of particles. Subclass it and write `resample`.

    For a scheme that only picks indices, pass the function to `ClassicalResampler` instead.

    Attributes:
        unbiased: Whether a filter's likelihood estimate is unbiased under this resampler. Samplers
            that need an unbiased estimate, such as PMMH, raise unless this is true.
    """

    unbiased: bool = False

    @abstractmethod
    def resample(
        self, log_weights: Tensor, move: Callable[[Tensor], tuple[UserState, Tensor]]
    ) -> tuple[UserState, Tensor, Tensor]:
        """Choose ancestors and move them.

        Args:
            log_weights: The logs of the ancestors' normalised weights w, `(N, *batch)`.
            move: Takes indices of ancestors, `(*any, *batch)`. Returns a new, independently drawn
                particle for each, `(*any, *batch, *event)`, and the log of its incremental weight
                r, `(*any, *batch)`. It may be called any number of times.

        Returns:
            N particles, their log weights, and their ancestors. The weights are not normalised:
            their sum estimates the sum over ancestors of w E[r], which is the step's likelihood.
            For example, after drawing N ancestors in proportion to w, each weight is r / N.
        """
