"""`Recipe`: the proposal and the weights that define a filter."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

from torch import Tensor

from ..data.signature import ModelSignature
from ..resampling.base import Resampler
from ..tensors.pytree import UserState
from .stage import Stage


@dataclass(frozen=True)
class Recipe:
    """How a filter moves and weights its particles. Only `propose` is required.

    A recipe and a state-space model together make a Feynman-Kac model.

    Attributes:
        propose: Takes a `Stage`, and returns new particles and their incremental log weights. For a
            proposal q the incremental weight is f g / q: transition times likelihood over proposal.
            Like a model's methods, it treats each particle separately and keeps nothing between
            calls.
        lookahead: Takes a `Stage`, and returns the log first-stage (auxiliary) weight of each of
            its particles. The engine multiplies the ancestors' weights by it before resampling, and
            divides it out of the incremental weights.
        methods: The model's optional methods that `propose` and `lookahead` call, so that they are
            checked before a run. If `"predictive"` is among them, the lookahead counts as exact.
            Otherwise it is an approximation, and a value of zero does not exclude an ancestor.
        handles_gaps: Whether `propose` accepts an observation with missing values. If not,
            particles move by the transition wherever a value is missing. If so, it also takes each
            sub-step, where all of y is missing, and each further reading at one time, where
            `stage.prior()` is the ancestors themselves and has no density.
        unbiased: Whether the likelihood estimate is unbiased, as PMMH requires.
        adapted: Whether the filter is fully adapted: the incremental weights are constant once the
            lookahead is divided out, and `propose` returns them already divided.
        draws: How many states `propose` draws for each one that it returns, to budget memory.
        carried: The keys of a dict of particles that belong to the filter, not to the model.
        resampler: A resampler to use instead of the filter's `resampler`.
        update: Changes the sample as a whole, after each move. It takes a `Stage`, the new
            particles and their log weights. It returns particles and log weights, and those weights
            sum to the step's likelihood.
        prepare: Is called before a run with the model's signature (its shapes, dtype and other
            properties), and may raise to reject the model. It replaces the check that the model has
            the densities which `methods` need.
        blocks: As for `BlockFilter`. `propose` must then accept missing values, and return an
            incremental log weight for each unit, in a last dimension. Each block is resampled
            separately, at every step.
    """

    propose: Callable[[Stage], tuple[UserState, Tensor]]
    _: KW_ONLY
    lookahead: Callable[[Stage], Tensor] | None = None
    methods: tuple[str, ...] = ()
    handles_gaps: bool = False
    unbiased: bool = True
    adapted: bool = False
    draws: int = 1
    carried: tuple[str, ...] = ()
    resampler: Resampler | None = None
    update: Callable[[Stage, UserState, Tensor], tuple[UserState, Tensor]] | None = None
    prepare: Callable[[ModelSignature], None] | None = None
    blocks: int | Sequence[Sequence[int]] | None = None

    def __post_init__(self) -> None:
        if self.blocks is not None and (self.lookahead or self.resampler or not self.handles_gaps):
            raise ValueError(
                "a recipe with blocks must say handles_gaps=True, and can have no lookahead, no "
                "resampler of its own, and so no islands"
            )
