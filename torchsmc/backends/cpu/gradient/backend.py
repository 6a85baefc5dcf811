"""The native back end for a run with a gradient: one node of autograd for the whole series.

The forward pass keeps every generation and its draws, and no graph. So memory is T N times the
state's numbers, and eight bytes for each draw of a step.
"""

from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from ....compiler.ir.smc_step import Form
from ....compiler.trace.filter_steps import Traces
from ....core.accumulator import Ledger, masked
from ....core.backend import Task
from ....core.step import Report
from ....core.time_loop import stretches
from ....data.series import Series
from ....tensors.checks import fits_in_memory
from ....tensors.pytree import State, stack, tree_map
from ....tensors.rng_streams import current_stream
from ....tensors.weights import NEG_INF
from ...eager import Eager
from ..filter import Kept, Native
from ..history import kept_history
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
        form: Form,
        traces: Traces,
        pullbacks: list[Loaded],
        tell: Callable[[str], None],
    ) -> None:
        self._opening = Eager(task) if task.particles is None and None not in traces else None
        if self._opening is not None:
            task = task._replace(series=Series(task.series.data.rows(1, None), task.model.layout))
        draws = max(cast(Pullback, x.program).draws for x in pullbacks)
        _require_room(task, draws)
        form = with_draws(form, draws)
        programs = {kind: loaded_keeping(trace, form) for kind, trace in traces.items()}
        self._native = Native(task._replace(summary=kept_history), form, programs)
        self._task = task
        self._traces = traces
        self._pullbacks = pullbacks
        self._tell = tell
        self._latest: tuple[State, Tensor] = (None, torch.empty(0))

    def load(self, particles: State, log_weights: Tensor | None) -> None:
        """See `Backend`."""
        if particles is not None and log_weights is not None:
            in_order = tree_map(lambda _, x: x, self._task.model.layout.state, particles)
            self._latest = in_order, log_weights

    def take(self, series: Series, rows: range, ledger: Ledger) -> tuple[range, Report]:
        """See `Backend`."""
        if self._opening is not None and rows.start == 0:
            self._opening.load(None, None)
            taken = self._opening.take(series, range(1), ledger)
            self.load(*self._opening.latest())
            return taken
        before = ledger.total
        report, run = self._forwards(ledger)
        zeros, particles, log_weights = run.attached()
        self._latest = tree_map(lambda x: x[-1], particles), log_weights[-1]

        dead = before + report["increment"].cumsum(0) == NEG_INF
        zeros = zeros.where(~dead, 0.0)
        ledger.add_gradient(before + zeros.sum(0))
        report["increment"] = report["increment"] + zeros
        if self._task.summary is not None:
            report |= masked(_summaries(self._task, run.kept, particles, log_weights), dead)
        return range(rows.start, len(series)), report

    def latest(self) -> tuple[State, Tensor]:
        """See `Backend`."""
        return self._latest

    @torch.no_grad()
    def _forwards(self, ledger: Ledger) -> tuple[Report, FinishedRun]:
        task, native = self._task, self._native
        start = (None, None) if self._latest[0] is None else self._latest
        stream = current_stream(task.model.layout.device)
        native.load(*start)
        pieces = [report for _, report in stretches(native, task, task.series, ledger)]
        report = tree_map(lambda *parts: torch.cat(parts), *pieces)
        kept = native.kept()
        return report, FinishedRun(
            task, kept, self._traces, self._pullbacks, start, stream, self._tell
        )


def _summaries(task: Task, kept: Kept, particles: State, log_weights: Tensor) -> Report:
    assert task.summary is not None
    ancestors = kept.generations.copies(range(1, len(task.series) + 1))[2]
    by_step = tree_map(Tensor.unbind, particles)
    reports = []
    for row, weights in enumerate(log_weights.unbind()):
        x = tree_map(lambda steps, row=row: steps[row], by_step)
        reports.append(task.summary(task.model, (x, weights, ancestors[row]), *task.series[row]))
    return stack(reports)


def _require_room(task: Task, draws: int) -> None:
    layout, size = task.model.layout, task.plan.size
    needed = len(task.series) * (layout.bytes_for(size) + 8 * draws * size * layout.batch.numel())
    way_out = "Use fewer particles, or a shorter series."
    fits_in_memory(needed, task.series.y, "the history that this gradient keeps", way_out)
