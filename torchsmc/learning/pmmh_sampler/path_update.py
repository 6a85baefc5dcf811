"""Filters that give a path of each series beside its estimate, so that PMMH can condition on it.

Both resample multinomially at every step. The conditional filter then has the law that the free one
has in a chain of PMMH, and the estimates of the two can meet in one test.
"""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ...backends.cpu.history import history_in_kernel
from ...core.stage import Stage
from ...engine.prepared import PreparedLikelihood
from ...engine.run import Run
from ...filters.auxiliary import AuxiliaryFilter
from ...filters.base import ParticleFilter
from ...filters.bootstrap import BootstrapFilter
from ...filters.fully_adapted import FullyAdaptedFilter
from ...filters.guided import GuidedFilter, propose_guided
from ...smoothing.history import History
from ...smoothing.paths import draw_paths, require_density
from ...tensors.pytree import State, tree_map
from ...tensors.weights import NEG_INF, draw_indices
from ..gibbs_sampler.conditional_smc import Conditional
from ..gibbs_sampler.updates import Traced
from ..parameter_space import INVALID
from ..problem import Problem

_PLAIN = (BootstrapFilter, GuidedFilter, AuxiliaryFilter, FullyAdaptedFilter)
"""The filters that are known to estimate the likelihood of the model as it is written."""


class Tracks(NamedTuple):
    """They run in the kernel. A path is `(T, chains, *batch, *event)`."""

    halves: Traced
    unheld: PreparedLikelihood

    @classmethod
    def of(cls, problem: Problem, points: Tensor, path: State = None) -> "Tracks | None":
        """None unless the model compiles, and a path has a density from its first state on."""
        signature = problem.signature
        is_plain = type(problem.example) in _PLAIN and not (
            signature.simulators or signature.random
        )
        if not (is_plain and problem.example.compile):
            return None
        with suppress(*INVALID):  # As the filter or the model cannot be conditioned.
            require_density(signature, "paths")
            rows = problem.rows(len(points))
            run = Run.of(_Unheld(problem.filter_at(points)), rows, strict=False)
            if path is None:
                paths = draw_paths(History(run, None, problem.said), 1, "genealogy")
                path = tree_map(lambda x: x[:, 0], paths)
            examples = problem.parameters_at(points), problem.parameters_at(points + 1e-3)
            halves = Traced.of(problem, points, path)
            unheld = PreparedLikelihood.of(
                run, lambda given: _Unheld(problem.built(given)), *examples
            )
            if halves and unheld:
                return cls(
                    halves, unheld._replace(backend=unheld.backend.with_summary(history_in_kernel))
                )
        return None

    def free(self, points: Tensor) -> tuple[Tensor, State]:
        """The log-likelihood of each series, `(chains, series)`, and a path."""
        return self._filtered(self.unheld, points)

    def held(self, points: Tensor, path: State) -> tuple[Tensor, State]:
        """The same from a filter in which one particle keeps to `path`."""
        return self._filtered(self.halves.conditional.along(path), points)

    def _filtered(self, sweep: PreparedLikelihood, points: Tensor) -> tuple[Tensor, State]:
        problem, backwards = self.halves.problem, self.halves.backwards
        estimates = problem.swept(sweep, points, None).log_likelihood
        alive = estimates > NEG_INF
        last = draw_indices(torch.where(alive, sweep.backend.latest()[1], 0.0), 1)
        backwards.set_parameters(problem.parameters_at(points))
        paths, _ = backwards.paths(sweep.backend.kernel_history().generations, last, 0, alive)
        return estimates.reshape(len(points), -1), tree_map(lambda x: x[:, 0], paths)


class _Unheld(Conditional):
    """The conditional filter with no particle held."""

    def __init__(self, pf: ParticleFilter) -> None:
        super().__init__(pf, True, None)

    def propose(self, stage: Stage) -> tuple[State, Tensor]:
        return propose_guided(self.methods, stage)
