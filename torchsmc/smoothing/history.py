"""A filter's whole run, kept for a pass backwards."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor

from ..backends.cpu.history import history_in_kernel
from ..compiler.errors import Unsupported
from ..core.backend import Task
from ..data.series import Step
from ..engine.run import Run
from ..engine.select import choose_smoothing_pass, warn_eager_fallback
from ..model.adapter import BoundModel
from ..model.deferred_checks import CheckValues
from ..model.method_output import MethodOutput
from ..resampling.base import Generation
from ..results.state import stream_of
from ..tensors.checks import warn
from ..tensors.context import model_context
from ..tensors.pytree import State, tree_map
from ..tensors.rng_streams import use_stream
from ..tensors.weights import NEG_INF

if TYPE_CHECKING:
    from ..backends.cpu.backward_sampling import CpuBackwardSampler
    from ..backends.cpu.filter import CpuBackend, KernelHistory
    from ..backends.cpu.particle_buffers import ParticleBuffer

_BLOCK = 2**20  # Numbers in a table of transition densities.

DRAWS_INSIDE = (
    "needs the density of transition, but transition draws random numbers of its own, so the "
    "distribution that it returns is not the whole of it"
)


class Densities:
    """A model's transitions for their density, with one warning if they start to draw."""

    def __init__(self, model: BoundModel) -> None:
        self.model, self._warned = model, False

    def transition(self, x: State, step: Step) -> MethodOutput:
        """The law of the step given the states `x` of the step before."""
        distribution, drew = self.model.detect_draws(lambda: self.model.prior(x, step))
        if drew and not self._warned:
            self._warned = True
            warn(
                f"smoothing {DRAWS_INSIDE}, at step {step.t}. The smoothed estimates are noisier "
                "and biased; make that draw a part of the state, or use method='genealogy'."
            )
        return distribution


class History:
    """Runs a filter, and keeps the particles, weights and ancestors of every step.

    Args:
        run: The filter and its data.
        seed: As for `ParticleFilter.run`.
        said: Those who share it give one `CompileWarning`. By default the filter's runs do.

    Attributes:
        state: The filter's last.
        alive: Which batch members have any weight left in it.
        kept: The run as the kernel left it, if it took whole steps. The tensors are then copied
            out only when they are asked for.
    """

    @torch.no_grad()
    def __init__(self, run: Run, seed: int | None, said: set[object] | None = None) -> None:
        run.signature.require_smoothable()
        self.model, self.data = run.model, run.series.data
        run.require_memory(
            self.data.length,
            "the history that smoothing keeps",
            "Use fewer particles, or FixedLagSmoother or AdditiveSmoother, which keep none.",
        )
        self._run = run
        self._said = run.config.memory.said if said is None else said
        start = run.position(run.state, seed)
        task = run.task(history_in_kernel)
        backend, refusal = run.choose_backend(task, run.config.compile, self._said)
        self.state, self._record = run.advance(task, backend, run.series, start, None)
        self._explain(refusal)
        self.kernel_history: KernelHistory | None = None
        if "particles" not in self._record:
            self.kernel_history = cast("CpuBackend", backend).kernel_history()
        self.densities = Densities(self.model)
        self.alive = self.state.log_likelihood > NEG_INF
        self._witnesses: list[tuple[int, CheckValues]] = []

    @property
    def particles(self) -> State:
        """`(T, N, *batch, *event)`."""
        return self._generations[0]

    @property
    def log_weights(self) -> Tensor:
        """`(T, N, *batch)`, normalised."""
        return self._generations[1]

    @property
    def ancestors(self) -> Tensor:
        """`(T, N, *batch)`."""
        return self._generations[2]

    def at(self, t: int) -> State:
        """The particles of step `t`."""
        return tree_map(lambda x: x[t], self.particles)

    @contextmanager
    def backwards(self, method: str) -> Iterator["CpuBackwardSampler | None"]:
        """The setting of a pass, and the kernel's form of it, or None if it is to be eager.

        It goes on with the run's stream, and raises for any NaN.
        """
        signature = self.model.signature
        task = self._run.task(None)._replace(particles=self.state.particles)
        with (
            model_context(signature.dtype, signature.device),
            use_stream(stream_of(self.state), signature.device),
        ):
            start = partial(native_backwards, method, is_vouched=self.kernel_history is not None)
            native, refusal = choose_smoothing_pass(task, start)
            yield native
        for t, check_values in reversed(self._witnesses):
            self.model.check_values = {k: v.where(self.alive, 0.0) for k, v in check_values.items()}
            self.model.run_checks(t)
        self._explain(refusal)

    def ring(self, native: "CpuBackwardSampler") -> "ParticleBuffer":
        """The history as the kernel reads it."""
        if self.kernel_history is not None:
            return self.kernel_history.generations
        ring = native.launcher.ring(self._run.config.size, self.data.length)
        ring.fill(1, *self._generations)
        return ring

    def transition(self, x: State, t: int) -> MethodOutput:
        """The law of step `t` given the states `x` of the step before."""
        if not self._witnesses or self._witnesses[-1][0] != t:
            self.model.check_values = {}
            self._witnesses.append((t, self.model.check_values))
        return self.densities.transition(x, self.data.step(t))

    def backward_weights(
        self, t: int, following: State, size: int
    ) -> Iterator[tuple[slice, Tensor]]:
        """log w_t[n] + log f(following[m] | x_t[n]), as `(N, m, *batch)`, in blocks of m."""
        log_weights = self.log_weights[t][:, None]
        distribution = self.transition(tree_map(lambda x: x[:, None], self.at(t)), t + 1)
        block = max(1, _BLOCK // (log_weights.numel() * self.model.signature.width))
        for start in range(0, size, block):
            cut = slice(start, min(start + block, size))
            table = log_weights + distribution.log_density(
                tree_map(lambda x, c=cut: x[None, c], following)
            )
            yield cut, torch.broadcast_to(table, (-1, cut.stop - start, *table.shape[2:]))

    @cached_property
    def _generations(self) -> Generation:
        if self.kernel_history is None:
            return self._record["particles"], self._record["log_weights"], self._record["ancestors"]
        return self.kernel_history.generations.read_slots(range(1, self.data.length + 1))

    def _explain(self, refusal: Unsupported | None) -> None:
        if refusal is not None:
            warn_eager_fallback(self._said, refusal)


def native_backwards(method: str, task: Task, is_vouched: bool = False) -> "CpuBackwardSampler":
    """For `choose_smoothing_pass`. Numba is imported only if it is called."""
    from ..backends.cpu.backward_sampling import CpuBackwardSampler

    return CpuBackwardSampler(task, method, is_vouched)
