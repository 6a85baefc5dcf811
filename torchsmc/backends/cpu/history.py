"""The summary that leaves a run's history in the kernel's memory. It needs no Numba."""

from ...core.step import StepReport
from ...core.summaries import history_only
from ...data.series import Observation, Step
from ...model.adapter import BoundModel
from ...resampling.base import Generation


def history_in_kernel(
    model: BoundModel, generation: Generation, y: Observation, step: Step
) -> StepReport:
    """As `history_only`, but `Native` reports no generations: it keeps them all, for `kept()`."""
    return history_only(model, generation, y, step)
