"""One call of a method that is a Pyro program, read with the help of its `ProgramSpec`."""

from collections import Counter
from collections.abc import Callable

import torch
from torch import Size, Tensor
from torch.distributions import Distribution

from ...data.signature import OBSERVATION_METHODS
from ...data.site_spec import ProgramSpec, SiteSpec
from ...distributions.density_terms import DensityTerm
from ...distributions.families import is_distribution
from ...errors import ModelError
from ...tensors.pytree import KeyPath, UserState, flatten_with_paths
from ...tensors.torch_compat import version_counters
from .handler import SampleStatement, SiteHandler
from .late_sites import has_shape_of, late_event_dims, late_factor_error, warn_if_shared
from .names import without_step
from .terms import as_event, factor_term, tempering_term

ChooseValue = Callable[[str, Distribution], Tensor]
"""Maps a site's name and distribution to its value."""


class Execution:
    """Runs a method once, for particles of `leading_shape`, and keeps its terms and values.

    The call may differ from the specification, which describes the method's first step. A latent
    site that is new is drawn for each particle, and the outputs are whatever the call returns.

    Attributes:
        sites: The terms of the sites whose values `choose` gave, in program order.
        factors: The terms of the `obs=` and `pyro.factor` statements, and of scaled latent sites.
        parts: The parts of the state, or of the observation, that the method gave.
        late: The latent sites that the specification lacks.
        why_simulated: Why an output is not the value of its site in this call, or None.
        drawn: The names of the sites whose values were drawn. The caller fills this in.
        is_proposed: Whether the other sites' values may be random too, as a proposal's are.
        score: The log density of the method's draws outside sites, for the score-function gradient.
    """

    def __init__(
        self, spec: ProgramSpec, choose: ChooseValue, method: str, t: object, leading_shape: Size
    ) -> None:
        self.spec = spec
        self.method = method
        self.t = t
        self.leading_shape = leading_shape
        self.sites: dict[str, DensityTerm] = {}
        self.factors: dict[str, DensityTerm] = {}
        self.parts: dict[KeyPath, Tensor] = {}
        self.late: list[str] = []
        self.why_simulated: str | None = None
        self.drawn: list[str] = []
        self.is_proposed = False
        self.score: Tensor | None = None
        self._choose = choose
        self._counts: Counter[str] = Counter()
        self._versions: dict[str, list[int]] = {}
        self._scaled: dict[str, SiteSpec] = {}

    @property
    def terms(self) -> list[DensityTerm]:
        """The terms of all the sites and factors."""
        return [*self.sites.values(), *self.factors.values()]

    def run(self, call: Callable[[], object]) -> None:
        """Call the method. Each distribution that it returns counts as one more, final site."""
        with SiteHandler(self.handle_site):
            returned: dict[KeyPath, UserState] = flatten_with_paths(call())
        for key, part in returned.items():
            if is_distribution(part):
                name = self._name_of_returned(key)
                if key in self.spec.parts and self.spec.parts[key].site is None:
                    self.why_simulated = f"at step {self.t} it draws a part that it first computed"
                returned[key] = self._choose(name, part)
                self.record_site(name, DensityTerm(part, returned[key]))
        del self._choose  # It may refer to this run, and a cycle would keep the particles alive.
        self.finish(returned)

    def handle_site(self, statement: SampleStatement) -> Tensor | None:
        """Record a statement, and return its value, or None to leave the value to Pyro."""
        name = self._unique_name(statement.name)
        site = self.site_spec_of(name, statement)
        if site is None or statement.distribution is None:
            return None
        distribution = as_event(statement.distribution, site.event_dims)
        if statement.observed is not None:
            self.factors[name] = factor_term(distribution, statement, statement.observed, site)
            return None
        value = self._choose(name, distribution)
        self.record_site(name, DensityTerm(distribution, value, statement.mask, statement.scale))
        if statement.scale is not None and not statement.is_imputed:
            self._scaled[name] = site
        return value.clone() if site.is_written else value

    def record_site(self, name: str, term: DensityTerm) -> None:
        """Store the term of a site."""
        self.sites[name] = term
        self._versions[name] = version_counters(term.value)

    def is_overwritten(self, name: str) -> bool:
        """Return whether the value of a site was changed in place after it was chosen."""
        return version_counters(self.sites[name].value) != self._versions[name]

    def site_spec_of(self, name: str, statement: SampleStatement) -> SiteSpec | None:
        """Return the specification of a site, or None if Pyro is left to draw it."""
        is_factor = statement.observed is not None
        site = self.spec.sites.get(name)
        if site is not None and site.is_factor == is_factor:
            is_noise = not is_factor and name not in self.spec.keys
            if not is_noise or has_shape_of(site, statement, self.leading_shape):
                return site
        if name in self.spec.loose and not is_factor:
            return None
        dims = late_event_dims(statement, self.leading_shape)
        if is_factor or statement.scale is not None:
            if dims is None or not self.spec.has_factors:
                raise late_factor_error(self.method, name, self.t)
        elif site is None and self._observes_its_sites():
            raise _varying_observation_error(self.method, name, self.t, "has")
        if not is_factor:
            self.late.append(name)
        if dims is None or statement.distribution is None:
            if not self.spec.loose:  # Otherwise the analysis has judged such draws.
                warn_if_shared(statement, self.method, self.leading_shape)
            return None
        shape = as_event(statement.distribution, dims).event_shape
        dtype = (
            torch.get_default_dtype() if statement.observed is None else statement.observed.dtype
        )
        return SiteSpec(shape, dtype, dims, frozenset(), is_factor, is_data=is_factor)

    def finish(self, returned: dict[KeyPath, Tensor]) -> None:
        """Fill in `parts`, and the factors of the scaled latent sites."""
        for key, source in self.spec.parts.items():
            term = None if source.site is None else self.sites.get(source.site)
            if key in returned:
                self.parts[key] = torch.as_tensor(returned[key])
            elif term is not None:
                self.parts[key] = term.value
            elif self.spec.prior is None or source.site is None:  # A guide may skip any site.
                raise _varying_observation_error(self.method, source.site or key, self.t, "lacks")
            if source.site is not None and (
                term is None
                or self.is_overwritten(source.site)
                or (source.is_itself and self.parts[key] is not term.value)
            ):
                # To format the step also keeps a trace of this call from standing for other steps.
                self.why_simulated = f"at step {self.t} it does not return the site {source.site!r}"
        for name, site in self.scaled_latent_sites().items():
            if not self.spec.has_factors:
                raise late_factor_error(self.method, name, self.t)
            self.factors[tempering_site_name(name)] = tempering_term(self.sites[name], site)

    def scaled_latent_sites(self) -> dict[str, SiteSpec]:
        """Return the scaled sites that are latent."""
        observed = self.spec.keys if self.method in OBSERVATION_METHODS else {}
        return {name: site for name, site in self._scaled.items() if name not in observed}

    def _observes_its_sites(self) -> bool:
        """Return whether the method returns no observation, so that y is its sites' values."""
        return self.method in OBSERVATION_METHODS and not any(
            source.is_itself or source.site is None or source.site.startswith("<returned")
            for source in self.spec.parts.values()
        )

    def _name_of_returned(self, key: KeyPath) -> str:
        """Return the site that a returned distribution stands for."""
        site = self.spec.parts[key].site if key in self.spec.parts else None
        return returned_site_name(key) if site is None or site in self.sites else site

    def _unique_name(self, name: str) -> str:
        """Return a site's name without the step, numbered as `name#2` if it is repeated."""
        if self.spec.step_numbers:
            name = without_step(name, self.spec.step_numbers)
        self._counts[name] += 1
        return name if self._counts[name] == 1 else f"{name}#{self._counts[name]}"


def returned_site_name(key: KeyPath) -> str:
    """Return the site name that stands for the distribution returned under `key`."""
    return "<returned" + "".join(f" {part}" for part in key) + ">"


def tempering_site_name(name: str) -> str:
    """Return the name of the factor that a scale on the latent site `name` adds."""
    return f"<scale of {name}>"


def _varying_observation_error(method: str, name: object, t: object, verb: str) -> ModelError:
    """Return the error for a part of the output that exists at some steps only."""
    return ModelError(
        f"{name!r} exists at some steps only: {method} {verb} it at step {t}, unlike at its "
        "first. Every step must give the same parts. Switch an observed site off with "
        "poutine.mask, or mark its observation as missing with NaN."
    )
