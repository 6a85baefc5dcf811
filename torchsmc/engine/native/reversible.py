"""The native back end for a run with a gradient: one node of autograd for the whole series.

The forward pass keeps every generation and its draws, and no graph. So memory is T N times the
state's numbers, and eight bytes for each draw of a step.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ...compiler.nests import flatten, refill
from ...compiler.structure import Outline
from ...data.series import Gaps, Series
from ...tensors.checks import fits_in_memory
from ...tensors.context import settings
from ...tensors.streams import current_stream, using
from ...tensors.tree import State, leaves, stack, tree_map
from ...tensors.weights import NEG_INF
from ..backend import Task
from ..eager import Eager
from ..ledger import Ledger, masked
from ..loop import stretches
from ..step import Report
from .kept import kept_history
from .programs import Loaded
from .pullbacks import Pullback, loaded_keeping, with_draws
from .reversal import adjoint_room, find_gamma_slopes, reverse, split_like
from .routines import Form
from .traces import Traces
from .whole import Kept, Native

_SECOND_DERIVATIVE = "a second derivative of the pathwise gradient needs autograd's own graph"


class Reversible:
    """Takes the whole series at once, whatever rows it is asked for.

    Args:
        task: The steps.
        form: That of their programs.
        traces: One for each kind of step, made with autograd on.
        pullbacks: One for each trace.
        tell: Is given the reason if a derivative must be taken eagerly after all.
    """

    def __init__(
        self,
        task: Task,
        form: Form,
        traces: Traces,
        pullbacks: list[Loaded],
        tell: Callable[[str], None],
    ) -> None:
        self._pullbacks = pullbacks
        draws = max(cast(Pullback, x.program).draws for x in self._pullbacks)
        form = with_draws(form, draws)
        _require_room(task, draws)
        programs = {kind: loaded_keeping(trace, form) for kind, trace in traces.items()}
        self._native = Native(task._replace(summary=kept_history), form, programs)
        self._task = task
        self._tell = tell
        self._outlines = [trace.vouched.outline for trace in traces.values()]
        self._has_gaps = [trace.arguments.y.gaps is not Gaps.NONE for trace in traces.values()]
        self._start: tuple[State, Tensor | None] = (None, None)
        self._stream = current_stream(task.model.layout.device)
        self._latest: tuple[State, Tensor] = (None, torch.empty(0))

    def load(self, particles: State, log_weights: Tensor | None) -> None:
        """See `Backend`."""
        self._native.load(particles, log_weights)
        if particles is not None:
            in_order = tree_map(lambda _, x: x, self._state, particles)
            self._start = in_order, log_weights
        self._stream = current_stream(self._task.model.layout.device)

    def take(self, series: Series, rows: range, ledger: Ledger) -> tuple[range, Report]:
        """See `Backend`."""
        before = ledger.total
        with torch.no_grad():
            pieces = [x for _, x in stretches(self._native, self._task, series, ledger)]
        report = tree_map(lambda *parts: torch.cat(parts), *pieces)
        zeros, log_weights, *parts = _Attach.apply(self, *self._inputs)
        particles = refill(tree_map(lambda _: zeros, self._state), parts)
        self._latest = tree_map(lambda x: x[-1], particles), log_weights[-1]

        dead = before + report["increment"].cumsum(0) == NEG_INF
        zeros = zeros.where(~dead, 0.0)
        ledger.add_gradient(before + zeros.sum(0))
        report["increment"] = report["increment"] + zeros
        if self._task.summary is not None:
            report |= masked(self._summaries(particles, log_weights), dead)
        return range(len(series)), report

    def latest(self) -> tuple[State, Tensor]:
        """See `Backend`."""
        return self._latest

    def values(self) -> list[Tensor]:
        """Zeros for the increments; the log weights and particles of all steps, or of the last."""
        steps = len(self._task.series)
        first = steps if self._task.summary is None else 1
        particles, log_weights, _ = self._kept.generations.copies(range(first, steps + 1))
        zeros = torch.zeros(steps, *log_weights.shape[2:], dtype=torch.float64, device="cpu")
        return [zeros, log_weights, *leaves(particles)]

    def gradients(self, adjoints: Sequence[Tensor | None]) -> list[Tensor | None]:
        """Those of the `_inputs`, given those of the `values`."""
        generations, steps = self._kept.generations, len(self._task.series)
        of_increments, *of_generations = adjoints
        given = [x for x in of_generations if x is not None]
        room = adjoint_room(generations, len(given[0]) if given else 1)
        sizes = [1, *(part.shape.numel() for part in leaves(self._state))]
        columns = np.split(room[..., : generations.size], np.cumsum(sizes)[:-1], 2)
        for own, x in zip(columns, of_generations, strict=True):
            if x is not None:
                by_particle = x.numpy().reshape(len(x), generations.size, generations.members, -1)
                own[...] = by_particle.transpose(0, 2, 3, 1)
        increments = np.zeros((steps, generations.members))
        if of_increments is not None:
            increments[...] = of_increments.numpy().reshape(steps, -1)
        found = reverse(
            self._sloped, self._pullbacks, increments, room, self._task.plan.variational
        )

        gradients: list[Tensor | None] = []
        for numbers, constants in zip(found.constants, self._constants, strict=True):
            gradients += split_like(numbers, constants)
        gradients += self._of_the_data(found.rows)
        starts = np.split(found.start[..., : generations.size], np.cumsum(sizes)[:-1], 1)
        for x, numbers in zip(flatten(self._start[::-1]), starts, strict=False):
            gradients.append(torch.from_numpy(numbers.transpose(2, 0, 1).reshape(x.shape)))
        return gradients + [None] * (len(self._inputs) - len(gradients))

    def gradients_with_a_graph(self, adjoints: Sequence[Tensor | None]) -> list[Tensor | None]:
        """The same from an eager run, for a second derivative."""
        if any(x is not None and x.any() for x in adjoints[1:]):
            raise RuntimeError(f"{_SECOND_DERIVATIVE}; use compile=False")
        self._tell(_SECOND_DERIVATIVE)
        task, layout = self._task._replace(summary=None), self._task.model.layout
        ledger = Ledger(
            torch.zeros(layout.batch, dtype=torch.float64), task.plan.size, strict=False
        )
        with settings(layout.dtype, layout.device), using(self._stream, layout.device):
            eager = Eager(task)
            eager.load(*self._start)
            pieces = [x["increment"] for _, x in stretches(eager, task, task.series, ledger)]
        skipped = sum(map(len, self._constants))
        direct = _direct_gradients(torch.cat(pieces), self._inputs[skipped:], adjoints[0])
        return [None] * skipped + direct

    @property
    def _state(self) -> State:
        return self._task.model.layout.state

    @property
    def _kept(self) -> Kept:
        return self._native.kept()

    @cached_property
    def _sloped(self) -> Kept:
        find_gamma_slopes(self._kept, self._pullbacks)
        return self._kept

    @cached_property
    def _constants(self) -> list[list[Tensor]]:
        pairs = zip(self._pullbacks, self._outlines, strict=True)
        return [loaded.program.harvest.constants(outline) for loaded, outline in pairs]

    @cached_property
    def _inputs(self) -> list[Tensor]:
        """The constants, the data and the start; then the model's tensors behind the constants."""
        series = self._task.series
        given = flatten([series.y, series.data.inputs, self._start[::-1]])
        held = {id(x): x for outline in self._outlines for x in _held(outline)}
        return flatten([self._constants, given, list(held.values())])

    def _of_the_data(self, by_kind: list[np.ndarray]) -> list[Tensor]:
        """The gradients of y and of the inputs. What is seen lies between them in some rows."""
        series = self._task.series
        inputs = leaves(series.data.inputs)
        each = []
        for numbers, has_gaps in zip(by_kind, self._has_gaps, strict=True):
            y, *rest = split_like(numbers, [series.y] * (1 + has_gaps) + inputs, lead=1)
            each.append([y, *rest[has_gaps:]])
        return [torch.stack(parts).sum(0) for parts in zip(*each, strict=True)]

    def _summaries(self, particles: State, log_weights: Tensor) -> Report:
        task = self._task
        assert task.summary is not None
        ancestors = self._kept.generations.copies(range(1, len(task.series) + 1))[2]
        by_step = tree_map(Tensor.unbind, particles)
        reports = []
        for row, weights in enumerate(log_weights.unbind()):
            x = tree_map(lambda steps, row=row: steps[row], by_step)
            reports.append(
                task.summary(task.model, (x, weights, ancestors[row]), *task.series[row])
            )
        return stack(reports)


