"""A program's joint density with no call of the program, as far as a trace can vouch for it.

The program is traced with its latent sites as inputs. Each `ParticleHMM` site becomes a `PreparedLikelihood`,
and all else, which is mostly the priors, a `Tape`.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, constraints

from ..compiler.errors import HOST_READ_MESSAGE, Unsupported, errors_as_unsupported
from ..core.backend import Parameters
from ..data.series import Data
from ..data.signature import ModelSignature
from ..engine.prepared import PreparedLikelihood
from ..engine.run import Run
from ..errors import CompileWarning
from ..filters.base import ParticleFilter
from ..learning.parameter_space import INVALID
from ..tensors.context import is_host, set_validation
from ..tensors.func_transforms import without_vmap_fallback
from ..tensors.pytree import State
from ..tensors.torch_compat import collect_distributions, validation_enabled
from .graph_replay import Tape
from .hmm import ParticleHMM, as_filtered, is_a_ratio
from .program import PyroJointDensity
from .shapes import noting_shapes, with_shapes
from .sites import Site, site_log_density, unwrapped

_NUDGE = 1e-3
_READS = (
    "it reads a latent value into Python (an `if`, .item(), NumPy, or validate_args=True); "
    "torch.where and tensor operations can be traced"
)


class _Rest(NamedTuple):
    """All that a run of the program gives, but for its filters' estimates."""

    values: Parameters
    log_density: Tensor
    data: list[tuple[Tensor, State]]


class TracedDensity(NamedTuple):
    """Gives what `PyroJointDensity.log_density` does."""

    tape: Tape[_Rest]
    sweeps: list[PreparedLikelihood]
    said: set[object]

    @classmethod
    def of(cls, density: PyroJointDensity, position: Tensor) -> "TracedDensity | None":
        """None unless each filter makes a `PreparedLikelihood`. One that is then eager says so itself.

        Args:
            density: The density.
            position: One at which it is not zero.

        Raises:
            Unsupported: If the program is at fault, or how it makes a filter.
        """
        with noting_shapes() as layouts:
            sites = density.sites(density.values(position)[0])
        hmms = {name: hmm for name, site in sites.items() if (hmm := _hmm_of(site)) is not None}
        is_compiled = hmms and all(hmm.pf.compile for hmm in hmms.values())
        if not (is_compiled and is_host(position.device)):
            return None
        for name in hmms:
            _require_plain(name, sites[name])
        tape = _tape(density, layouts, position)
        here, near = tape(position), tape(position + _NUDGE)
        sweeps = []
        for (name, hmm), (y, inputs) in zip(hmms.items(), here.data, strict=True):
            run = Run.of(hmm.pf, Data.read(y, inputs), strict=False)
            build = partial(_filter_of, density, layouts, name)
            if (
                sweep := PreparedLikelihood.of(run, build, here.values, near.values, rqmc=True)
            ) is None:
                if (
                    run.choose_backend(
                        run.task(None), hmm.pf.compile, {CompileWarning}
                    ).fallback_reason
                    is None
                ):
                    raise Unsupported(f"the filter of {name!r} cannot take parameters as inputs")
                return None
            sweeps.append(sweep)
        return cls(tape, sweeps, set())

    def log_densities(self, positions: Tensor) -> list[float]:
        """An estimate for each of `positions`, `(count, d)`. It is -inf at an invalid one."""
        return [self._completed(*rest) for rest in self._rests(positions)]

    def _rests(self, positions: Tensor) -> list[tuple[Parameters, float]]:
        """Several cost little more than one, unless an operation cannot be mapped, or raises."""
        if len(positions) > 1:
            with suppress(RuntimeError, *INVALID), without_vmap_fallback():
                values, totals = torch.vmap(lambda x: self.tape(x)[:2])(positions)
                return [
                    ({name: x[place] for name, x in values.items()}, total)
                    for place, total in enumerate(totals.tolist())
                ]
        return [*map(self._rest_at, positions)]

    def _rest_at(self, position: Tensor) -> tuple[Parameters, float]:
        try:
            rest = self.tape(position)
        except INVALID:
            return {}, -math.inf
        return rest.values, float(rest.log_density)

    def _completed(self, values: Parameters, total: float) -> float:
        for sweep in self.sweeps:
            if math.isfinite(total):
                total += float(sweep.filter(values, self.said).log_likelihood.sum())
        return total if math.isfinite(total) else -math.inf


def _tape(
    density: PyroJointDensity, layouts: list[ModelSignature], position: Tensor
) -> Tape[_Rest]:
    rest = partial(_rest, density, layouts, validation_enabled())
    try:
        with errors_as_unsupported():
            tape = Tape(rest, position)
            found, expected = tape(position + _NUDGE), rest(position + _NUDGE)
    except Unsupported as refusal:
        if str(refusal) == HOST_READ_MESSAGE:
            raise Unsupported(_READS) from refusal
        raise
    if not tape.is_fixed(lambda rest: rest.data):
        raise Unsupported("the data or the inputs of a ParticleHMM depend on a latent site")
    if not torch.allclose(found.log_density, expected.log_density, rtol=1e-6, equal_nan=True):
        raise Unsupported("it changes from call to call")
    return tape


def _rest(
    density: PyroJointDensity, layouts: list[ModelSignature], validates: bool, position: Tensor
) -> _Rest:
    """Validation reads the host, so here an invalid distribution makes the density zero."""
    values, total = density.values(position)
    with with_shapes(layouts), set_validation(False):
        with collect_distributions() as built:
            sites = density.sites(values)
        for valid in _validity(built if validates else ()):
            total = total.where(valid, -math.inf)
        data = []
        for site in sites.values():
            if (hmm := _hmm_of(site)) is None:
                total = total + site_log_density(site).sum()
            else:
                data.append(as_filtered(hmm, site["value"]))
    return _Rest(values, total, data)


def _validity(distributions: Iterable[Distribution]) -> Iterator[Tensor]:
    """What each of these distributions would have checked as it was built."""
    for distribution in list(distributions):
        for name, constraint in distribution.arg_constraints.items():
            if name in vars(distribution) and not constraints.is_dependent(constraint):
                yield constraint.check(vars(distribution)[name]).all()


def _filter_of(
    density: PyroJointDensity, layouts: list[ModelSignature], name: str, values: Parameters
) -> ParticleFilter:
    with with_shapes(layouts):
        hmm = _hmm_of(density.sites(values)[name])
    assert hmm is not None
    return hmm.pf


def _hmm_of(site: Site) -> ParticleHMM | None:
    distribution = unwrapped(site["fn"])
    return distribution if isinstance(distribution, ParticleHMM) else None


def _require_plain(name: str, site: Site) -> None:
    """Refuse a site whose log density is not the sum of its filter's estimates."""
    distribution = site["fn"]
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    is_scaled = isinstance(site["scale"], Tensor) or site["scale"] != 1
    is_masked = site["mask"] is not None
    if type(distribution) is not ParticleHMM or is_a_ratio(distribution) or is_scaled or is_masked:
        raise Unsupported(f"the site {name!r} is masked, scaled, transformed or has a prefix")
