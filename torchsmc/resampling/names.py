"""The resamplers that can be asked for by name."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from ..tensors.checks import check_choice
from .base import Resampler
from .classical import ClassicalResampler
from .fully_adapted import FULLY_ADAPTED, FullyAdapted, is_fully_adapted, not_adaptable
from .independent import IndependentResampler
from .schemes import branching, multinomial, residual, stratified, systematic
from .selector import Selector, selector_of

_BY_NAME: dict[str, Callable[[], Resampler]] = {
    "multinomial": partial(ClassicalResampler, multinomial),
    "systematic": partial(ClassicalResampler, systematic),
    "stratified": partial(ClassicalResampler, stratified),
    "residual": partial(ClassicalResampler, residual),
    "branching": partial(ClassicalResampler, branching),
    "independent": partial(IndependentResampler, weighted=False),
    "independent_weighted": partial(IndependentResampler, weighted=True),
    FULLY_ADAPTED: FullyAdapted,
}


def as_resampler(resampler: str | Resampler | Callable[..., Tensor]) -> Resampler:
    """The resampler that a `resampler=` argument stands for, where there is no model."""
    if is_fully_adapted(resampler):
        raise not_adaptable("a sampler with no StateSpaceModel")
    return as_filters_resampler(resampler)


def as_filters_resampler(resampler: str | Resampler | Callable[..., Tensor]) -> Resampler:
    """The same for the argument of a `ParticleFilter`."""
    if isinstance(resampler, Resampler):
        return resampler
    if callable(resampler) and not isinstance(resampler, type):
        return ClassicalResampler(resampler)
    check_choice("resampler", resampler, _BY_NAME)
    return _BY_NAME[str(resampler)]()


@selector_of.register(str)
def _by_name(name: str) -> Selector:
    """For a name that was assigned to a filter's `resampler`."""
    return selector_of(as_filters_resampler(name))
