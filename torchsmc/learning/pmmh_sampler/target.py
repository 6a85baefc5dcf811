"""The posterior as PMMH sees it, whether it comes from priors and `build` or a Pyro program."""

from typing import Protocol

from torch import Tensor

from ...engine.explanation import Decision
from ...tensors.pytree import State
from ..parameter_space import Packing
from ..problem import Problem
from .path_update import PathFilters, why_no_paths

_MAX_BYTES = 2**26  # For the particles of the points that share one filter.


class Target(Protocol):
    """A posterior over unconstrained points, `(count, d)`, whose likelihood is estimated.

    A log prior is `(count, series + 1)`: the terms of each series, then all the other terms.

    Attributes:
        packing: The names and the shapes of the parameters in a point.
        is_compiled: Whether the filters were asked to compile.
        num_particles: The size of the filter, for advice.
        max_count: How many points may be evaluated at once.
    """

    packing: Packing
    is_compiled: bool
    num_particles: int
    max_count: int

    def series_coordinates(self) -> dict[str, Tensor]:
        """Return the coordinates, `(series, k)`, of each parameter with entries for each series."""

    def log_prior(self, points: Tensor) -> Tensor:
        """Return the log prior. No filter is run."""

    def evaluate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log-likelihood estimates, `(count, series)`, and the log prior."""

    def path_filters(self, points: Tensor, path: State | None = None) -> PathFilters | str:
        """Return filters that also sample paths, or the reason why there are none."""

    def record(self, decision: Decision) -> None:
        """Keep a decision of the sampler, for `explain`."""


class ProblemTarget:
    """The `Target` of priors and `build`. One batched filter evaluates all the points."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.packing = problem.space.packing
        self.is_compiled = bool(problem.example.compile)
        self.num_particles = problem.example.num_particles
        self.max_count = _MAX_BYTES // max(problem.bytes_for(1), 1)

    def series_coordinates(self) -> dict[str, Tensor]:
        batch = self.problem.signature.batch
        coordinates = self.packing.coordinates(self.problem.signature.device)
        names = self.problem.space.batched_like(batch)
        return {name: coordinates[name].view(batch.numel(), -1) for name in names}

    def log_prior(self, points: Tensor) -> Tensor:
        return self.problem.log_prior_by_series(points)

    def evaluate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.problem.estimate_by_series(points), self.log_prior(points)

    def path_filters(self, points: Tensor, path: State | None = None) -> PathFilters | str:
        filters = PathFilters.of(self.problem, points, path)
        refusal = "the CPU kernel cannot run the conditional filter"
        return filters or why_no_paths(self.problem) or refusal

    def record(self, decision: Decision) -> None:
        self.problem.record(decision)
