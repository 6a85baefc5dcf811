"""A filter's whole run, kept for a pass backwards."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from ..binding.bound import BoundModel, Law, Witnesses
from ..data.series import Step
from ..engine.record import history_only
from ..engine.run import Run
from ..results.state import stream_of
from ..tensors.checks import warn
from ..tensors.context import settings
from ..tensors.streams import using
from ..tensors.tree import State, tree_map
from ..tensors.weights import NEG_INF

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
    """Runs a filter, and keeps the particles, weights and ancestors of every step."""

    def __init__(self, run: Run, seed: int | None) -> None:
        run.layout.require_smoothable()
        self.model, self.data = run.model, run.series.data
        run.require_room(
            self.data.length,
            "the history that smoothing keeps",
            "Use fewer particles, or FixedLagSmoother or AdditiveSmoother, which keep none.",
        )
        self.state, record = run.finish(seed, history_only, compile=run.plan.compile)
        self.log_weights, self.ancestors = record["log_weights"], record["ancestors"]
        self.particles = record["particles"]
        self.densities = Densities(self.model)
        self.alive = self.state.log_likelihood > NEG_INF
        self._witnesses: list[tuple[int, Witnesses]] = []

    def at(self, t: int) -> State:
        """The particles of step `t`."""
        return tree_map(lambda x: x[t], self.particles)

    @contextmanager
    def backwards(self) -> Iterator[None]:
        """The setting of the pass. It goes on with the run's stream, and raises for any NaN."""
        layout = self.model.layout
        with settings(layout.dtype, layout.device), using(stream_of(self.state), layout.device):
            yield
        for t, witnesses in reversed(self._witnesses):
            self.model.witnesses = {k: v.where(self.alive, 0.0) for k, v in witnesses.items()}
            self.model.check(t)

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
