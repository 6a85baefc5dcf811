"""Filters that sample a path of each series with their estimate, for PMMH to condition on.

Both filters resample multinomially at every step. The conditional filter then has the distribution
that the unconditional one has in a stationary PMMH chain, so their estimates can appear in one
Metropolis-Hastings ratio.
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
from ...model.properties import Property, properties_of
from ...smoothing.history import BACKWARD_WEIGHTS, History
from ...smoothing.paths import draw_paths
from ...tensors.pytree import State, tree_map
from ...tensors.weights import NEG_INF, draw_indices
from ..gibbs_sampler.conditional_smc import ConditionalFilter
from ..gibbs_sampler.updates import TracedUpdates
from ..parameter_space import INVALID_PARAMETER_ERRORS
from ..problem import Problem

_STANDARD_FILTERS = (BootstrapFilter, GuidedFilter, AuxiliaryFilter, FullyAdaptedFilter)
"""The filters that are known to estimate the likelihood of the model itself, unaltered."""

_PATH_DENSITY = (
    *BACKWARD_WEIGHTS,
    Property.FULL_RANK,
    Property.INITIAL_DENSITY,
    Property.INITIAL_DRAWS_NOTHING,
    Property.LIKELIHOOD_DENSITY,
    Property.LIKELIHOOD_DRAWS_NOTHING,
    Property.PROPOSAL_DRAWS_NOTHING,
)
"""What it takes to update the parameters given a path."""


class PathFilters(NamedTuple):
    """A conditional and an unconditional filter, which run in the CPU kernel.

    A path is `(T, chains, *batch, *event)`.

    Attributes:
        gibbs: The conditional filter, the backward sampler and the joint density of a path.
        unconditional: The same filter with no reference path.
    """

    gibbs: TracedUpdates
    unconditional: PreparedLikelihood

    @classmethod
    def of(
        cls, problem: Problem, points: Tensor, path: State | None = None
    ) -> "PathFilters | None":
        """Trace the filters. Return None unless the model compiles and a path has a density."""
        signature = problem.signature
        if type(problem.example) not in _STANDARD_FILTERS or not problem.example.compile:
            return None
        if not properties_of(signature).holds(*_PATH_DENSITY):
            return None
        with suppress(
            *INVALID_PARAMETER_ERRORS
        ):  # The filter or the model may not allow conditioning.
            rows = problem.rows(len(points))
            run = Run.of(_UnconditionalFilter(problem.filter_at(points)), rows, strict=False)
            if path is None:
                paths = draw_paths(History(run, None, problem.warned), 1, "genealogy")
                path = tree_map(lambda x: x[:, 0], paths)
            examples = problem.parameters_at(points), problem.parameters_at(points + 1e-3)
            gibbs = TracedUpdates.of(problem, points, path)
            unconditional = PreparedLikelihood.of(
                run, lambda given: _UnconditionalFilter(problem.build_filter(given)), *examples
            )
            if gibbs and unconditional:
                backend = unconditional.backend.with_summary(history_in_kernel)
                return cls(gibbs, unconditional._replace(backend=backend))
        return None

    def run_unconditional(self, points: Tensor) -> tuple[Tensor, State]:
        """Return the estimated log-likelihood of each series, `(chains, series)`, and a path."""
        return self._run(self.unconditional, points)

    def run_conditional(self, points: Tensor, path: State) -> tuple[Tensor, State]:
        """Return the same as `run_unconditional`, with one particle fixed to `path`."""
        return self._run(self.gibbs.conditional.with_path(path), points)

    def _run(self, prepared: PreparedLikelihood, points: Tensor) -> tuple[Tensor, State]:
        problem, backward_sampler = self.gibbs.problem, self.gibbs.backward_sampler
        estimates = problem.run_prepared(prepared, points, None).log_likelihood
        has_weight = estimates > NEG_INF
        last = draw_indices(torch.where(has_weight, prepared.backend.latest()[1], 0.0), 1)
        backward_sampler.set_parameters(problem.parameters_at(points))
        paths, _ = backward_sampler.paths(
            prepared.backend.kernel_history().generations, last, 0, has_weight
        )
        return estimates.reshape(len(points), -1), tree_map(lambda x: x[:, 0], paths)


class _UnconditionalFilter(ConditionalFilter):
    """The conditional filter with no particle fixed."""

    def __init__(self, pf: ParticleFilter) -> None:
        super().__init__(pf, True, None)

    def propose(self, stage: Stage) -> tuple[State, Tensor]:
        return propose_guided(self.methods, stage)
