"""One call of a method that is a Pyro program, checked against its `ProgramSpec`."""

from collections.abc import Callable
from types import CodeType

import torch
from torch import Size, Tensor
from torch.distributions import Distribution

from ...data.site_spec import ProgramSpec, SiteSpec
from ...distributions.densities import has_marginals
from ...distributions.density_terms import DensityTerm, Potential
from ...distributions.families import is_distribution
from ...errors import ModelError
from ...tensors.pytree import KeyPath, flatten_with_paths
from .handler import SampleStatement, SiteHandler, as_event

ChooseValue = Callable[[str, Distribution], Tensor]
"""Maps a site's name and distribution to its value."""

_MAY_LOOP = ("transition", "likelihood", "proposal")


class Execution:
    """Runs a method once, for particles of `leading_shape`, and keeps its terms and values.

    Attributes:
        sites: The terms of the sites whose values `choose` gave, in program order.
        factors: The terms of the `obs=` and `pyro.factor` statements.
        parts: The parts of the state, or of the observation, that the method gave.
        drawn: The names of the sites whose values were drawn. The caller fills this in.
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
        self.drawn: list[str] = []
        self.score: Tensor | None = None
        self._choose = choose
        self._code_locations: dict[str, tuple[CodeType, int] | None] = {}

    def run(self, call: Callable[[], object]) -> None:
        """Call the method. Each distribution that it returns counts as one more, final site."""
        with SiteHandler(self.handle_site):
            returned = flatten_with_paths(call())
        for key, part in returned.items():
            if is_distribution(part):
                name = returned_site_name(key)
                self.record_site(name, DensityTerm(part, self._choose(name, part)))
        self.finish(returned)

    def handle_site(self, statement: SampleStatement) -> Tensor | None:
        """Record a statement, and return its value, or None to leave the value to Pyro."""
        name = self._unique_name(statement)
        site = self.site_spec_of(name, statement)
        if site is None or statement.distribution is None:
            return None
        distribution = as_event(statement.distribution, site.event_dims)
        if statement.observed is not None:
            self.factors[name] = _factor_term(distribution, statement, statement.observed, site)
            return None
        value = self._choose(name, distribution)
        self.record_site(
            name, DensityTerm(distribution, value, _event_mask(statement), statement.scale)
        )
        return value.clone() if site.is_written else value

    def record_site(self, name: str, term: DensityTerm) -> None:
        """Store the term of a site."""
        self.sites[name] = term

    def site_spec_of(self, name: str, statement: SampleStatement) -> SiteSpec | None:
        """Return the specification of a site, or None if Pyro is left to draw it."""
        site = self.spec.sites.get(name)
        if site is not None and site.is_factor == (statement.observed is not None):
            return site
        if name not in self.spec.loose:
            check_late_site(
                statement,
                self.method,
                self.t,
                self.leading_shape if self._ignores_site_names() else None,
            )
        return None

    def finish(self, returned: dict[KeyPath, object]) -> None:
        """Fill in `parts`. Raise if this call's sites or outputs differ from the specification."""
        for name, site in self.spec.sites.items():
            is_missing = name not in self.sites and name not in self.factors
            if is_missing and (site.is_factor or not self._ignores_site_names()):
                raise _varying_site_error(self.method, name, self.t, "lacks")
        for key, source in self.spec.parts.items():
            if source.site is None:
                self.parts[key] = torch.as_tensor(returned[key])
                continue
            self.parts[key] = self.sites[source.site].value
            if source.is_itself and returned.get(key) is not self.parts[key]:
                raise ModelError(
                    f"{self.method} returns the value of the site {source.site!r} at its first "
                    f"step, but something else at step {self.t}. Put what changes from step to "
                    "step into the site's distribution."
                )

    def _ignores_site_names(self) -> bool:
        """Return whether the method is a simulator whose sites are all noise, so they may vary."""
        return not self.spec.keys and self.spec.prior is None

    def _unique_name(self, statement: SampleStatement) -> str:
        """Return the site's name, numbered as `name#2` if it is a latent site repeated in a loop.

        Raise if the name is repeated in any other way.
        """
        name, count = statement.name, 1
        while name in self._code_locations:
            if self._code_locations[statement.name] != statement.code_location:
                raise ModelError(
                    f"{self.method} uses the name {statement.name!r} twice in one step. Give "
                    "each site a name of its own."
                )
            count += 1
            name = f"{statement.name}#{count}"
        may_repeat = statement.observed is None and self.method in _MAY_LOOP
        self._code_locations[name] = statement.code_location if may_repeat else None
        return name


def returned_site_name(key: KeyPath) -> str:
    """Return the site name that stands for the distribution returned under `key`."""
    return "<returned" + "".join(f" {part}" for part in key) + ">"


def check_late_site(
    statement: SampleStatement, method: str, t: object, leading_shape: Size | None
) -> None:
    """Raise for a site that the model analysis did not see, unless it is a simulator's noise.

    Such noise must have a value for each particle. `leading_shape` is the shape of the particles,
    or None if the method is not a pure simulator.
    """
    distribution = statement.distribution
    is_noise = leading_shape is not None and (
        distribution is None or distribution.batch_shape[: len(leading_shape)] == leading_shape
    )
    if statement.observed is not None or not is_noise:
        raise _varying_site_error(method, statement.name, t, "has")


def _varying_site_error(method: str, name: str, t: object, verb: str) -> ModelError:
    """Return the error for a site that exists at some steps only."""
    return ModelError(
        f"the site {name!r} exists at some steps only: {method} {verb} it at step {t}, unlike at "
        "its first. Every step must have the same sites. Switch one off with torch.where or "
        "poutine.mask, or mark its observation as missing with NaN."
    )


def combine_masks(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """Return the conjunction of two masks, where None is True everywhere."""
    if first is None or second is None:
        return second if first is None else first
    return first & second


def _event_mask(statement: SampleStatement) -> Tensor | None:
    """Return the mask of a site, expanded over its event dimensions."""
    if statement.mask is None or statement.distribution is None:
        return None
    mask, event = statement.mask, statement.distribution.event_shape
    return mask.reshape(mask.shape + (1,) * len(event)).expand(mask.shape + event)


def _factor_term(
    distribution: Distribution, statement: SampleStatement, value: Tensor, site: SiteSpec
) -> DensityTerm:
    """Return the term of an `obs=` or `pyro.factor` statement. NaN in data means missing."""
    seen = _event_mask(statement)
    if isinstance(statement.distribution, Potential):
        return DensityTerm(distribution, value, seen, statement.scale)
    if site.is_data and value.is_floating_point():
        missing = value.isnan()
        if not has_marginals(distribution):
            # Only a whole event can be left out. A NaN in part of one stays, and is reported.
            missing = missing.all(tuple(range(-len(site.shape), 0)), keepdim=True).expand_as(value)
        seen = combine_masks(seen, ~missing)
    value = value if seen is None else torch.where(seen, value, 1)
    return DensityTerm(distribution, value.to(site.dtype), seen, statement.scale)
