"""PaRIS in the kernel, a stretch of steps at a time."""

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
from ...tensors.pytree import State, leaves, nan_where_weights_vanish, tree_map
from ...tensors.rng_streams import preserve_rng_state
from ...tensors.weights import NEG_INF
from .backward_sampling import Walk
from .kernel import smoother_state
from .kernel.paris import additive_entry
from .kernel_config import form_of
from .step_inputs import require_exact
from .transition_density import AdditiveTerm, Pairs


class CpuParis:
    """Carries each particle's sum of a term through a series that starts at step 0.

    Use it under the model's `settings` and the run's stream.

    Args:
        task: Its series has at least two rows.
        additive: What is summed.
    """

    def __init__(self, task: Task, additive: AdditiveTerm) -> None:
        signature = task.model.signature
        with preserve_rng_state(signature.device):
            few = torch.Size([TRACED_PARTICLES, *signature.batch])
            x, _ = move_particles(task.config.recipe, task.model, None, *task.series[0], few)
        require_exact(leaves(x))
        self._term = additive.term
        pairs = Pairs(
            task._replace(particles=x), form_of(task.config, signature), additive=additive
        )
        program, example = pairs.loaded()
        self._walk = Walk.of(pairs, program)
        self._moves = additive.draws - 1
        self._example = tree_map(itemgetter(0), example)  # `(*batch, ...)`
        self._ring = self._walk.ring(task.config.size, 0)
        self._width = sum(x.numel() for x in leaves(self._example)) // self._ring.members
        self._carried = np.zeros((self._ring.members, 2, self._width, self._ring.stride // 4))

    def wrap(self, backend: Backend) -> Backend:
        """A back end that reports the `mean` sum, from one whose summary is `history_only`."""
        return _Summing(backend, self)

    def means(self, series: Series, rows: range, reports: StepReport) -> State:
        """Take the next rows, given their reports, and return the mean sum at each."""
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
        sums = self._term(None, x, y.with_nans(), step)
        mean = expectation(lambda values: values, sums, log_weights.exp())
        size, members = self._ring.size, self._ring.members

        def by_number(like: Tensor, given: Tensor) -> Tensor:
            return given.expand(size, *like.shape).reshape(size, members, -1).to(torch.float64)

        numbers = torch.cat(leaves(tree_map(by_number, self._example, sums)), -1)
        self._carried[:, 0, :, :size] = numbers.permute(1, 2, 0).numpy()
        self._ring.put(0, x, log_weights)
        return tree_map(
            itemgetter(None), nan_where_weights_vanish(mean, log_weights.amax(0) > NEG_INF)
        )

    def _extend(
        self, rows: range, particles: State, log_weights: Tensor, ancestors: Tensor
    ) -> State:
        if self._ring.depth <= len(rows):
            latest = self._ring.at(0)
            self._ring = self._walk.ring(self._ring.size, len(rows))
            self._ring.put(0, *latest)
        ring = self._ring
        ring.fill(1, particles, log_weights, ancestors)
        team = self._walk.team(ring, len(rows), self._width, 2 * (1 + self._moves) * ring.size)
        team.walkers["stride"][:, [smoother_state.OLD_SUMS, smoother_state.NEW_SUMS]] = ring.stride
        team.walkers["carried"] = self._carried.ctypes.data
        team.walkers["first_row"] = rows.start
        team.walkers["moves"] = self._moves
        totals = np.zeros((ring.members, 1 + len(rows), self._width + 1))
        team.enter(additive_entry(), totals, self._carried)
        self._walk.check(team.records, rows.start, log_weights.amax(1) > NEG_INF)
        ring.rings[:, 0] = ring.rings[:, len(rows)]
        return self._as_terms(torch.from_numpy(totals[:, 1:]).transpose(0, 1), log_weights)

    def _as_terms(self, totals: Tensor, log_weights: Tensor) -> State:
        sizes = [x.numel() // self._ring.members for x in leaves(self._example)]
        parts = iter((totals[..., :-1] / totals[..., -1:]).split(sizes, -1))
        return tree_map(
            lambda like: next(parts).reshape(-1, *like.shape).to(estimate_dtype(like, log_weights)),
            self._example,
        )


class _Summing(NamedTuple):
    filtering: Backend
    sums: CpuParis

    def load(self, particles: State, log_weights: Tensor | None) -> None:
        self.filtering.load(particles, log_weights)

    def take(
        self, series: Series, rows: range, accumulator: LikelihoodAccumulator
    ) -> tuple[range, StepReport]:
        rows, reports = self.filtering.take(series, rows, accumulator)
        return rows, {"mean": self.sums.means(series, rows, reports)}

    def latest(self) -> tuple[State, Tensor]:
        return self.filtering.latest()
