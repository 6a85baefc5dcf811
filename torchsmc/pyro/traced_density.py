"""A Pyro program's joint density, evaluated from a trace instead of by calling the program.

The program is traced with its latent sites as inputs. Each `ParticleHMM` site becomes a
`PreparedRun`. Everything else, mostly the priors, becomes a `RecordedFunction`.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..compiler.errors import HOST_READ_MESSAGE, Unsupported, errors_as_unsupported
from ..core.backend import Parameters
from ..data.series import Data
from ..data.signature import ModelSignature
from ..distributions.families import unwrap_independent
from ..engine.prepared import PreparedRun
from ..engine.run import Run
from ..filters.base import ParticleFilter
from ..learning.parameter_space import INVALID_PARAMETER_ERRORS
from ..tensors.context import is_host, set_validation
from ..tensors.func_transforms import without_vmap_fallback
from ..tensors.pytree import State
from ..tensors.torch_compat import collect_distributions, validation_enabled
from ..tensors.warn import WarningLog
from .graph_replay import RecordedFunction
from .hmm import ParticleHMM, filter_arguments, has_prefix
from .program import PyroJointDensity
from .shapes import record_shapes, replay_shapes
from .sites import TraceSite, base_distribution, site_log_density

_PERTURBATION = 1e-3
_HOST_READ_ADVICE = (
    "it reads a latent value into Python (an `if`, .item(), NumPy, or validate_args=True); "
    "torch.where and tensor operations can be traced"
)


class _NonFilterTerms(NamedTuple):
    """Everything that a run of the program gives, except its filters' estimates.

    Attributes:
        values: The values of the latent sites.
        log_density: The log density of all other sites than the filters', with the log Jacobian.
        data: The observations and the inputs of each filter.
    """

    values: Parameters
    log_density: Tensor
    data: list[tuple[Tensor, State | None]]


class TracedDensity(NamedTuple):
    """A faster equivalent of `PyroJointDensity.log_density`."""

    recorded: RecordedFunction[_NonFilterTerms]
    likelihoods: list[PreparedRun]
    warned: WarningLog

    @classmethod
    def of(cls, density: PyroJointDensity, position: Tensor, qmc: bool) -> "TracedDensity | None":
        """Trace a density, or return None unless every filter runs in the CPU kernel.

        A filter that falls back to eager execution issues its own warning.

        Args:
            density: The density.
            position: A position at which the density is not zero.
            qmc: Whether the filters may use randomised quasi-Monte Carlo.

        Raises:
            Unsupported: If the program, or the way it builds a filter, cannot be traced.
        """
        with record_shapes() as signatures:
            sites = density.sites(density.values(position)[0])
        hmms = {name: hmm for name, site in sites.items() if (hmm := _hmm_of(site)) is not None}
        is_compiled = hmms and all(hmm.pf.compile for hmm in hmms.values())
        if not (is_compiled and is_host(position.device)):
            return None
        for name in hmms:
            _require_plain_site(name, sites[name])
        recorded = _record_program(density, signatures, position)
        here, near = recorded(position), recorded(position + _PERTURBATION)
        likelihoods = []
        for (name, hmm), (y, inputs) in zip(hmms.items(), here.data, strict=True):
            run = Run.of(hmm.pf, Data.read(y, inputs), strict=False)
            build = partial(_filter_of, density, signatures, name)
            likelihoods.append(
                PreparedRun(run, build, here.values, near.values, qmc=qmc, check=None)
            )
        for likelihood in likelihoods:
            if not likelihood.in_kernel:
                if likelihood.programs.refusal is not None:
                    raise likelihood.programs.refusal
                return None
        return cls(recorded, likelihoods, WarningLog())

    def log_densities(self, positions: Tensor) -> list[float]:
        """Estimate the log density at each of `positions`, `(count, d)`; -inf at an invalid one."""
        return [self._add_likelihoods(*rest) for rest in self._priors_at_each(positions)]

    def _priors_at_each(self, positions: Tensor) -> list[tuple[Parameters, float]]:
        """Return `_priors_at` for each position, in one `vmap` call if that works.

        It does not if an operation has no batching rule, or raises.
        """
        if len(positions) > 1:
            with suppress(RuntimeError, *INVALID_PARAMETER_ERRORS), without_vmap_fallback():
                values, totals = torch.vmap(lambda x: self.recorded(x)[:2])(positions)
                return [
                    ({name: x[index] for name, x in values.items()}, total)
                    for index, total in enumerate(totals.tolist())
                ]
        return [*map(self._priors_at, positions)]

    def _priors_at(self, position: Tensor) -> tuple[Parameters, float]:
        """Return the latent values at a position, and the log density without the filters."""
        try:
            rest = self.recorded(position)
        except INVALID_PARAMETER_ERRORS:
            return {}, -math.inf
        return rest.values, float(rest.log_density)

    def _add_likelihoods(self, values: Parameters, total: float) -> float:
        """Add the filters' estimates to `total`. No filter is run once the total is not finite."""
        for likelihood in self.likelihoods:
            if math.isfinite(total):
                total += float(likelihood.filter(values, self.warned).log_likelihood.sum())
        return total if math.isfinite(total) else -math.inf


