"""Makes a finished run of the CPU kernel a single node of the autograd graph."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....core.accumulator import LikelihoodAccumulator
from ....core.backend import Task
from ....core.time_loop import run_in_chunks
from ....data.series import Missingness
from ....data.step import without_idle
from ....tensors.context import model_context
from ....tensors.pytree import State, find_instances, leaves, replace_instances, tree_map
from ....tensors.rng_streams import Stream
from ...common.programs import LoadedProgram
from ...eager import EagerBackend
from ..filter import KernelHistory
from .backward_launch import compute_gamma_derivatives, run_backward_pass, split_like, zero_adjoints

_SECOND_DERIVATIVE = "a second derivative of the pathwise gradient needs autograd's own graph"


@dataclass(frozen=True)
class FinishedRun:
    """Everything that the backward pass of a run needs.

    The autograd graph holds this object, so it must not hold its own outputs.

    Attributes:
        task: The filter and the series.
        kernel_history: The generations and draws that the kernel stored.
        pullbacks: The `Pullback` of each kind of step.
        start: The particles and log weights before the first step. Both are None before step 0.
        stream: The random stream before the first step.
        warn_fallback: Called with the reason if a derivative has to be computed eagerly.
    """

    task: Task
    kernel_history: KernelHistory
    pullbacks: list[LoadedProgram]
    start: tuple[State | None, Tensor | None]
    stream: Stream
    warn_fallback: Callable[[str], None]

    def differentiable_outputs(self) -> tuple[Tensor, State, Tensor]:
        """Return zeros, the particles and the log weights, attached to the autograd graph.

        Adding the zeros to the increments of the log-likelihood gives those their gradient.
        """
        zeros, log_weights, *parts = _RunFunction.apply(self, *self._inputs)
        return zeros, replace_instances(tree_map(lambda _: zeros, self._state), parts), log_weights

    def values(self) -> list[Tensor]:
        """Return the node's outputs: zeros for the increments, log weights, and particles.

        The log weights and particles are of every step if the task has a summary, or else the last.
        """
        steps = len(self.task.series)
        first = steps if self.task.summary is None else 1
        generations, slots = self.kernel_history.generations, range(first, steps + 1)
        particles = generations.read_particles(slots)
        log_weights = generations.read_log_weights(slots)
        zeros = torch.zeros(steps, *log_weights.shape[2:], dtype=torch.float64, device="cpu")
        return [zeros, log_weights, *leaves(particles)]

    def gradients(self, adjoints: Sequence[Tensor | None]) -> list[Tensor | None]:
        """Return the gradients of `_inputs`, given the adjoints of `values`."""
        generations, steps = self.kernel_history.generations, len(self.task.series)
        increment_adjoints, *output_adjoints = adjoints
        given = [x for x in output_adjoints if x is not None]
        generation_adjoints = zero_adjoints(generations, len(given[0]) if given else 1)
        sizes = [1, *(part.shape.numel() for part in leaves(self._state))]
        columns = np.split(generation_adjoints[..., : generations.size], np.cumsum(sizes)[:-1], 2)
        for column, x in zip(columns, output_adjoints, strict=True):
            if x is not None:
                by_particle = x.numpy().reshape(
                    len(x), generations.size, generations.batch_size, -1
                )
                column[...] = by_particle.transpose(0, 2, 3, 1)
        increments = np.zeros((steps, generations.batch_size))
        if increment_adjoints is not None:
            increments[...] = increment_adjoints.numpy().reshape(steps, -1)
        found = run_backward_pass(
            self._prepared_history,
            self.pullbacks,
            increments,
            generation_adjoints,
            self.task.config.variational,
        )

        gradients: list[Tensor | None] = []
        for numbers, constants in zip(found.constants, self._constants, strict=True):
            gradients += split_like(numbers, constants)
        gradients += self._data_gradients(found.step_inputs)
        starts = np.split(found.start[..., : generations.size], np.cumsum(sizes)[:-1], 1)
        for x, numbers in zip(find_instances(self.start[::-1]), starts, strict=False):
            gradients.append(torch.from_numpy(numbers.transpose(2, 0, 1).reshape(x.shape)))
        return gradients + [None] * (len(self._inputs) - len(gradients))

    def differentiable_gradients(self, adjoints: Sequence[Tensor | None]) -> list[Tensor | None]:
        """Return gradients that have a graph, for a second derivative, by running eagerly."""
        if any(x is not None and x.any() for x in adjoints[1:]):
            raise RuntimeError(f"{_SECOND_DERIVATIVE}; use compile=False")
        self.warn_fallback(_SECOND_DERIVATIVE)
        task, signature = self.task._replace(summary=None), self.task.model.signature
        accumulator = LikelihoodAccumulator(
            torch.zeros(signature.batch, dtype=torch.float64), task.config.size, strict=False
        )
        with model_context(signature.dtype, signature.device, self.stream):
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

    @cached_property
    def _prepared_history(self) -> KernelHistory:
        """The history, with the derivatives of its gamma draws computed once, in place."""
        compute_gamma_derivatives(self.kernel_history, self.pullbacks)
        return self.kernel_history

    @cached_property
    def _constants(self) -> list[list[Tensor]]:
        """For each kind of step, the tensors whose numbers start its constants."""
        return [
            leaves(self.task.parameters)
            if x.program.lowered.num_parameters
            else x.program.extractor.constants(x.keyed)
            for x in self.pullbacks
        ]

    @cached_property
    def _inputs(self) -> list[Tensor]:
        """The node's inputs: constants, data, the start, and the sources of the constants."""
        series = self.task.series
        given = find_instances([series.y, without_idle(series.stacked_steps()), self.start[::-1]])
        captured = [x for pullback in self.pullbacks for x in pullback.captured]
        sources = {id(x): x for x in captured + leaves(self.task.parameters) if x.requires_grad}
        return find_instances([self._constants, given, list(sources.values())])

    def _data_gradients(self, by_kind: list[np.ndarray]) -> list[Tensor]:
        """Return the gradients of y and of the inputs, summed over the kinds of step.

        In a step with missing values, the observed mask lies between y and the inputs.
        """
        series = self.task.series
        inputs = find_instances(without_idle(series.stacked_steps()))
        per_kind = []
        for numbers, kind in zip(by_kind, self.kernel_history.programs, strict=True):
            has_missing = (kind or series.missingness[0]) is not Missingness.NONE
            y, *rest = split_like(numbers, [series.y] * (1 + has_missing) + inputs, lead=1)
            per_kind.append([y, *rest[has_missing:]])
        return [torch.stack(parts).sum(0) for parts in zip(*per_kind, strict=True)]


