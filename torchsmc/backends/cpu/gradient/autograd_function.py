"""A run that the kernel has taken, as one node of autograd."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....compiler.nests import flatten, refill
from ....compiler.trace.cache_key import KeyedTrace
from ....compiler.trace.filter_steps import StepTraces
from ....core.accumulator import LikelihoodAccumulator
from ....core.backend import Task
from ....core.time_loop import run_in_chunks
from ....data.series import Missingness
from ....tensors.context import model_context
from ....tensors.pytree import State, leaves, tree_map
from ....tensors.rng_streams import Stream, use_stream
from ...eager import EagerBackend
from ..filter import KernelHistory
from ..programs import Loaded
from .backward_launch import adjoint_room, find_gamma_slopes, reverse, split_like

_SECOND_DERIVATIVE = "a second derivative of the pathwise gradient needs autograd's own graph"


@dataclass(frozen=True)
class FinishedRun:
    """All that a pass backwards needs. The graph keeps it, so it holds none of its own values.

    Attributes:
        task: The steps.
        kept: What the kernel left of them.
        traces: One for each of its programs.
        pullbacks: Likewise.
        start: The particles and log weights before the first step, or None twice.
        stream: The random numbers as they stood then.
        tell: Is given the reason if a derivative must be taken eagerly after all.
    """

    task: Task
    kernel_history: KernelHistory
    traces: StepTraces
    pullbacks: list[Loaded]
    start: tuple[State, Tensor | None]
    stream: Stream
    tell: Callable[[str], None]

    def attached(self) -> tuple[Tensor, State, Tensor]:
        """The `values`, each with its gradient: zeros, particles and log weights."""
        zeros, log_weights, *parts = _Attach.apply(self, *self._inputs)
        return zeros, refill(tree_map(lambda _: zeros, self._state), parts), log_weights

    def values(self) -> list[Tensor]:
        """Zeros for the increments; the log weights and particles of all steps, or of the last."""
        steps = len(self.task.series)
        first = steps if self.task.summary is None else 1
        particles, log_weights, _ = self.kernel_history.generations.read_slots(
            range(first, steps + 1)
        )
        zeros = torch.zeros(steps, *log_weights.shape[2:], dtype=torch.float64, device="cpu")
        return [zeros, log_weights, *leaves(particles)]

    def gradients(self, adjoints: Sequence[Tensor | None]) -> list[Tensor | None]:
        """Those of the `_inputs`, given those of the `values`."""
        generations, steps = self.kernel_history.generations, len(self.task.series)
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
            self._sloped, self.pullbacks, increments, room, self.task.config.variational
        )

        gradients: list[Tensor | None] = []
        for numbers, constants in zip(found.constants, self._constants, strict=True):
            gradients += split_like(numbers, constants)
        gradients += self._of_the_data(found.rows)
        starts = np.split(found.start[..., : generations.size], np.cumsum(sizes)[:-1], 1)
        for x, numbers in zip(flatten(self.start[::-1]), starts, strict=False):
            gradients.append(torch.from_numpy(numbers.transpose(2, 0, 1).reshape(x.shape)))
        return gradients + [None] * (len(self._inputs) - len(gradients))

    def gradients_with_a_graph(self, adjoints: Sequence[Tensor | None]) -> list[Tensor | None]:
        """The same from an eager run, for a second derivative."""
        if any(x is not None and x.any() for x in adjoints[1:]):
            raise RuntimeError(f"{_SECOND_DERIVATIVE}; use compile=False")
        self.tell(_SECOND_DERIVATIVE)
        task, signature = self.task._replace(summary=None), self.task.model.signature
        accumulator = LikelihoodAccumulator(
            torch.zeros(signature.batch, dtype=torch.float64), task.config.size, strict=False
        )
        with (
            model_context(signature.dtype, signature.device),
            use_stream(self.stream, signature.device),
        ):
            eager = EagerBackend(task)
            eager.load(*self.start)
            pieces = [
                x["increment"] for _, x in run_in_chunks(eager, task, task.series, accumulator)
            ]
        skipped = sum(map(len, self._constants))
        direct = _direct_gradients(torch.cat(pieces), self._inputs[skipped:], adjoints[0])
        return [None] * skipped + direct

    @property
    def _state(self) -> State:
        return self.task.model.signature.state

    @property
    def _outlines(self) -> list[KeyedTrace]:
        return [trace.validated.keyed for trace in self.traces.values()]

    @cached_property
    def _sloped(self) -> KernelHistory:
        find_gamma_slopes(self.kernel_history, self.pullbacks)
        return self.kernel_history

    @cached_property
    def _constants(self) -> list[list[Tensor]]:
        pairs = zip(self.pullbacks, self._outlines, strict=True)
        return [loaded.program.extractor.constants(keyed) for loaded, keyed in pairs]

    @cached_property
    def _inputs(self) -> list[Tensor]:
        """The constants, the data and the start; then the model's tensors behind the constants."""
        series = self.task.series
        given = flatten([series.y, series.data.inputs, self.start[::-1]])
        held = {id(x): x for keyed in self._outlines for x in _held(keyed)}
        return flatten([self._constants, given, list(held.values())])

    def _of_the_data(self, by_kind: list[np.ndarray]) -> list[Tensor]:
        """The gradients of y and of the inputs. What is seen lies between them in some rows."""
        series = self.task.series
        inputs = leaves(series.data.inputs)
        each = []
        for numbers, trace in zip(by_kind, self.traces.values(), strict=True):
            has_gaps = trace.arguments.y.missingness is not Missingness.NONE
            y, *rest = split_like(numbers, [series.y] * (1 + has_gaps) + inputs, lead=1)
            each.append([y, *rest[has_gaps:]])
        return [torch.stack(parts).sum(0) for parts in zip(*each, strict=True)]


class _Attach(torch.autograd.Function):
    """Gives a finished run's values as functions of what they were made from."""

    @staticmethod
    def forward(ctx: Any, run: FinishedRun, *_: Tensor) -> tuple[Tensor, ...]:
        ctx.run = run
        ctx.set_materialize_grads(False)
        return tuple(run.values())

    @staticmethod
    def backward(ctx: Any, *adjoints: Tensor | None) -> tuple[Tensor | None, ...]:
        run: FinishedRun = ctx.run
        way = run.gradients_with_a_graph if torch.is_grad_enabled() else run.gradients
        pairs = zip(way(adjoints), ctx.needs_input_grad[1:], strict=True)
        return None, *(gradient if is_needed else None for gradient, is_needed in pairs)


def _held(keyed: KeyedTrace) -> list[Tensor]:
    """The tensors that require a gradient, and that a trace took from outside."""
    trace = keyed.trace
    made = set(map(id, flatten([trace.inputs, [call.result for call in trace.calls]])))
    return [x for x in keyed.tensors if x.requires_grad and id(x) not in made]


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
