"""Runs PaRIS in the CPU kernel, a chunk of steps at a time (Olsson and Westerborn, 2017)."""

from operator import itemgetter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...compiler.trace.filter_steps import TRACED_PARTICLES
from ...core.accumulator import LikelihoodAccumulator
from ...core.backend import Backend, Task
from ...core.move import move_particles
from ...core.step import StepReport
from ...data.series import Observation, Series, Step
from ...tensors.moments import estimate_dtype, expectation
from ...tensors.particles import nan_where_weights_vanish
from ...tensors.pytree import State, leaves, tree_map
from ...tensors.rng_streams import preserve_rng_state
from ...tensors.weights import NEG_INF
from ..common.kernel_config import make_kernel_config
from ..common.step_inputs import require_exact_integers
from .backward_sampling import SmootherLauncher
from .kernel import smoother_state
from .kernel.paris import paris_entry
from .transition_density import AdditiveTerm, TransitionCompiler


class CpuParis:
    """Updates each particle's sum of an additive term, over a series that starts at step 0.

    Use it inside `model_context`, with the run's random stream.

    Args:
        task: Its series has at least two rows.
        additive: The term to sum.
    """

    def __init__(self, task: Task, additive: AdditiveTerm) -> None:
        signature = task.model.signature
        with preserve_rng_state(signature.device):
            shape = torch.Size([TRACED_PARTICLES, *signature.batch])
            x, _ = move_particles(task.config.recipe, task.model, None, *task.series[0], shape)
        require_exact_integers(leaves(x))
        self._term = additive.term
        compiler = TransitionCompiler(
            task._replace(particles=x),
            make_kernel_config(task.config, signature),
            additive=additive,
        )
        program, example = compiler.load()
        self._launcher = SmootherLauncher.of(compiler, program)
        self._moves = additive.draws - 1
        self._example = tree_map(itemgetter(0), example)  # `(*batch, ...)`
        self._ring = self._launcher.new_buffer(task.config.size, 0)
        self._width = sum(x.numel() for x in leaves(self._example)) // self._ring.batch_size
        self._sums = np.zeros((self._ring.batch_size, 2, self._width, self._ring.stride // 4))

    def wrap(self, backend: Backend) -> Backend:
        """Return a back end that reports the smoothed sum as `mean`.

        `backend` runs the filter, and its summary must be `history_only`.
        """
        return _ParisBackend(backend, self)

    def means(self, series: Series, rows: range, reports: StepReport) -> State:
        """Return the smoothed sum at each of the next steps, given the filter's reports."""
        history = {name: reports[name] for name in ("particles", "log_weights", "ancestors")}
        if rows.start:
            return self._extend(rows, **history)
        x, log_weights, _ = tree_map(itemgetter(0), history).values()
        first = self._start(x, log_weights, *series[0])
        if len(rows) == 1:
            return first
        later = self._extend(rows[1:], **tree_map(lambda leaf: leaf[1:], history))
        return tree_map(lambda *parts: torch.cat(parts), first, later)

    def _start(self, x: State, log_weights: Tensor, y: Observation, step: Step) -> State:
        """Set the sums to the term at step 0, and return their weighted mean."""
        sums = self._term(None, x, y.with_nans(), step)
        mean = expectation(lambda values: values, sums, log_weights.exp())
        size, batch_size = self._ring.size, self._ring.batch_size

        def flatten_term(like: Tensor, given: Tensor) -> Tensor:
            return given.expand(size, *like.shape).reshape(size, batch_size, -1).to(torch.float64)

        numbers = torch.cat(leaves(tree_map(flatten_term, self._example, sums)), -1)
        self._sums[:, 0, :, :size] = numbers.permute(1, 2, 0).numpy()
        self._ring.put(0, x, log_weights)
        mean = nan_where_weights_vanish(mean, log_weights.amax(0) > NEG_INF)
        return tree_map(itemgetter(None), mean)

    def _extend(
        self, rows: range, particles: State, log_weights: Tensor, ancestors: Tensor
    ) -> State:
        """Advance each particle's sum through the steps in `rows`. Return each step's mean."""
        if self._ring.depth <= len(rows):
            latest = self._ring.at(0)
            self._ring = self._launcher.new_buffer(self._ring.size, len(rows))
            self._ring.put(0, *latest)
        ring = self._ring
        ring.fill(1, particles, log_weights, ancestors)
        launch = self._launcher.prepare(
            ring, len(rows), self._width, 2 * (1 + self._moves) * ring.size
        )
        launch.threads["stride"][:, [smoother_state.OLD_SUMS, smoother_state.NEW_SUMS]] = (
            ring.stride
        )
        launch.threads["sums"] = self._sums.ctypes.data
        launch.threads["first_row"] = rows.start
        launch.threads["moves"] = self._moves
        totals = np.zeros((ring.batch_size, 1 + len(rows), self._width + 1))
        launch.run(paris_entry(), totals, self._sums)
        self._launcher.check(launch.records, rows.start, log_weights.amax(1) > NEG_INF)
        ring.rings[:, 0] = ring.rings[:, len(rows)]
        return self._unflatten_means(torch.from_numpy(totals[:, 1:]).transpose(0, 1), log_weights)

    def _unflatten_means(self, totals: Tensor, log_weights: Tensor) -> State:
        """Divide the kernel's totals by the total weight, and give them the term's structure."""
        sizes = [x.numel() // self._ring.batch_size for x in leaves(self._example)]
        parts = iter((totals[..., :-1] / totals[..., -1:]).split(sizes, -1))
        return tree_map(
            lambda like: next(parts).reshape(-1, *like.shape).to(estimate_dtype(like, log_weights)),
            self._example,
        )


class _ParisBackend(NamedTuple):
    """A `Backend` that passes each chunk of a filter's history through PaRIS."""

    filtering: Backend
    sums: CpuParis

    def load(self, particles: State | None, log_weights: Tensor | None) -> None:
        self.filtering.load(particles, log_weights)

    def take(
        self, series: Series, rows: range, accumulator: LikelihoodAccumulator
    ) -> tuple[range, StepReport]:
        rows, reports = self.filtering.take(series, rows, accumulator)
        return rows, {
            "mean": self.sums.means(series, rows, reports),
            "increment": reports["increment"],
        }

    def latest(self) -> tuple[State, Tensor]:
        return self.filtering.latest()
