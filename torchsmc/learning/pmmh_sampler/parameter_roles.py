"""Finds which parameters are local to a series, which are global, and which are hyperparameters.

The shapes do not tell: `build` may mix the entries of a vector, or share a vector that happens to
be as long as there are series. So entries are changed under fixed random numbers, to see which
series' likelihoods change.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import nullcontext
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ...distributions.rough_samplers import NoRejectionSampling
from ...tensors.rng_streams import Stream, new_stream, use_stream
from ..problem import Problem

Role = Literal["local", "hyper", "global"]

_FEW_LOCAL = 4  # Up to this many local coordinates in all are best moved jointly with the rest.


class ParameterRoles(NamedTuple):
    """The names of the parameters, by role.

    Attributes:
        local_names: Entry s of these affects only the likelihood and the priors of series s.
        hyper_names: These affect priors, and no likelihood.
        global_names: The rest.
    """

    local_names: tuple[str, ...]
    hyper_names: tuple[str, ...]
    global_names: tuple[str, ...]

    @classmethod
    def of(cls, problem: Problem, points: Tensor) -> "ParameterRoles | None":
        """Find the roles by experiment at valid points. Return None if few parameters are local."""
        if not (candidates := _local_candidates(problem)):
            return None
        experiment = _RoleExperiment(problem, points)
        local = tuple(filter(experiment.is_local, candidates))
        return experiment.roles(local) if _num_coordinates(problem, local) > _FEW_LOCAL else None

    @classmethod
    def declared(
        cls, problem: Problem, points: Tensor, names: Collection[str]
    ) -> "ParameterRoles | None":
        """Return the roles with exactly these local parameters, or None if there are none.

        Raises:
            ValueError: If the experiment at these valid points does not show that each is local.
        """
        if not names:
            return None
        experiment = _RoleExperiment(problem, points)
        local = tuple(name for name in problem.space.priors if name in names)
        for name in local:
            if not experiment.is_local(name):
                raise ValueError(
                    f"local_params has {name!r}, but changing its entries for some series changes "
                    "the likelihood or the prior of others, so updating each series alone would "
                    "be inexact: build mixes the entries, or rejects values that the prior allows"
                )
        return experiment.roles(local)

    def indices(self, problem: Problem) -> dict[Role, Tensor]:
        """Return the coordinates that each role's update proposes, `(blocks, d)`.

        The hyperparameters move both alone and with the global parameters.
        """
        updated: dict[Role, tuple[str, ...]] = {
            "local": self.local_names,
            "hyper": self.hyper_names,
            "global": self.hyper_names + self.global_names,
        }
        num_series = problem.signature.batch.numel()
        return {
            role: _indices_of(problem, names, num_series if role == "local" else 1)
            for role, names in updated.items()
            if names
        }

    def to_dict(self) -> dict[Role, list[str]]:
        """Return the roles as they are stored in a bookmark."""
        return {
            "local": list(self.local_names),
            "hyper": list(self.hyper_names),
            "global": list(self.global_names),
        }

    @classmethod
    def from_dict(cls, saved: dict[Role, list[str]]) -> "ParameterRoles":
        """Invert `to_dict`."""
        return cls(tuple(saved["local"]), tuple(saved["hyper"]), tuple(saved["global"]))


def check_local_shapes(problem: Problem, names: Collection[str]) -> None:
    """Raise unless each of `names` is a parameter with an entry for each of several series."""
    priors, batch = problem.space.priors, problem.signature.batch
    if unknown := set(names) - set(priors):
        raise ValueError(
            f"local_params has {sorted(unknown)}, but the parameters are {sorted(priors)}"
        )
    for name in names:
        if batch.numel() < 2 or name not in _batched_like_series(problem):
            raise ValueError(
                f"local_params has {name!r}, which needs an entry for each of several series: its "
                f"prior has the batch shape {tuple(priors[name].batch_shape)}, and y {tuple(batch)}"
            )


def why_none_local(problem: Problem) -> str:
    """Return why `ParameterRoles.of` found no roles."""
    if problem.signature.batch.numel() < 2:
        return "there is one series"
    if candidates := _local_candidates(problem):
        return f"entries of {' or '.join(candidates)} affect other series than their own"
    return f"at most {_FEW_LOCAL} coordinates belong to a single series"


def coupled_parameters(problem: Problem, points: Tensor) -> list[str]:
    """Return the parameters that have an entry for each series, but are not local."""
    roles = ParameterRoles.of(problem, points)
    local = () if roles is None else roles.local_names
    return [name for name in _local_candidates(problem) if name not in local]


def log_prior_by_series(problem: Problem, points: Tensor) -> tuple[Tensor, Tensor]:
    """Split the log prior into a term for each series, `(count, series)`, and the rest."""
    names = _batched_like_series(problem)
    by_series = points.new_zeros(len(points), problem.signature.batch.numel())
    rest = points.new_zeros(len(points))
    for name, term in problem.space.log_prior_terms(points):
        if name in names:
            by_series = by_series + term.reshape(*by_series.shape, -1).sum(-1)
        else:
            rest = rest + term.reshape(len(rest), -1).sum(-1)
    by_series = by_series.where(by_series.isfinite(), -torch.inf)
    return by_series, rest.where(rest.isfinite(), -torch.inf)


def _batched_like_series(problem: Problem) -> tuple[str, ...]:
    """Return the parameters whose prior's batch shape starts with that of the series."""
    batch, priors = problem.signature.batch, problem.space.priors
    return tuple(name for name in priors if priors[name].batch_shape[: len(batch)] == batch)


