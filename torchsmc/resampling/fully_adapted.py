"""`resampler="fully_adapted"`, which changes a filter's proposal as well as its resampling."""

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
    """Whether `resampler` is a `FullyAdapted`, or the name of one."""
    return isinstance(resampler, FullyAdapted | str) and str(resampler) == FULLY_ADAPTED


def not_adaptable_error(who: str) -> ValueError:
    """Return the error for a filter or sampler that has no fully adapted form."""
    return ValueError(
        f"{who} cannot take resampler='fully_adapted', which replaces the moves and the weights "
        "with a model's predictive and optimal_proposal. It is for BootstrapFilter, GuidedFilter "
        "and AuxiliaryFilter; choose another resampler here."
    )
