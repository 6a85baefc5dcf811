"""Filters that sample a path of each series with their estimate, for PMMH to condition on.

Both filters resample multinomially at every step. The conditional filter then has the distribution
that the unconditional one has in a stationary PMMH chain, so their estimates can appear in one
Metropolis-Hastings ratio.
"""

from typing import NamedTuple

from torch import Tensor

from ...core.stage import Stage
from ...engine.prepared import PreparedRun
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
from ..gibbs_sampler.conditional_smc import ConditionalFilter, why_not_conditionable
from ..gibbs_sampler.updates import TracedUpdates, inputs_with_path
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
    unconditional: PreparedRun

    @classmethod
    def of(
        cls, problem: Problem, points: Tensor, path: State | None = None
    ) -> "PathFilters | None":
        """Trace the filters. Return None unless the model compiles and a path has a density."""
        if why_no_paths(problem) is not None:
            return None
        with problem.rejections.caught():  # The model analysis draws other states.
            rows = problem.rows(len(points))
            run = Run.of(_UnconditionalFilter(problem.filter_at(points)), rows, strict=False)
            if path is None:
                paths = draw_paths(History(run, None, problem.warned), 1, "genealogy")
                path = tree_map(lambda x: x[:, 0], paths)
            gibbs = TracedUpdates.of(problem, points, path, strict=False)
            unconditional = PreparedRun(
                run,
                lambda given: _UnconditionalFilter(problem.build_filter(given)),
                *problem.examples_at(points),
                history=True,
                check=None,
            )
            example = tree_map(lambda x: x[:1], path)
            if gibbs and unconditional.in_kernel and unconditional.prepare_paths(example):
                return cls(gibbs, unconditional)
        return None

    def run_unconditional(self, points: Tensor) -> tuple[Tensor, State]:
        """Return the estimated log-likelihood of each series, `(chains, series)`, and a path."""
        return self._run(self.unconditional, points, None)

    def run_conditional(self, points: Tensor, path: State) -> tuple[Tensor, State]:
        """Return the same as `run_unconditional`, with one particle fixed to `path`."""
        return self._run(self.gibbs.conditional, points, inputs_with_path(self.gibbs.series, path))

    def _run(
        self, prepared: PreparedRun, points: Tensor, inputs: State | None
    ) -> tuple[Tensor, State]:
        estimate = self.gibbs.problem.estimate(prepared, points, inputs=inputs)
        return estimate.log_likelihood.reshape(len(points), -1), prepared.draw_path(estimate)


def why_no_paths(problem: Problem) -> str | None:
    """Return why the filter or the model rules out `PathFilters`, or None if neither does."""
    if type(problem.example) not in _STANDARD_FILTERS:
        return f"a {type(problem.example).__name__} has no conditional form"
    if not problem.example.compile:
        return "the filter is not compiled"
    properties = properties_of(problem.signature)
    lacking = next((x for x in _PATH_DENSITY if not properties.holds(x)), None)
    if lacking is not None:
        return f"they need {lacking.value}, but {properties.reason(lacking)}"
    return why_not_conditionable(problem.example)


class _UnconditionalFilter(ConditionalFilter):
    """The conditional filter with no particle fixed."""

    def __init__(self, pf: ParticleFilter) -> None:
        super().__init__(pf, True, None)

    def propose(self, stage: Stage) -> tuple[State, Tensor]:
        return propose_guided(self.methods, stage)