def _record_program(
    density: PyroJointDensity, signatures: list[ModelSignature], position: Tensor
) -> RecordedFunction[_NonFilterTerms]:
    """Record `_non_filter_terms`, and check the recording against a call at a nearby position."""
    rest = partial(_non_filter_terms, density, signatures, validation_enabled())
    try:
        with errors_as_unsupported():
            recorded = RecordedFunction(rest, position)
            found, expected = recorded(position + _PERTURBATION), rest(position + _PERTURBATION)
    except Unsupported as reason:
        if str(reason) == HOST_READ_MESSAGE:
            raise Unsupported(_HOST_READ_ADVICE) from reason
        raise
    if not recorded.is_fixed(lambda rest: rest.data):
        raise Unsupported("the data or the inputs of a ParticleHMM depend on a latent site")
    if not torch.allclose(found.log_density, expected.log_density, rtol=1e-6, equal_nan=True):
        raise Unsupported("it changes from call to call")
    return recorded


def _non_filter_terms(
    density: PyroJointDensity, signatures: list[ModelSignature], validates: bool, position: Tensor
) -> _NonFilterTerms:
    """Run the program at `position` without running its filters.

    Validation would read tensors on the host, which cannot be traced. So if `validates`, an invalid
    distribution makes the density zero instead of raising.
    """
    values, total = density.values(position)
    with replay_shapes(signatures), set_validation(False):
        with collect_distributions() as built:
            sites = density.sites(values)
        for valid in _constraint_checks(built if validates else ()):
            total = total.where(valid, -math.inf)
        data = []
        for site in sites.values():
            if (hmm := _hmm_of(site)) is None:
                total = total + site_log_density(site).sum()
            else:
                data.append(filter_arguments(hmm, site["value"]))
    return _NonFilterTerms(values, total, data)


def _constraint_checks(distributions: Iterable[Distribution]) -> Iterator[Tensor]:
    """Yield the result of each check that these distributions would make when validating."""
    for distribution in list(distributions):
        for name, constraint in distribution.arg_constraints.items():
            if name in vars(distribution) and not constraints.is_dependent(constraint):
                yield constraint.check(vars(distribution)[name]).all()


def _filter_of(
    density: PyroJointDensity, signatures: list[ModelSignature], name: str, values: Parameters
) -> ParticleFilter:
    """Run the program with these latent values, and return the filter of the site `name`."""
    with replay_shapes(signatures):
        hmm = _hmm_of(density.sites(values)[name])
    assert hmm is not None
    return hmm.pf


def _hmm_of(site: TraceSite) -> ParticleHMM | None:
    distribution = base_distribution(site["fn"])
    return distribution if isinstance(distribution, ParticleHMM) else None


def _require_plain_site(name: str, site: TraceSite) -> None:
    """Raise `Unsupported` unless the site's log density is the sum of its filter's estimates."""
    distribution = unwrap_independent(site["fn"])
    is_scaled = isinstance(site["scale"], Tensor) or site["scale"] != 1
    is_masked = site["mask"] is not None
    if type(distribution) is not ParticleHMM or has_prefix(distribution) or is_scaled or is_masked:
        raise Unsupported(f"the site {name!r} is masked, scaled, transformed or has a prefix")