class _Attach(torch.autograd.Function):
    """Gives a finished run's values as functions of what they were made from."""

    @staticmethod
    def forward(ctx: Any, run: Reversible, *_: Tensor) -> tuple[Tensor, ...]:
        ctx.run = run
        ctx.set_materialize_grads(False)
        return tuple(run.values())

    @staticmethod
    def backward(ctx: Any, *adjoints: Tensor | None) -> tuple[Tensor | None, ...]:
        run: Reversible = ctx.run
        way = run.gradients_with_a_graph if torch.is_grad_enabled() else run.gradients
        pairs = zip(way(adjoints), ctx.needs_input_grad[1:], strict=True)
        return None, *(gradient if is_needed else None for gradient, is_needed in pairs)


def _require_room(task: Task, draws: int) -> None:
    layout, size = task.model.layout, task.plan.size
    needed = len(task.series) * (layout.bytes_for(size) + 8 * draws * size * layout.batch.numel())
    way_out = "Use fewer particles, or a shorter series."
    fits_in_memory(needed, task.series.y, "the history that this gradient keeps", way_out)


def _held(outline: Outline) -> list[Tensor]:
    """The tensors that require a gradient, and that a trace took from outside."""
    trace = outline.trace
    made = set(map(id, flatten([trace.inputs, [call.result for call in trace.calls]])))
    return [x for x in outline.tensors if x.requires_grad and id(x) not in made]


def _direct_gradients(
    output: Tensor, inputs: Sequence[Tensor], adjoint: Tensor | None
) -> list[Tensor | None]:
    """Those in each input with the others held fixed, though one may be made from another."""
    found: dict[Hashable, Tensor] = {}
    wanted = {id(x): x for x in inputs if x.requires_grad}

    def taking(key: int) -> Callable[[Tensor], Tensor]:
        return lambda gradient: torch.zeros_like(found.setdefault(key, gradient))

    hooks = [x.register_hook(taking(key)) for key, x in wanted.items()]
    try:
        if adjoint is not None and output.requires_grad:
            torch.autograd.grad(
                output, [*wanted.values()], adjoint, create_graph=True, allow_unused=True
            )
    finally:
        for hook in hooks:
            hook.remove()
    return [found.pop(id(x), None) for x in inputs]
