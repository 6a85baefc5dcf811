"""The CPU back end for a run with a gradient, in which the whole series is one autograd node.

The forward pass stores every generation and its random draws, and builds no graph. So it needs
memory for T N states, and eight more bytes for each draw of each particle at each step.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ....compiler.ir.smc_step import KernelConfig
from ....compiler.trace.filter_steps import StepKind
from ....core.accumulator import LikelihoodAccumulator, mask_failed_elements
from ....core.backend import Task
from ....core.by_observation import stack_summaries
from ....core.step import StepReport
from ....core.time_loop import run_in_chunks
from ....data.series import Series
from ....tensors.checks import check_memory
from ....tensors.pytree import State, UserState, tree_map
from ....tensors.rng_streams import current_stream
from ....tensors.weights import NEG_INF
from ...common.history import history_in_kernel
from ...common.programs import LoadedProgram
from ...eager import EagerBackend
from ..filter import CpuBackend, KernelHistory
from .autograd_function import FinishedRun
from .vjp import add_draw_columns, num_draws


class CpuGradientBackend:
    """A `Backend` that takes all the remaining rows at once, however few it is asked for.

    Step 0 runs eagerly if it has no program.

    Args:
        task: The filter and the series.
        kernel_config: The configuration of the pullbacks.
        programs: The forward program of each kind of step.
        pullbacks: The `Pullback` of each.
        warn_fallback: Called with the reason if a derivative has to be computed eagerly.
    """

    def __init__(
        self,
        task: Task,
        kernel_config: KernelConfig,
        programs: dict[StepKind, LoadedProgram],
        pullbacks: list[LoadedProgram],
        warn_fallback: Callable[[str], None],
    ) -> None:
        self._first_step: EagerBackend | None = None
        if task.particles is None and None not in programs:
            self._first_step = EagerBackend(task)
            later_rows = Series(task.series.data.rows(1, None), task.model.signature)
            task = task._replace(series=later_rows)
        draws = num_draws(pullbacks)
        _check_history_fits(task, draws)
        kernel_config = add_draw_columns(kernel_config, draws)
        self._filter = CpuBackend(task._replace(summary=history_in_kernel), kernel_config, programs)
        self._task = task
        self._pullbacks = pullbacks
        self._warn_fallback = warn_fallback
        self._latest: tuple[UserState, Tensor] = (None, torch.empty(0))

    def load(self, particles: State | None, log_weights: Tensor | None) -> None:
        """See `Backend`."""
        if particles is not None and log_weights is not None:
            in_order = tree_map(lambda _, x: x, self._task.model.signature.state, particles)
            self._latest = in_order, log_weights

    def take(
        self, series: Series, rows: range, accumulator: LikelihoodAccumulator
    ) -> tuple[range, StepReport]:
        """See `Backend`."""
        if self._first_step is not None and rows.start == 0:
            self._first_step.load(None, None)
            taken = self._first_step.take(series, range(1), accumulator)
            self.load(*self._first_step.latest())
            return taken
        before = accumulator.total
        report, run = self._run_forward(accumulator)
        zeros, particles, log_weights = run.differentiable_outputs()
        self._latest = tree_map(lambda x: x[-1], particles), log_weights[-1]

        has_failed = before + report["increment"].cumsum(0) == NEG_INF
        zeros = zeros.where(~has_failed, 0.0)
        accumulator.add_gradient(before + zeros.sum(0))
        report["increment"] = report["increment"] + zeros
        if self._task.summary is not None:
            summaries = self._summaries(particles, log_weights)
            report |= mask_failed_elements(summaries, has_failed)
        return range(rows.start, len(series)), report

    def latest(self) -> tuple[State, Tensor]:
        """See `Backend`."""
        return self._latest

    def kernel_history(self) -> KernelHistory:
        """Return the steps that the kernel has just taken."""
        return self._filter.kernel_history()

    @torch.no_grad()
    def _run_forward(self, accumulator: LikelihoodAccumulator) -> tuple[StepReport, FinishedRun]:
        task, backend = self._task, self._filter
        start = (None, None) if self._latest[0] is None else self._latest
        stream = current_stream(task.model.signature.device)
        backend.load(*start)
        pieces = [report for _, report in run_in_chunks(backend, task, task.series, accumulator)]
        report = tree_map(lambda *parts: torch.cat(parts), *pieces)
        history = self.kernel_history()
        return report, FinishedRun(
            task, history, self._pullbacks, start, stream, self._warn_fallback
        )

    def _summaries(self, particles: State, log_weights: Tensor) -> StepReport:
        """Compute the task's summary of each step in PyTorch, so that it has a gradient."""
        task = self._task
        assert task.summary is not None
        if task.summary is history_in_kernel and self._first_step is None:
            return {"log_weights": log_weights}  # The rest is in `kernel_history`.
        ancestors = self.kernel_history().generations.read_ancestors(range(1, len(task.series) + 1))
        if task.summary is history_in_kernel:  # The generations need no work, and so no loop.
            return {"particles": particles, "log_weights": log_weights, "ancestors": ancestors}
        by_step = tree_map(Tensor.unbind, particles)
        reports = []
        for row, weights in enumerate(log_weights.unbind()):
            x = tree_map(lambda steps, row=row: steps[row], by_step)
            generation = x, weights, ancestors[row]
            reports.append(task.summary(task.model, generation, *task.series[row]))
        return stack_summaries(reports)


def _check_history_fits(task: Task, draws: int) -> None:
    signature, size = task.model.signature, task.config.size
    draw_bytes = 8 * draws * size * signature.batch.numel()
    needed = len(task.series) * (signature.bytes_for(size) + draw_bytes)
    advice = "Use fewer particles, or a shorter series."
    check_memory(needed, task.series.y, "the history that this gradient keeps", advice)
