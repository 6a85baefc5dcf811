"""Turns a `resampler=` argument, such as `"systematic"`, into a `Resampler`."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from ..tensors.checks import check_choice
from .base import Resampler
from .classical import ClassicalResampler
from .fully_adapted import FULLY_ADAPTED, FullyAdapted, is_fully_adapted, not_adaptable_error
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
    """Return the resampler for a `resampler=` argument, where there is no state-space model."""
    if is_fully_adapted(resampler):
        raise not_adaptable_error("a sampler with no StateSpaceModel")
    return as_filters_resampler(resampler)


def as_filters_resampler(resampler: str | Resampler | Callable[..., Tensor]) -> Resampler:
    """Return the resampler for a filter's `resampler=` argument, which may be "fully_adapted"."""
    if isinstance(resampler, Resampler):
        return resampler
    if callable(resampler) and not isinstance(resampler, type):
        return ClassicalResampler(resampler)
    check_choice("resampler", resampler, _BY_NAME)
    return _BY_NAME[str(resampler)]()


@selector_of.register(str)
def _by_name(name: str) -> Selector:
    """Return the selector for a name that was assigned to a filter's `resampler`."""
    return selector_of(as_filters_resampler(name))
