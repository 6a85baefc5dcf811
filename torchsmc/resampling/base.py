"""The one hook between filters and resamplers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from torch import Tensor

from ..tensors.pytree import State
from ..tensors.ranks import run_sharded
from ..tensors.weights import effective_sample_size

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

Result = TypeVar("Result")

Generation = tuple[State, Tensor, Tensor]
"""Particles, their unnormalised log weights, and their ancestors."""

MoveFunction = Callable[[Tensor], tuple[State, Tensor]]
"""A `Move`, as a user's resampler sees it."""


class Move(ABC):
    """Carries chosen ancestors one step on. To a user's resampler it is only a callable."""

    width: int = 1
    """How many numbers make one particle."""

    is_single_use: bool = False
    """Whether it can be called only once a step."""

    in_blocks: bool = False
    """Whether the last batch dimension holds the blocks of one state, whose weights are alike."""

    @abstractmethod
    def __call__(self, ancestors: Tensor) -> tuple[State, Tensor]:
        """A new particle for each entry of `ancestors`, and its log weight ratio."""

    @abstractmethod
    def without_resampling(self, log_weights: Tensor) -> Generation:
        """Move each particle once, keeping its weight: a step without resampling."""

    @property
    def may_look(self) -> bool:
        """Whether values may be read at once, as they may in an eager run on a CPU."""
        return False

    def report_lost_track(self, evidence: Tensor) -> None:
        """Say of each batch member, by a positive number, that the track seems lost."""
        return

    def in_block(
        self, work: Callable[..., Result], log_weights: Tensor, *options: object
    ) -> Result:
        """`work(log_weights, move, *options)`, for work whose temporaries are large.

        A filter compiles it, and for gradients repeats it rather than keep the temporaries.
        """
        return work(log_weights, self, *options)

    def on_ranks(
        self, work: Callable[[], Result], size: int, group: "ProcessGroup", like: Tensor
    ) -> Result:
        """Each rank does `work` for its share of `size` rows, and all get the rows joined."""
        return run_sharded(lambda: {"rows": work()}, size, group, like.device)["rows"]


class ResamplingPolicy(NamedTuple):
    """When to resample: whenever the sample's size is below the fraction `threshold` of N."""

    threshold: float
    criterion: str = "ess"

    def due(self, log_weights: Tensor, ess: Tensor | None = None) -> Tensor:
        """For each batch member, whether these normalised weights call for resampling."""
        if ess is None or self.criterion != "ess":
            ess = effective_sample_size(log_weights.detach(), self.criterion)
        return ess < self.threshold * log_weights.shape[0]


ALWAYS, NEVER = ResamplingPolicy(1.0), ResamplingPolicy(0.0)


class Resampler(ABC):
    """Chooses the next generation of particles. Subclass it and write `resample`.

    For a scheme that only picks indices, pass the function to `ClassicalResampler` instead.

    Attributes:
        unbiased: Whether a filter's likelihood estimate is unbiased under this resampler. The
            samplers that rely on that refuse one that does not say so.
    """

    unbiased: bool = False

    @abstractmethod
    def resample(
        self, log_weights: Tensor, move: Callable[[Tensor], tuple[State, Tensor]]
    ) -> tuple[State, Tensor, Tensor]:
        """Choose ancestors and move them.

        Args:
            log_weights: The normalised weights w of the ancestors, `(N, *batch)`.
            move: Takes indices of ancestors, `(*any, *batch)`. Returns a new, independently drawn
                particle for each, `(*any, *batch, *event)`, and the log of its weight ratio r,
                `(*any, *batch)`. It may be called any number of times.

        Returns:
            N particles, their log weights, and their ancestors. The weights are not normalised:
            their sum is the estimate of the sum over ancestors of w E[r]. After drawing N
            ancestors in proportion to w, each weight is r / N.
        """
