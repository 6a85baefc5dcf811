"""The loop over time that drives any back end."""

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
    first: int = 0,
) -> Iterator[tuple[range, StepReport]]:
    """Filter the rows from `first` up to `stop`, and yield each chunk with its stacked reports.

    If a part of the state gets no noise, chunks end at `next_stuck_check`, to check that part for
    sample impoverishment. A distributed run always ends its chunks there, so that all ranks raise
    an error at the same step even if their analyses of the model differ.
    """
    start = series.data.start
    stop = len(series) if stop is None else min(stop, len(series))
    noise_free = task.model.signature.still if accumulator.strict else None
    pauses = noise_free is not None or task.config.selector.group is not None
    memory = task.config.memory
    if series.data.has_substeps:
        steps = series.data.steps
        accumulator.step_at = lambda t: steps[t - start]
    if accumulator.strict:
        event_dims = len(task.model.signature.observation_shape)
        if unused := memory.gaps.add(task.config.recipe, series, event_dims):
            accumulator.first_steps[unused] = series.data.steps[-1]
    done = first
    while done < stop:
        pause = min(stop, next_stuck_check(start + done) + 1 - start) if pauses else stop
        rows, reports = backend.take(series, range(done, pause), accumulator)
        accumulator.record_symptoms(memory.symptoms)
        done = rows.stop
        t = start + rows[-1]
        if noise_free is not None and (t == next_stuck_check(t) or 1 < done == stop):
            particles, log_weights = backend.latest()
            stuck = is_stuck(noise_free, task.config.model_state(particles), log_weights)
            accumulator.record_stuck(t, stuck)
        yield rows, reports
