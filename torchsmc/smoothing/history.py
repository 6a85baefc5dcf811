"""The particles, weights and ancestors of a whole run, stored for backward sampling."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from operator import itemgetter
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..backends.access import kernel_of, make_cpu_backward_sampler
from ..backends.common.history import history_in_kernel
from ..backends.eager import EagerBackend
from ..data.series import Series
from ..data.signature import ModelSignature
from ..engine.run import Run
from ..engine.select import choose_smoothing_pass, warn_eager_fallback
from ..model.adapter import BoundModel
from ..model.deferred_checks import CheckValues
from ..model.joint_density import StepDensity
from ..model.properties import Property, properties_of
from ..resampling.base import Generation
from ..results.state import stream_of
from ..tensors.context import model_context
from ..tensors.func_transforms import outside_transforms
from ..tensors.particles import nan_where_weights_vanish, tree_stack, tree_where
from ..tensors.pytree import State, tree_map
from ..tensors.rng_streams import new_stream, rng_state_hash
from ..tensors.warn import WarningLog
from ..tensors.weights import NEG_INF

if TYPE_CHECKING:
    from ..backends.cpu.backward_sampling import CpuBackwardSampler
    from ..backends.cpu.filter import KernelHistory
    from ..backends.cpu.particle_buffers import ParticleBuffer

_CHUNK_ELEMENTS = 2**20  # Elements in one chunk of a table of transition densities.

BACKWARD_WEIGHTS = (
    Property.LINEAGES,
    Property.TRANSITION_DENSITY,
    Property.TRANSITION_DRAWS_NOTHING,
)
"""What it takes to weight the ancestors of a state by the density of the transition."""


def only_lineages(signature: ModelSignature) -> bool:
    """Return whether a smoother must follow the recorded ancestors, as it validly can.

    Normal noise of lower rank has no density to weight other ancestors by. Almost none of them
    could have led to the state anyway.
    """
    return not properties_of(signature).holds(Property.FULL_RANK)


class History:
    """Runs a filter, and stores the particles, weights and ancestors of every step.

    Args:
        run: The filter and its data.
        seed: As for `ParticleFilter.run`.
        warned: The warnings already given. Runs that share this log give one `CompileWarning`. By
            default all runs of one filter share a set.
        differentiable: Whether `state` and `differentiable_log_weights` have a pathwise gradient.

    Attributes:
        data: The data, with a row for each sub-step, as every tensor here has.
        idle: As for `Series.idle`.
        state: The filter's final state.
        has_weight: A mask of the batch elements whose final weights are not all zero.
        kernel_history: The history in the CPU kernel's buffers, if the kernel ran whole steps. It
            is copied into tensors only on demand.
        differentiable_log_weights: `log_weights` with their gradient, if `differentiable`.
    """

    def __init__(
        self,
        run: Run,
        seed: int | None,
        warned: WarningLog | None = None,
        differentiable: bool = False,
    ) -> None:
        self.model, self.data, self.idle = run.model, run.series.data, run.series.idle()
        run.require_memory(
            self.data.length,
            "the history that smoothing keeps",
            "Use fewer particles, or FixedLagSmoother or AdditiveSmoother, which keep none.",
        )
        self._run = run
        self._warned = run.config.warned if warned is None else warned
        start = run.position(run.state, seed)
        task = run.task(history_in_kernel)
        with torch.set_grad_enabled(differentiable):
            backend, fallback_reason = run.choose_backend(task, run.config.compile, self._warned)
            self.state, record = run.advance(task, backend, run.series, start, None)
        self.differentiable_log_weights = record["log_weights"] if differentiable else None
        with outside_transforms():
            self._record = tree_map(Tensor.detach, record)
        warn_eager_fallback(self._warned, fallback_reason)
        self._ran_in_kernel = not isinstance(backend, EagerBackend)
        self.kernel_history: KernelHistory | None = None
        if "particles" not in self._record and (kernel := kernel_of(backend)) is not None:
            self.kernel_history = kernel.kernel_history()
        self.has_weight = self.state.log_likelihood > NEG_INF
        self._check_values: list[tuple[int, CheckValues]] = []

    @property
    def particles(self) -> State:
        """The particles of every step, `(T, N, *batch, *event)`."""
        return self._generations[0]

    @property
    def log_weights(self) -> Tensor:
        """The normalised log weights of every step, `(T, N, *batch)`."""
        return self._generations[1]

    @property
    def ancestors(self) -> Tensor:
        """The ancestor indices of every step, `(T, N, *batch)`."""
        return self._generations[2]

    @property
    def ess(self) -> Tensor:
        """The effective sample size of every step, `(T, *batch)`."""
        return self._record["ess"]

    def at(self, t: int) -> State:
        """Return the particles of step `t`."""
        return tree_map(lambda x: x[t], self.particles)

    @contextmanager
    def backward_pass(self, method: str) -> Iterator["CpuBackwardSampler | None"]:
        """Enter a backward pass. Yield the CPU sampler, or None if the pass must be eager.

        The pass continues the run's random stream. On exit, the deferred checks of the transition
        densities are run, and raise for any NaN.
        """
        signature = self.model.signature
        task = self._run.task(None)._replace(particles=self.state.particles)
        with model_context(signature.dtype, signature.device, stream_of(self.state)):
            start = partial(make_cpu_backward_sampler, method, is_validated=self._ran_in_kernel)
            sampler, fallback_reason = choose_smoothing_pass(task, start)
            yield sampler
        by_step, self._check_values, self.model.check_values = self._check_values, [], {}
        self.model.run_checks(
            (t, {key: value.where(self.has_weight, 0.0) for key, value in check_values.items()})
            for t, check_values in reversed(by_step)
        )
        warn_eager_fallback(self._warned, fallback_reason)

    def particle_buffer(self, sampler: "CpuBackwardSampler") -> "ParticleBuffer":
        """Return the history as a buffer that the CPU kernel can read."""
        if self.kernel_history is not None:
            return self.kernel_history.generations
        buffer = sampler.launcher.new_buffer(self._run.config.size, self.data.length)
        buffer.fill(1, *self._generations)
        return buffer

    def as_results(self, states: State, whole: Series) -> State:
        """Turn smoothed states of every row, `(rows, M, *batch, *event)`, into those of `whole`.

        The history's own series is `whole.without_padding()`. The result has a row for each
        observation. It is NaN past a unit's end, and a prediction wherever the padding was cut.
        """
        series = self._run.series
        if series is not whole:
            states = self._predicted_through_padding(states, whole)
        states = tree_map(lambda x: x[series.data.observed_rows], states)
        ended = whole.ended()
        return states if ended is None else nan_where_weights_vanish(states, ~ended[:, None])

    def _predicted_through_padding(self, states: State, whole: Series) -> State:
        """Continue the states through the rows that were cut. Nothing depends on their values."""
        signature, is_cut = self.model.signature, self._run.series.idle()
        assert is_cut is not None
        is_cut = is_cut.flip(0).cummin(0).values.flip(0)  # Not the idle rows within a gap.
        first = int(is_cut.reshape(len(is_cut), -1).any(1).int().argmax())
        model = BoundModel(self.model.model, signature)
        model.masks_draws = True
        rows = [tree_map(itemgetter(first - 1), states)]
        shape = signature.leading_shape(rows[0])
        stream = new_stream(rng_state_hash(stream_of(self.state)), "forecast")
        with model_context(signature.dtype, signature.device, stream):
            for row in range(first, len(whole)):
                predicted = model.propagate(rows[-1], whole.step(row), shape)
                kept = tree_map(itemgetter(row), states)
                rows.append(tree_where(is_cut[row][None], predicted, kept))
        return tree_map(lambda a, b: torch.cat([a[: first - 1], b]), states, tree_stack(rows))

    def transition(self, x: State, t: int) -> StepDensity:
        """Return the density of the state at step `t`, given the previous states `x`."""
        if not self._check_values or self._check_values[-1][0] != t:
            self.model.check_values = {}
            self._check_values.append((t, self.model.check_values))
        return StepDensity(self.model, x, self._run.series.step(t))

    def backward_weights(
        self, t: int, following: State, size: int
    ) -> Iterator[tuple[slice, Tensor]]:
        """Yield log w_t[n] + log f(following[m] | x_t[n]) for the `size` states in `following`.

        To bound memory, the table comes in chunks: a slice of m, and its `(N, m, *batch)` values.
        """
        log_weights = self.log_weights[t][:, None]
        density = self.transition(tree_map(lambda x: x[:, None], self.at(t)), t + 1)
        chunk_size = max(1, _CHUNK_ELEMENTS // (log_weights.numel() * self.model.signature.width))
        for start in range(0, size, chunk_size):
            chunk = slice(start, min(start + chunk_size, size))
            targets = tree_map(lambda x, c=chunk: x[None, c], following)
            table = log_weights + density.log_prior(targets)
            yield chunk, torch.broadcast_to(table, (-1, chunk.stop - start, *table.shape[2:]))

    @cached_property
    def _generations(self) -> Generation:
        if self.kernel_history is None:
            return self._record["particles"], self._record["log_weights"], self._record["ancestors"]
        return self.kernel_history.generations.read_slots(range(1, self.data.length + 1))
