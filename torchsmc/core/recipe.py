"""What a filter hands to the engine."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

from torch import Tensor

from ..data.signature import ModelSignature
from ..resampling.base import Resampler
from ..tensors.pytree import State
from .stage import Stage


@dataclass(frozen=True)
class Recipe:
    """How a filter moves and weights its particles. Only `propose` is needed.

    Attributes:
        propose: From a `Stage` to new particles and the log of their weight ratios, which for a
            proposal q is f g / q: transition times likelihood over proposal. Like a model's
            methods, it treats each particle alone and keeps nothing between calls.
        lookahead: From a `Stage` to the log first-stage weight of each of its particles. The engine
            favours ancestors by it, and divides it out of the ratios.
        methods: The model's optional methods that these two call, so that they are checked before
            a run. With `"predictive"` among them the lookahead counts as exact. Otherwise it is a
            guess, and a guess of zero shuts no ancestor out.
        handles_gaps: Whether `propose` takes an observation with missing parts. If not, particles
            move by the transition wherever a part is missing.
        unbiased: Whether the likelihood estimate is unbiased, as PMMH needs.
        adapted: Whether the ratios are constant once the lookahead is divided out, and `propose`
            returns them so divided.
        draws: How many states `propose` draws for each one that it returns, to budget memory.
        carried: The keys of a dict of particles that are the filter's own, not the model's.
        resampler: Chooses the generations in place of the filter's `resampler`.
        update: Changes the sample as a whole, after each move. From a `Stage`, the new particles
            and their log weights to the same two, whose weights sum to the step's likelihood.
        prepare: Is shown the shapes that probing found, and may refuse the model. It takes the
            place of the check that the model has the densities which `methods` call for.
        blocks: As for `BlockFilter`. `propose` then handles gaps, and returns a log ratio for each
            unit, in a last dimension. Each block is resampled alone, at every step.
    """

    propose: Callable[[Stage], tuple[State, Tensor]]
    _: KW_ONLY
    lookahead: Callable[[Stage], Tensor] | None = None
    methods: tuple[str, ...] = ()
    handles_gaps: bool = False
    unbiased: bool = True
    adapted: bool = False
    draws: int = 1
    carried: tuple[str, ...] = ()
    resampler: Resampler | None = None
    update: Callable[[Stage, State, Tensor], tuple[State, Tensor]] | None = None
    prepare: Callable[[ModelSignature], None] | None = None
    blocks: int | Sequence[Sequence[int]] | None = None

    def __post_init__(self) -> None:
        if self.blocks is not None and (self.lookahead or self.resampler or not self.handles_gaps):
            raise ValueError(
                "a recipe with blocks must say handles_gaps=True, and can have no lookahead, no "
                "resampler of its own, and so no islands"
            )
