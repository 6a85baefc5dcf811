"""The time loop, for any back end."""

from collections.abc import Iterator

from ..data.series import Series
from .accumulator import LikelihoodAccumulator
from .backend import Backend, Task
from .degeneracy import is_stuck, next_stuck_check
from .step import StepReport


def run_in_chunks(
    backend: Backend,
    task: Task,
    series: Series,
    accumulator: LikelihoodAccumulator,
    stop: int | None = None,
) -> Iterator[tuple[range, StepReport]]:
    """Take the rows before `stop`, and yield them with their reports, stretch by stretch.

    If a part of the state gets no noise, it pauses now and then to see whether that has collapsed.
    Ranks always pause there, so that they meet a fault together whatever each found by probing.
    """
    start = series.data.start
    stop = len(series) if stop is None else stop
    still = task.model.signature.still if accumulator.strict else None
    pauses = still is not None or task.config.selector.group is not None
    done = 0
    while done < stop:
        pause = min(stop, next_stuck_check(start + done) + 1 - start) if pauses else stop
        rows, reports = backend.take(series, range(done, pause), accumulator)
        done = rows.stop
        t = start + rows[-1]
        if still is not None and (t == next_stuck_check(t) or 1 < done == stop):
            particles, log_weights = backend.latest()
            accumulator.note_stuck(
                t, is_stuck(still, task.config.model_state(particles), log_weights)
            )
        yield rows, reports