class _RunFunction(torch.autograd.Function):
    """Returns a finished run's outputs, as a differentiable function of its inputs."""

    @staticmethod
    def forward(ctx: Any, run: FinishedRun, *_: Tensor) -> tuple[Tensor, ...]:
        ctx.run = run
        ctx.set_materialize_grads(False)
        return tuple(run.values())

    @staticmethod
    def backward(ctx: Any, *adjoints: Tensor | None) -> tuple[Tensor | None, ...]:
        run: FinishedRun = ctx.run
        compute = run.differentiable_gradients if torch.is_grad_enabled() else run.gradients
        pairs = zip(compute(adjoints), ctx.needs_input_grad[1:], strict=True)
        return None, *(gradient if is_needed else None for gradient, is_needed in pairs)


def _direct_gradients(
    output: Tensor, inputs: Sequence[Tensor], adjoint: Tensor | None
) -> list[Tensor | None]:
    """Return the gradient for each input with the other inputs held fixed.

    One input may be computed from another, so a hook records each gradient and stops it there.
    """
    found: dict[Hashable, Tensor] = {}
    wanted = {id(x): x for x in inputs if x.requires_grad}

    def intercept(key: int) -> Callable[[Tensor], Tensor]:
        return lambda gradient: torch.zeros_like(found.setdefault(key, gradient))

    hooks = [x.register_hook(intercept(key)) for key, x in wanted.items()]
    try:
        if adjoint is not None and output.requires_grad:
            torch.autograd.grad(
                output, [*wanted.values()], adjoint, create_graph=True, allow_unused=True
            )
    finally:
        for hook in hooks:
            hook.remove()
    return [found.pop(id(x), None) for x in inputs]
