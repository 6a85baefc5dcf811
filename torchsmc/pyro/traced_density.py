"""A Pyro program's joint density, evaluated from a trace instead of by calling the program.

The program is traced with its latent sites as inputs. Each `ParticleHMM` site becomes a
`PreparedRun`. Everything else, mostly the priors, becomes a `RecordedFunction`.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..compiler.errors import HOST_READ_MESSAGE, Unsupported, errors_as_unsupported
from ..compiler.trace.replay import RecordedFunction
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
from .hmm import ParticleHMM, filter_arguments, has_prefix, with_times
from .program import PyroJointDensity, hmm_of
from .shapes import record_shapes, replay_shapes
from .sites import TraceSite

_PERTURBATION = 1e-3
_HOST_READ_ADVICE = (
    "it reads a latent value into Python (an `if`, .item(), NumPy, or validate_args=True); "
    "torch.where and tensor operations can be traced"
)


class _NonFilterTerms(NamedTuple):
    """Everything that a run of the program gives, except its filters' estimates.

    Attributes:
        values: The values of the latent sites.
        log_prior: As `PyroJointDensity.log_prior` returns it.
        data: The observations and the inputs of each filter.
    """

    values: Parameters
    log_prior: Tensor
    data: list[tuple[Tensor, State | None]]


class TracedDensity(NamedTuple):
    """A faster equivalent of calling the program at each position."""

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
            sites = density.sites(density.values(position))
        hmms = {name: hmm for name, site in sites.items() if (hmm := hmm_of(site)) is not None}
        is_compiled = hmms and all(hmm.pf.compile for hmm in hmms.values())
        if not (is_compiled and is_host(position.device)):
            return None
        for name in hmms:
            _require_plain_site(name, sites[name])
        recorded = _record_program(density, signatures, position)
        here, near = recorded(position), recorded(position + _PERTURBATION)
        likelihoods = []
        for (name, hmm), (y, _) in zip(hmms.items(), here.data, strict=True):
            run = Run.of(hmm.pf, Data.read(*with_times(hmm, y)), strict=False)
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

    def log_priors(self, positions: Tensor, size: int) -> list[tuple[Parameters, Tensor]]:
        """Return the latent values and the log prior, of that `size`, at each of `positions`.

        One `vmap` call does it, unless an operation has no batching rule, or raises.
        """
        if len(positions) > 1:
            with suppress(RuntimeError, *INVALID_PARAMETER_ERRORS), without_vmap_fallback():
                values, log_priors = torch.vmap(lambda x: self.recorded(x)[:2])(positions)
                return [
                    ({name: x[index] for name, x in values.items()}, log_prior)
                    for index, log_prior in enumerate(log_priors)
                ]
        return [self._log_prior_at(position, size) for position in positions]

    def log_likelihoods(self, values: Parameters) -> Iterator[Tensor]:
        """Yield the estimate of each filter."""
        for likelihood in self.likelihoods:
            yield likelihood.filter(values, self.warned).log_likelihood

    def _log_prior_at(self, position: Tensor, size: int) -> tuple[Parameters, Tensor]:
        try:
            return self.recorded(position)[:2]
        except INVALID_PARAMETER_ERRORS:
            return {}, position.new_full([size], -math.inf, dtype=torch.float64)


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
    if not torch.allclose(found.log_prior, expected.log_prior, rtol=1e-6):
        raise Unsupported("it changes from call to call")
    return recorded


def _non_filter_terms(
    density: PyroJointDensity, signatures: list[ModelSignature], validates: bool, position: Tensor
) -> _NonFilterTerms:
    """Run the program at `position` without running its filters.

    Validation would read tensors on the host, which cannot be traced. So if `validates`, an invalid
    distribution makes the density zero instead of raising.
    """
    values = density.values(position)
    with replay_shapes(signatures), set_validation(False):
        with collect_distributions() as built:
            sites = density.sites(values)
        log_prior = density.log_prior(position, sites)
        for valid in _constraint_checks(built if validates else ()):
            log_prior = log_prior.where(valid, -math.inf)
        data = [filter_arguments(hmm, x["value"]) for x in sites.values() if (hmm := hmm_of(x))]
    return _NonFilterTerms(values, log_prior, data)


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
        hmm = hmm_of(density.sites(values)[name])
    assert hmm is not None
    return hmm.pf


def _require_plain_site(name: str, site: TraceSite) -> None:
    """Raise `Unsupported` unless the site's log density is the sum of its filter's estimates."""
    distribution = unwrap_independent(site["fn"])
    is_scaled = isinstance(site["scale"], Tensor) or site["scale"] != 1
    is_masked = site["mask"] is not None
    is_plain = type(distribution).log_prob is ParticleHMM.log_prob
    if not is_plain or has_prefix(cast(ParticleHMM, distribution)) or is_scaled or is_masked:
        raise Unsupported(f"the site {name!r} is masked, scaled, transformed or has a prefix")