def _local_candidates(problem: Problem) -> tuple[str, ...]:
    """Return the parameters that may be local, or none if they are too few to be worth testing."""
    names = _batched_like_series(problem)
    has_many_series = problem.signature.batch.numel() > 1
    return names if has_many_series and _num_coordinates(problem, names) > _FEW_LOCAL else ()


def _num_coordinates(problem: Problem, names: Sequence[str]) -> int:
    return sum(problem.space.packing.shapes[name].numel() for name in names)


def _indices_of(problem: Problem, names: Sequence[str], num_blocks: int) -> Tensor:
    """Return the named parameters' indices in the parameter vector, with a row for each block."""
    shapes = problem.space.packing.shapes
    sizes = [shape.numel() for shape in shapes.values()]
    parts = torch.arange(sum(sizes), device=problem.signature.device).split(sizes)
    by_name = dict(zip(shapes, parts, strict=True))
    return torch.cat([by_name[name].view(num_blocks, -1) for name in names], 1)


class _RoleExperiment:
    """Changes some coordinates of the points, and reruns the filter on the same random numbers."""

    def __init__(self, problem: Problem, points: Tensor) -> None:
        self.problem = problem
        self.points = points
        self.stream: Stream = new_stream(None, "split")
        self.estimates = self._estimate(points)
        self.series_log_prior, self.other_log_prior = log_prior_by_series(problem, points)

    def roles(self, local: tuple[str, ...]) -> ParameterRoles:
        """Return the roles of all the parameters, given which are local."""
        space = self.problem.space
        rest = [name for name in space.priors if name not in local]
        hyper = tuple(filter(self.affects_no_likelihood, rest)) if space.dependent else ()
        return ParameterRoles(local, hyper, tuple(name for name in rest if name not in hyper))

    def is_local(self, name: str) -> bool:
        """Return whether changing the entries of some series never affects another series."""
        indices = _indices_of(self.problem, [name], self.estimates.shape[1])
        for changed in _separating_masks(len(indices), indices.device):
            for points in self._with_changes(indices[changed]):
                series_log_prior, other_log_prior = log_prior_by_series(self.problem, points)
                same = self._estimate(points) == self.estimates
                same &= series_log_prior == self.series_log_prior
                if not (same[:, ~changed].all() and other_log_prior.equal(self.other_log_prior)):
                    return False
        # Where `build` rejects the points, the estimates are equal only because all are -inf.
        return bool(self.estimates.isfinite().any(1).all())

    def affects_no_likelihood(self, name: str) -> bool:
        """Return whether changing the parameter never changes a likelihood estimate."""
        indices = _indices_of(self.problem, [name], 1)
        changed = (points for _ in range(8) for points in self._with_changes(indices))
        return all(self._estimate(points).equal(self.estimates) for points in changed)

    def _with_changes(self, indices: Tensor) -> Iterator[Tensor]:
        """Yield the points with these coordinates from the prior, and then from another point."""
        sources = [self.problem.space.draw(len(self.points)), self.points.roll(1, 0)]
        for source in sources:
            points = self.points.clone()
            points[:, indices] = source[:, indices]
            yield points

    def _estimate(self, points: Tensor) -> Tensor:
        mode = nullcontext() if self.problem.example.compile else NoRejectionSampling()
        with use_stream(self.stream, points.device), mode:
            return self.problem.estimate_by_series(points)


def _separating_masks(count: int, device: torch.device) -> Iterator[Tensor]:
    """Yield masks such that, for any two series, some mask has the first and lacks the second."""
    for bit in range((count - 1).bit_length()):
        mask = (torch.arange(count, device=device) >> bit) % 2 == 1
        yield mask
        yield ~mask
