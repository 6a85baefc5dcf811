"""The summary that leaves a run's history in the CPU kernel's memory."""

from ...core.step import StepReport
from ...core.summaries import history_only
from ...data.series import Observation, Step
from ...model.adapter import BoundModel
from ...resampling.base import Generation


def history_in_kernel(
    model: BoundModel, generation: Generation, y: Observation, step: Step
) -> StepReport:
    """Report the whole generation, as `history_only` does.

    `CpuBackend` recognises this summary and copies nothing out. It keeps every generation in its
    own buffer, for `CpuBackend.kernel_history`.
    """
    return history_only(model, generation, y, step)
