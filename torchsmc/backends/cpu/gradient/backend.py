"""The native back end for a run with a gradient: one node of autograd for the whole series.

The forward pass keeps every generation and its draws, and no graph. So memory is T N times the
state's numbers, and eight bytes for each draw of a step.
"""

from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from ....compiler.ir.smc_step import KernelConfig
from ....compiler.trace.filter_steps import StepTraces
from ....core.accumulator import LikelihoodAccumulator, mask_failed_elements
from ....core.backend import Task
from ....core.step import StepReport
from ....core.time_loop import run_in_chunks
from ....data.series import Series
from ....tensors.checks import check_memory
from ....tensors.pytree import State, tree_map, tree_stack
from ....tensors.rng_streams import current_stream
from ....tensors.weights import NEG_INF
from ...eager import EagerBackend
from ..filter import CpuBackend, KernelHistory
from ..history import history_in_kernel
from ..programs import Loaded
from .autograd_function import FinishedRun
from .vjp import Pullback, loaded_keeping, with_draws


class Reversible:
    """Takes the rest of the series at once, whatever rows it is asked for.

    Step 0 is eager if it has no trace.

    Args:
        task: The steps.
        form: That of their programs.
        traces: One for each kind of step, made with autograd on.
        pullbacks: One for each trace.
        tell: As for a `FinishedRun`.
    """

    def __init__(
        self,
        task: Task,
        form: KernelConfig,
        traces: StepTraces,
        pullbacks: list[Loaded],
        tell: Callable[[str], None],
    ) -> None:
        self._opening = (
            EagerBackend(task) if task.particles is None and None not in traces else None
        )
        if self._opening is not None:
            task = task._replace(
                series=Series(task.series.data.rows(1, None), task.model.signature)
            )
        draws = max(cast(Pullback, x.program).draws for x in pullbacks)
        _require_room(task, draws)
        form = with_draws(form, draws)
        programs = {kind: loaded_keeping(trace, form) for kind, trace in traces.items()}
        self._native = CpuBackend(task._replace(summary=history_in_kernel), form, programs)
        self._task = task
        self._traces = traces
        self._pullbacks = pullbacks
        self._tell = tell
        self._latest: tuple[State, Tensor] = (None, torch.empty(0))

    def load(self, particles: State, log_weights: Tensor | None) -> None:
        """See `Backend`."""
        if particles is not None and log_weights is not None:
            in_order = tree_map(lambda _, x: x, self._task.model.signature.state, particles)
            self._latest = in_order, log_weights

    def take(
        self, series: Series, rows: range, accumulator: LikelihoodAccumulator
    ) -> tuple[range, StepReport]:
        """See `Backend`."""
        if self._opening is not None and rows.start == 0:
            self._opening.load(None, None)
            taken = self._opening.take(series, range(1), accumulator)
            self.load(*self._opening.latest())
            return taken
        before = accumulator.total
        report, run = self._forwards(accumulator)
        zeros, particles, log_weights = run.attached()
        self._latest = tree_map(lambda x: x[-1], particles), log_weights[-1]

        dead = before + report["increment"].cumsum(0) == NEG_INF
        zeros = zeros.where(~dead, 0.0)
        accumulator.add_gradient(before + zeros.sum(0))
        report["increment"] = report["increment"] + zeros
        if self._task.summary is not None:
            report |= mask_failed_elements(
                _summaries(self._task, run.kernel_history, particles, log_weights), dead
            )
        return range(rows.start, len(series)), report

    def latest(self) -> tuple[State, Tensor]:
        """See `Backend`."""
        return self._latest

    @torch.no_grad()
    def _forwards(self, accumulator: LikelihoodAccumulator) -> tuple[StepReport, FinishedRun]:
        task, native = self._task, self._native
        start = (None, None) if self._latest[0] is None else self._latest
        stream = current_stream(task.model.signature.device)
        native.load(*start)
        pieces = [report for _, report in run_in_chunks(native, task, task.series, accumulator)]
        report = tree_map(lambda *parts: torch.cat(parts), *pieces)
        kept = native.kernel_history()
        return report, FinishedRun(
            task, kept, self._traces, self._pullbacks, start, stream, self._tell
        )


def _summaries(
    task: Task, kept: KernelHistory, particles: State, log_weights: Tensor
) -> StepReport:
    assert task.summary is not None
    ancestors = kept.generations.read_slots(range(1, len(task.series) + 1))[2]
    by_step = tree_map(Tensor.unbind, particles)
    reports = []
    for row, weights in enumerate(log_weights.unbind()):
        x = tree_map(lambda steps, row=row: steps[row], by_step)
        reports.append(task.summary(task.model, (x, weights, ancestors[row]), *task.series[row]))
    return tree_stack(reports)


def _require_room(task: Task, draws: int) -> None:
    signature, size = task.model.signature, task.config.size
    needed = len(task.series) * (
        signature.bytes_for(size) + 8 * draws * size * signature.batch.numel()
    )
    way_out = "Use fewer particles, or a shorter series."
    check_memory(needed, task.series.y, "the history that this gradient keeps", way_out)
