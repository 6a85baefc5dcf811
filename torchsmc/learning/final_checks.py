"""Checks of the filter at the parameters where a search or a sampler ends.

During a fit, a NaN or a collapse of the weights only makes a point unlikely, and is not reported.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from torch import Tensor

from ..core.summaries import ess_only
from ..engine.run import Run
from ..errors import DegeneracyWarning
from ..tensors.warn import capture_warnings, warn
from .mcmc.random_walk import ImpossibleDataError
from .parameter_space import INVALID_PARAMETER_ERRORS
from .problem import Problem

NUM_CHECK_RUNS = 3
"""The runs in a check. A filter that is large enough to sample with may still collapse in one."""


class FilterFailure(NamedTuple):
    """What went wrong in an ordinary run of the filter.

    Attributes:
        message: The text of the error or the warning.
        error: The error, if the model raised one. None if the weights only degenerated.
    """

    message: str
    error: Exception | None = None


def find_failure(runs: Iterable[Callable[[], object]]) -> FilterFailure | None:
    """Call each run, and return the first error, or a degeneracy warning if every run gives one."""
    failure = None
    for run in runs:
        try:
            with capture_warnings(DegeneracyWarning) as messages, capture_warnings(UserWarning):
                run()
        except INVALID_PARAMETER_ERRORS as error:
            return FilterFailure(str(error), error)
        if not messages:
            return None
        failure = FilterFailure(messages[0])
    return failure


def find_failure_at(problem: Problem, points: Tensor) -> FilterFailure | None:
    """Apply `find_failure` to runs of the filter at each of `points`, `(count, d)`, in turn."""

    def run_filter(index: int) -> None:
        pf = problem.filter_at(points[index % len(points)][None])
        run = Run.of(pf, problem.rows(1), thorough=False)
        run.finish(None, ess_only, compile=problem.compiled is not None)

    return find_failure(partial(run_filter, index) for index in range(NUM_CHECK_RUNS))


def warn_of_failure(failure: FilterFailure | None, where: str) -> None:
    """Warn of the failure, if there is one. `where` is a phrase like "at the best parameters"."""
    if failure is None:
        return
    if failure.error is None:
        warn(f"{where}, {failure.message}", DegeneracyWarning)
    else:
        warn(
            f"the model fails {where}, and each filter in which it failed was given a likelihood "
            f"of zero, so the fit is not to be trusted: {failure.message}",
            DegeneracyWarning,
        )


@contextmanager
def reporting_model_errors(problem: Problem) -> Iterator[None]:
    """Add the model's own error to an `ImpossibleDataError`, if the model fails at prior draws."""
    try:
        yield
    except ImpossibleDataError as impossible:
        failure = find_failure_at(problem, problem.space.draw(NUM_CHECK_RUNS))
        if failure is None or failure.error is None:
            raise
        raise ImpossibleDataError(
            f"{impossible.summary}, and the model fails for parameters drawn from the priors: "
            f"{failure.message}"
        ) from failure.error
