"""A filter's whole run, kept for a pass backwards."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor

from ..backends.cpu.history import kept_history
from ..compiler.errors import Unsupported
from ..core.backend import Task
from ..data.series import Step
from ..engine.run import Run
from ..engine.select import choose_pass, say_why_eager
from ..model.adapter import BoundModel
from ..model.deferred_checks import Witnesses
from ..model.method_output import Law
from ..resampling.base import Generation
from ..results.state import stream_of
from ..tensors.checks import warn
from ..tensors.context import settings
from ..tensors.pytree import State, tree_map
from ..tensors.rng_streams import using
from ..tensors.weights import NEG_INF

if TYPE_CHECKING:
    from ..backends.cpu.backward_sampling import Backwards
    from ..backends.cpu.filter import Kept, Native
    from ..backends.cpu.particle_buffers import Generations

_BLOCK = 2**20  # Numbers in a table of transition densities.

DRAWS_INSIDE = (
    "needs the density of transition, but transition draws random numbers of its own, so the "
    "distribution that it returns is not the whole of it"
)


class Densities:
    """A model's transitions for their density, with one warning if they start to draw."""

    def __init__(self, model: BoundModel) -> None:
        self.model, self._warned = model, False

    def transition(self, x: State, step: Step) -> Law:
        """The law of the step given the states `x` of the step before."""
        law, drew = self.model.noticing_draws(lambda: self.model.prior(x, step))
        if drew and not self._warned:
            self._warned = True
            warn(
                f"smoothing {DRAWS_INSIDE}, at step {step.t}. The smoothed estimates are noisier "
                "and biased; make that draw a part of the state, or use method='genealogy'."
            )
        return law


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
        run.layout.require_smoothable()
        self.model, self.data = run.model, run.series.data
        run.require_room(
            self.data.length,
            "the history that smoothing keeps",
            "Use fewer particles, or FixedLagSmoother or AdditiveSmoother, which keep none.",
        )
        self._run = run
        self._said = run.plan.memory.said if said is None else said
        start = run.position(run.state, seed)
        task = run.task(kept_history)
        backend, refusal = run.choice(task, run.plan.compile, self._said)
        self.state, self._record = run.advance(task, backend, run.series, start, None)
        self._explain(refusal)
        self.kept: Kept | None = None
        if "particles" not in self._record:
            self.kept = cast("Native", backend).kept()
        self.densities = Densities(self.model)
        self.alive = self.state.log_likelihood > NEG_INF
        self._witnesses: list[tuple[int, Witnesses]] = []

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
    def backwards(self, method: str) -> Iterator["Backwards | None"]:
        """The setting of a pass, and the kernel's form of it, or None if it is to be eager.

        It goes on with the run's stream, and raises for any NaN.
        """
        layout = self.model.layout
        task = self._run.task(None)._replace(particles=self.state.particles)
        with settings(layout.dtype, layout.device), using(stream_of(self.state), layout.device):
            start = partial(native_backwards, method, is_vouched=self.kept is not None)
            native, refusal = choose_pass(task, start)
            yield native
        for t, witnesses in reversed(self._witnesses):
            self.model.witnesses = {k: v.where(self.alive, 0.0) for k, v in witnesses.items()}
            self.model.check(t)
        self._explain(refusal)

    def ring(self, native: "Backwards") -> "Generations":
        """The history as the kernel reads it."""
        if self.kept is not None:
            return self.kept.generations
        ring = native.walk.ring(self._run.plan.size, self.data.length)
        ring.fill(1, *self._generations)
        return ring

    def transition(self, x: State, t: int) -> Law:
        """The law of step `t` given the states `x` of the step before."""
        if not self._witnesses or self._witnesses[-1][0] != t:
            self.model.witnesses = {}
            self._witnesses.append((t, self.model.witnesses))
        return self.densities.transition(x, self.data.step(t))

    def backward_weights(
        self, t: int, following: State, size: int
    ) -> Iterator[tuple[slice, Tensor]]:
        """log w_t[n] + log f(following[m] | x_t[n]), as `(N, m, *batch)`, in blocks of m."""
        log_weights = self.log_weights[t][:, None]
        law = self.transition(tree_map(lambda x: x[:, None], self.at(t)), t + 1)
        block = max(1, _BLOCK // (log_weights.numel() * self.model.layout.width))
        for start in range(0, size, block):
            cut = slice(start, min(start + block, size))
            table = log_weights + law.log_density(tree_map(lambda x, c=cut: x[None, c], following))
            yield cut, torch.broadcast_to(table, (-1, cut.stop - start, *table.shape[2:]))

    @cached_property
    def _generations(self) -> Generation:
        if self.kept is None:
            return self._record["particles"], self._record["log_weights"], self._record["ancestors"]
        return self.kept.generations.copies(range(1, self.data.length + 1))

    def _explain(self, refusal: Unsupported | None) -> None:
        if refusal is not None:
            say_why_eager(self._said, refusal)


def native_backwards(method: str, task: Task, is_vouched: bool = False) -> "Backwards":
    """For `choose_pass`. Numba is imported only if it is called."""
    from ..backends.cpu.backward_sampling import Backwards

    return Backwards(task, method, is_vouched)
