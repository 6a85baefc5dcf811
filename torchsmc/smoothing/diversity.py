"""Checks that a smoother's result rests on enough distinct particles.

Particles are told apart by their indices and not their values, so a discrete state raises no
alarm. Nor does a step at which the filter is sure of the state, such as a known start.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..model.analysis.later_steps import why_ever_degenerate
from ..tensors.particles import gather_particles, identity_ancestors
from ..tensors.pytree import State, leaves, tree_map
from ..tensors.torch_compat import has_values
from ..tensors.warn import WarningLog, warn
from ..tensors.weights import NEG_INF, effective_sample_size
from .history import History

_FEW_PARTICLES = 5  # A smaller effective number understates a standard deviation by over 10%.
_POOR_SHARE = 0.1  # The share of the steps that may rest on few particles, as outliers do.
_POOR_STEPS = 3  # The number that may, however short the series.
_SURE_WEIGHT = 0.95  # The weight on one value at which a filter is sure of the state.
_PATHS_COMPARED = 32
_ENOUGH_DEPARTURES = 1.0  # For each particle, after which PaRIS has left the recorded lineages.


def check_paths(history: History, indices: Tensor, method: str) -> None:
    """Warn if the paths, whose particle indices are `(T, M, *batch)`, share too few particles."""
    some = indices[:, :_PATHS_COMPARED].movedim(1, -1).contiguous().sort().values
    multiplicities = torch.searchsorted(some, some, right=True) - torch.searchsorted(some, some)
    num_paths, num_particles = some.shape[-1], len(history.state.log_weights)
    sizes = num_paths**2 / multiplicities.sum(-1)
    _check_steps(history, sizes < _too_few(min(num_paths, num_particles)), method)


def check_marginals(history: History, log_weights: Tensor) -> None:
    """Warn if the smoothed log weights, `(T, N, *batch)`, rest on too few particles."""
    sizes = effective_sample_size(log_weights.transpose(0, 1))
    _check_steps(history, sizes < _too_few(log_weights.shape[1]), "backward")


class LagCheck(NamedTuple):
    """Follows a fixed-lag smoother's lineages through consecutive windows of `lag` steps.

    Attributes:
        origins: The index of each particle's ancestor at the start of the window, `(N, *batch)`.
        is_sure: Whether the filter was sure of the state then, of shape `batch`.
        age: The number of steps since then.
        num_steps: The number of steps in the windows that have ended.
        num_poor: How many of them were in a window with too few origins, of shape `batch`.
    """

    origins: Tensor
    is_sure: Tensor
    age: int = 0
    num_steps: int = 0
    num_poor: Tensor | int = 0

    @classmethod
    def start(cls, x: State, log_weights: Tensor) -> "LagCheck":
        """Open a window at this generation."""
        return cls(identity_ancestors(log_weights), _is_sure(x, log_weights))

    def advance(self, x: State, log_weights: Tensor, ancestors: Tensor, lag: int) -> "LagCheck":
        """Return the check one generation later."""
        later = self._replace(origins=self.origins.gather(0, ancestors), age=self.age + 1)
        if later.age < lag:
            return later
        return LagCheck.start(x, log_weights)._replace(
            num_steps=self.num_steps + lag, num_poor=later._count_poor(log_weights)
        )

    def report(self, log_weights: Tensor, warned: WarningLog) -> None:
        """Warn if too many steps were poor, counting the open window at these latest weights."""
        num_poor = self._count_poor(log_weights)
        if has_values(num_poor) and num_poor.max() > _allowed(self.num_steps + self.age):
            warned.warn_once(
                LagCheck,
                "the fixed-lag estimates rest on too few distinct particles, so they are noisy: "
                "resampling merges the lineages within the lag. Use a shorter lag or more "
                "particles.",
            )

    def _count_poor(self, log_weights: Tensor) -> Tensor:
        """Return `num_poor` as it would be if the window ended at these weights."""
        is_poor = _have_merged(self.origins, log_weights)
        return self.num_poor + self.age * (is_poor & ~self.is_sure)


class AncestryCheck(NamedTuple):
    """Follows the lineages of PaRIS, for as long as its backward draws fail to leave them.

    Attributes:
        origins: The index of each particle's ancestor at the start of the lineages, `(N, *batch)`.
        is_sure: Whether the filter was sure of the state then, of shape `batch`.
        departures: The share of the particles that left their lineage, summed over the steps since.
        ages: The number of those steps, of shape `batch`.
    """

    origins: Tensor
    is_sure: Tensor
    departures: Tensor
    ages: Tensor

    @classmethod
    def start(cls, x: State, log_weights: Tensor) -> "AncestryCheck":
        """Start the lineages at this generation."""
        zeros = torch.zeros_like(log_weights[0])
        return cls(identity_ancestors(log_weights), _is_sure(x, log_weights), zeros, zeros)

    def advance(self, x: State, log_weights: Tensor, chain: list[Tensor]) -> "AncestryCheck":
        """Return the check one generation later. `chain` starts with the recorded ancestors."""
        departures = self.departures + (chain[-1] != chain[0]).sum(0) / len(log_weights)
        later = self.origins.gather(0, chain[0]), self.is_sure, departures, self.ages + 1
        starts_anew = (departures >= _ENOUGH_DEPARTURES) | self.is_sure
        pairs = zip(self.start(x, log_weights), later, strict=True)
        return AncestryCheck(*(new.where(starts_anew, old) for new, old in pairs))

    def report(self, log_weights: Tensor, warned: WarningLog) -> None:
        """Warn if the lineages, at these latest weights, have merged."""
        is_poor = _have_merged(self.origins, log_weights) & (self.ages > _POOR_STEPS)
        if has_values(is_poor) and is_poor.any():
            warned.warn_once(
                AncestryCheck,
                "the early terms of the additive estimate rest on too few distinct particles, so "
                "they are noisy. A part of the state gets no noise, so a particle can step back "
                "only to its own ancestor, and resampling merges those lineages. Use more "
                "particles, or FixedLagSmoother.",
            )


def _have_merged(origins: Tensor, log_weights: Tensor) -> Tensor:
    """Return, for each batch element, whether the weight descends from too few origins."""
    weights = torch.zeros_like(log_weights).scatter_add(0, origins, log_weights.exp())
    return effective_sample_size(weights.log()) < _too_few(len(weights))


def _allowed(num_steps: int) -> float:
    """Return how many of `num_steps` steps may be poor without a warning."""
    return max(_POOR_SHARE * num_steps, _POOR_STEPS)


def _too_few(size: int) -> float:
    """Return the effective number of particles below which a sample of `size` has collapsed."""
    return min(_FEW_PARTICLES, size / 6)


def _check_steps(history: History, is_poor: Tensor, method: str) -> None:
    """Warn if a batch element has too many steps that are poor. The mask is `(T, *batch)`."""
    limit = _allowed(len(is_poor))
    is_poor = is_poor & history.has_weight
    is_poor = is_poor if history.idle is None else is_poor & ~history.idle
    if not has_values(is_poor) or is_poor.sum(0).max() <= limit:
        return
    by_particle = tree_map(lambda x: x.transpose(0, 1), history.particles)
    is_poor = is_poor & ~_is_sure(by_particle, history.log_weights.transpose(0, 1))
    if (num_poor := int(is_poor.sum(0).max())) > limit:
        warn(
            f"the smoothed paths rest on too few distinct particles at {num_poor} of "
            f"{len(is_poor)} steps, so there their mean is noisy and their spread is too small. "
            + _cause_and_cure(history, method)
        )


def _is_sure(x: State, log_weights: Tensor) -> Tensor:
    """Return, for each batch element, whether nearly all the weight is on one repeated value."""
    best = gather_particles(x, log_weights.argmax(0, keepdim=True))
    matches = leaves(tree_map(torch.eq, x, best))
    same = torch.stack([leaf.reshape(*log_weights.shape, -1).all(-1) for leaf in matches]).all(0)
    is_repeated = same.sum(0) >= _too_few(len(same))  # A collapse is not certainty.
    return is_repeated & (log_weights.where(same, NEG_INF).exp().sum(0) >= _SURE_WEIGHT)


def _cause_and_cure(history: History, method: str) -> str:
    independent_paths = "draw each path from its own filter, with a batch of copies of y"
    if reason := why_ever_degenerate(history.model, history.data, history.particles):
        return (
            f"A path can step back only to its own ancestor, because {reason}, and resampling "
            f"merges those lineages. Use more particles or FixedLagSmoother, or "
            f"{independent_paths}."
        )
    if method == "genealogy":
        return (
            "Resampling merges the lineages that method='genealogy' follows. Use more particles, "
            f"or method='backward' if transition has a density, or {independent_paths}."
        )
    other_method = "method='backward', " if method == "mcmc" else ""
    return (
        "Few particles have weight, or the noise of transition is small beside their spread. "
        f"Use {other_method}more particles or a better proposal."
    )
