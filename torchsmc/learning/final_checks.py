"""What a search or a sampler says of the filter, at the parameters where it ends.

On the way there, a NaN or a collapse only makes a point unlikely, and nothing is said of it.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from torch import Tensor

from ..core.summaries import ess_only
from ..engine.run import Run
from ..errors import DegeneracyWarning
from ..tensors.checks import capture_warnings, warn
from .mcmc.random_walk import ImpossibleError
from .parameter_space import INVALID
from .problem import Problem

TRIALS = 3
"""A filter that is large enough to sample with may still collapse now and then."""


class Trouble(NamedTuple):
    """What went wrong in a plain run.

    Attributes:
        words: What the run said.
        error: What it raised, if the model was at fault. None if the sample only degenerated.
    """

    words: str
    error: Exception | None = None


def trouble_in(runs: Iterable[Callable[[], object]]) -> Trouble | None:
    """The first error of some runs, or else how they degenerate, if every one does."""
    found = None
    for run in runs:
        try:
            with capture_warnings(DegeneracyWarning) as heard, capture_warnings(UserWarning):
                run()
        except INVALID as error:
            return Trouble(str(error), error)
        if not heard:
            return None
        found = Trouble(heard[0])
    return found


def trouble_at(problem: Problem, points: Tensor) -> Trouble | None:
    """`trouble_in` plain runs at `points`, `(count, d)`, which are taken in turn."""

    def run(place: int) -> None:
        pf = problem.filter_at(points[place % len(points)][None])
        plain = Run.of(pf, problem.rows(1), thorough=False)
        plain.finish(None, ess_only, compile=problem.is_native)

    return trouble_in(partial(run, place) for place in range(TRIALS))


def tell(trouble: Trouble | None, where: str) -> None:
    """Warn of the trouble, if there is any. `where` is as in "at the best parameters"."""
    if trouble is None:
        return
    if trouble.error is None:
        warn(f"{where}, {trouble.words}", DegeneracyWarning)
    else:
        warn(
            f"the model fails {where}, and each filter in which it failed was counted as "
            f"impossible, so the fit is not to be trusted: {trouble.words}",
            DegeneracyWarning,
        )


@contextmanager
def blaming_the_model(problem: Problem) -> Iterator[None]:
    """If no parameters are possible because the model fails, raise its error in place of ours."""
    try:
        yield
    except ImpossibleError as nothing:
        trouble = trouble_at(problem, problem.space.draw(TRIALS))
        if trouble is None or trouble.error is None:
            raise
        raise ImpossibleError(
            f"{nothing.finding}, and the model fails for parameters drawn from the priors: "
            f"{trouble.words}"
        ) from trouble.error
