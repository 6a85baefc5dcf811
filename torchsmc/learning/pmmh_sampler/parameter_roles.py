"""Finds which parameters are local to a series, which are global, and which are hyperparameters.

The shapes do not tell: a model may mix the entries of a vector, or share a vector that happens to
be as long as there are series. So entries are changed under fixed random numbers, to see which
series' likelihoods change.
"""

from collections.abc import Collection, Iterator
from contextlib import nullcontext
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ...distributions.rough_samplers import NoRejectionSampling
from ...tensors.rng_streams import new_stream, use_stream
from .target import Target

Role = Literal["local", "hyper", "global"]

_FEW_LOCAL = 4  # Up to this many local coordinates in all are best moved jointly with the rest.
_NUM_CHANGES = 8  # Of each kind, that a hyperparameter must pass.
_JITTER = 0.1

COUPLING = "the model mixes the entries, or rejects values that the prior allows"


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

    def indices(self, target: Target) -> dict[Role, Tensor]:
        """Return the coordinates that each role's update proposes, `(blocks, d)`.

        The hyperparameters move both alone and with the global parameters.
        """
        by_series = target.series_coordinates()
        local = torch.cat([by_series[name] for name in self.local_names], 1)
        coordinates = target.packing.coordinates(local.device)
        indices: dict[Role, Tensor] = {"local": local}
        updated: dict[Role, tuple[str, ...]] = {
            "hyper": self.hyper_names,
            "global": self.hyper_names + self.global_names,
        }
        for role, names in updated.items():
            if names:
                indices[role] = torch.cat([coordinates[name].view(1, -1) for name in names], 1)
        return indices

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


def find_roles(
    target: Target, points: Tensor, prior_draws: Tensor, declared: Collection[str] | None = None
) -> ParameterRoles | str:
    """Return the roles, by experiment at valid points, or the reason to move all jointly.

    Raises:
        ValueError: If a parameter is `declared` to be local, and is not shown to be.
    """
    candidates = _candidates(target)
    if declared is not None:
        _check_declared(declared, target.packing.shapes, candidates)
        candidates = {name: x for name, x in candidates.items() if name in declared}
        if not candidates:
            return "local_params is empty"
    elif not candidates:
        return "no parameter has an entry for each of several series"
    elif sum(x.numel() for x in candidates.values()) <= _FEW_LOCAL:
        return f"at most {_FEW_LOCAL} coordinates belong to a single series"

    experiment = RoleExperiment(target, points, prior_draws)
    local = tuple(filter(experiment.is_local, candidates))
    coupled = " and ".join(repr(name) for name in candidates if name not in local)
    if declared and coupled:
        raise ValueError(
            f"local_params has {coupled}, but changing the entries of some series changes the "
            "likelihood or the prior of others, so updating each series alone would be inexact: "
            + COUPLING
        )
    if not declared and sum(candidates[name].numel() for name in local) <= _FEW_LOCAL:
        return f"entries of {coupled} affect other series than their own"
    rest = [name for name in target.packing.shapes if name not in local]
    is_hierarchy = any(map(experiment.affects_series_priors, rest))
    hyper = tuple(filter(experiment.affects_no_likelihood, rest)) if is_hierarchy else ()
    return ParameterRoles(local, hyper, tuple(name for name in rest if name not in hyper))


def coupled_parameters(target: Target, points: Tensor, prior_draws: Tensor) -> list[str]:
    """Return the parameters that have an entry for each series, but are not local."""
    if not (candidates := _candidates(target)):
        return []
    experiment = RoleExperiment(target, points, prior_draws)
    return [name for name in candidates if not experiment.is_local(name)]


def _candidates(target: Target) -> dict[str, Tensor]:
    """Return the coordinates of the parameters that have an entry for each of several series."""
    return {name: x for name, x in target.series_coordinates().items() if len(x) > 1}


def _check_declared(
    declared: Collection[str], names: Collection[str], candidates: Collection[str]
) -> None:
    """Raise unless each declared name is a parameter with an entry for each of several series."""
    if unknown := set(declared) - set(names):
        raise ValueError(
            f"local_params has {sorted(unknown)}, but the parameters are {sorted(names)}"
        )
    if misshapen := set(declared) - set(candidates):
        raise ValueError(
            f"local_params has {sorted(misshapen)}, but a local parameter needs an entry for each "
            "of several series: its prior must have the batch shape of the filter's likelihood"
        )


class RoleExperiment:
    """Changes some coordinates of valid points, and reruns the filter on the same random numbers.

    Args:
        target: The posterior.
        points: The points, `(count, d)`.
        prior_draws: Draws from the prior, from which new values are taken.
    """

    def __init__(self, target: Target, points: Tensor, prior_draws: Tensor) -> None:
        self._target = target
        self._points = points
        self._prior_draws = prior_draws
        self._coordinates = target.packing.coordinates(points.device)
        self._stream = new_stream(None, "split")
        self._estimates = self._estimate(points)
        self._log_prior = target.log_prior(points)

    def refuted(self, roles: ParameterRoles) -> list[str]:
        """Return the local parameters and the hyperparameters that affect more than they may."""
        return [
            *(name for name in roles.local_names if not self.is_local(name)),
            *(name for name in roles.hyper_names if not self.affects_no_likelihood(name)),
        ]

    def is_local(self, name: str) -> bool:
        """Return whether changing the entries of some series never affects anything else.

        The prior's random numbers are not held fixed, so a prior that is noisy fails too.
        """
        indices = self._target.series_coordinates()[name]
        for changed in _separating_masks(len(indices), indices.device):
            may_differ = torch.cat([changed, changed.new_zeros(1)])
            for points in self._with_changes(indices[changed]):
                same_estimates = (self._estimate(points) == self._estimates) | changed
                same_prior = (self._target.log_prior(points) == self._log_prior) | may_differ
                if not (same_estimates.all() and same_prior.all()):
                    return False
        # Where the model rejects the points, the estimates are equal only because all are -inf.
        return bool(self._estimates.isfinite().any(1).all())

    def affects_no_likelihood(self, name: str) -> bool:
        """Return whether changing the parameter never changes a likelihood estimate."""
        changes = (self._with_changes(self._coordinates[name]) for _ in range(_NUM_CHANGES))
        return all(self._estimate(x).equal(self._estimates) for pair in changes for x in pair)

    def affects_series_priors(self, name: str) -> bool:
        """Return whether changing the parameter changes the prior of some series."""
        log_priors = map(self._target.log_prior, self._with_changes(self._coordinates[name]))
        return any(not x[:, :-1].equal(self._log_prior[:, :-1]) for x in log_priors)

    def _with_changes(self, indices: Tensor) -> Iterator[Tensor]:
        """Yield the points with these coordinates from the prior, and then near another point's."""
        rows = torch.randint(len(self._prior_draws), self._points.shape[:1], device=indices.device)
        nearby = self._points.roll(1, 0) + _JITTER * torch.randn_like(self._points)
        for source in (self._prior_draws[rows], nearby):
            points = self._points.clone()
            points[:, indices] = source[:, indices]
            yield points

    def _estimate(self, points: Tensor) -> Tensor:
        mode = nullcontext() if self._target.is_compiled else NoRejectionSampling()
        with use_stream(self._stream, points.device), mode:
            return self._target.evaluate(points)[0]


def _separating_masks(count: int, device: torch.device) -> Iterator[Tensor]:
    """Yield masks such that, for any two series, some mask has the first and lacks the second."""
    for bit in range((count - 1).bit_length()):
        mask = (torch.arange(count, device=device) >> bit) % 2 == 1
        yield mask
        yield ~mask
