"""The time loop, for any back end."""

from collections.abc import Iterator

from ..data.series import Series
from .accumulator import Ledger
from .backend import Backend, Task
from .degeneracy import is_stuck, next_look
from .step import Report


def stretches(
    backend: Backend, task: Task, series: Series, ledger: Ledger, stop: int | None = None
) -> Iterator[tuple[range, Report]]:
    """Take the rows before `stop`, and yield them with their reports, stretch by stretch.

    If a part of the state gets no noise, it pauses now and then to see whether that has collapsed.
    Ranks always pause there, so that they meet a fault together whatever each found by probing.
    """
    start = series.data.start
    stop = len(series) if stop is None else stop
    still = task.model.layout.still if ledger.strict else None
    pauses = still is not None or task.plan.selector.group is not None
    done = 0
    while done < stop:
        pause = min(stop, next_look(start + done) + 1 - start) if pauses else stop
        rows, reports = backend.take(series, range(done, pause), ledger)
        done = rows.stop
        t = start + rows[-1]
        if still is not None and (t == next_look(t) or 1 < done == stop):
            particles, log_weights = backend.latest()
            ledger.note_stuck(t, is_stuck(still, task.plan.visible(particles), log_weights))
        yield rows, reports
