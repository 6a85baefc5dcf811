"""The name `"fully_adapted"`, which asks a filter for other moves as well as for a scheme."""

from .classical import ClassicalResampler, ClassicalSelector
from .schemes import systematic
from .selector import Selector, selector_of

FULLY_ADAPTED = "fully_adapted"


class FullyAdapted(ClassicalResampler):
    """Systematic resampling, in a filter that moves and weights as `FullyAdaptedFilter` does."""

    def __init__(self) -> None:
        super().__init__(systematic)

    def __repr__(self) -> str:
        return FULLY_ADAPTED


@selector_of.register(FullyAdapted)
def _selector(_: FullyAdapted) -> Selector:
    selector = ClassicalSelector(ClassicalResampler(systematic))
    selector.default_threshold = 1.0
    return selector


def is_fully_adapted(resampler: object) -> bool:
    """Whether a filter's `resampler` is this one, or its name."""
    return isinstance(resampler, FullyAdapted | str) and str(resampler) == FULLY_ADAPTED


def not_adaptable(who: str) -> ValueError:
    """The error for anything that has no fully adapted form."""
    return ValueError(
        f"{who} cannot take resampler='fully_adapted', which replaces the moves and the weights "
        "with a model's predictive and optimal_proposal. It is for BootstrapFilter, GuidedFilter "
        "and AuxiliaryFilter; choose another resampler here."
    )
