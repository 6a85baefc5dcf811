"""One call of a method that is a program, held to its script."""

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
from ...tensors.paths import KeyPath, flatten_with_paths
from .handler import Boundary, Statement, as_event

Choose = Callable[[str, Distribution], Tensor]
"""Gives a value to the site of this name."""

_MAY_LOOP = ("transition", "likelihood", "proposal")


class Execution:
    """The terms and the values of one call, for particles of shape `lead`.

    Attributes:
        sites: The terms of the sites that were given a value, in their order.
        factors: Those of the sites that brought their own.
        parts: What the method gave.
        drawn: The names of the sites whose values are draws, for the caller to fill in.
        score: The log density of the draws that it made by other means, for its gradient.
    """

    def __init__(
        self, script: ProgramSpec, choose: Choose, method: str, t: object, lead: Size
    ) -> None:
        self.spec = script
        self.method = method
        self.t = t
        self.lead = lead
        self.sites: dict[str, DensityTerm] = {}
        self.factors: dict[str, DensityTerm] = {}
        self.parts: dict[KeyPath, Tensor] = {}
        self.drawn: list[str] = []
        self.score: Tensor | None = None
        self._choose = choose
        self._places: dict[str, tuple[CodeType, int] | None] = {}

    def run(self, call: Callable[[], object]) -> None:
        """Call the method. A distribution that it returns is one more site, after the others."""
        with Boundary(self.meet):
            returned = flatten_with_paths(call())
        for key, part in returned.items():
            if is_distribution(part):
                self.take(name_of(key), DensityTerm(part, self._choose(name_of(key), part)))
        self.finish(returned)

    def meet(self, statement: Statement) -> Tensor | None:
        """The value of a site, or None if it is to draw itself."""
        name = self._numbered(statement)
        site = self.site_of(name, statement)
        if site is None or statement.distribution is None:
            return None
        distribution = as_event(statement.distribution, site.event_dims)
        if statement.observed is not None:
            self.factors[name] = _factor(distribution, statement, statement.observed, site)
            return None
        value = self._choose(name, distribution)
        self.take(name, DensityTerm(distribution, value, _mask(statement), statement.scale))
        return value.clone() if site.is_written else value

    def take(self, name: str, term: DensityTerm) -> None:
        """Keep the term of a site."""
        self.sites[name] = term

    def site_of(self, name: str, statement: Statement) -> SiteSpec | None:
        """What the script says of a site. None for one that draws itself."""
        site = self.spec.sites.get(name)
        if site is not None and site.is_factor == (statement.observed is not None):
            return site
        if name not in self.spec.loose:
            check_late_site(statement, self.method, self.t, self.lead if self._is_free() else None)
        return None

    def finish(self, returned: dict[KeyPath, object]) -> None:
        """Fill in `parts`, if this call has done as the script says."""
        for name, site in self.spec.sites.items():
            is_missing = name not in self.sites and name not in self.factors
            if is_missing and (site.is_factor or not self._is_free()):
                raise _unsteady(self.method, name, self.t, "lacks")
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

    def _is_free(self) -> bool:
        """Nothing goes by the names of a simulator whose sites are all noise."""
        return not self.spec.keys and self.spec.prior is None

    def _numbered(self, statement: Statement) -> str:
        """A latent site in a loop is numbered. Any other name may be used only once."""
        name, count = statement.name, 1
        while name in self._places:
            if self._places[statement.name] != statement.place:
                raise ModelError(
                    f"{self.method} uses the name {statement.name!r} twice in one step. Give "
                    "each site a name of its own."
                )
            count += 1
            name = f"{statement.name}#{count}"
        may_repeat = statement.observed is None and self.method in _MAY_LOOP
        self._places[name] = statement.place if may_repeat else None
        return name


def name_of(key: KeyPath) -> str:
    """The name of the site that a returned distribution is."""
    return "<returned" + "".join(f" {part}" for part in key) + ">"


def check_late_site(statement: Statement, method: str, t: object, lead: Size | None) -> None:
    """Refuse a site that probing did not see, unless it is noise for each particle of a simulator.

    `lead` is the shape of those particles, and None for a method that is no mere simulator.
    """
    distribution = statement.distribution
    is_noise = lead is not None and (
        distribution is None or distribution.batch_shape[: len(lead)] == lead
    )
    if statement.observed is not None or not is_noise:
        raise _unsteady(method, statement.name, t, "has")


def _unsteady(method: str, name: str, t: object, verb: str) -> ModelError:
    """The error for a site that exists at some steps only."""
    return ModelError(
        f"the site {name!r} exists at some steps only: {method} {verb} it at step {t}, unlike at "
        "its first. Every step must have the same sites. Switch one off with torch.where or "
        "poutine.mask, or mark its observation as missing with NaN."
    )


def both(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """What two masks allow. None allows all."""
    if first is None or second is None:
        return second if first is None else first
    return first & second


def _mask(statement: Statement) -> Tensor | None:
    """That of a site, for each coordinate of its event."""
    if statement.mask is None or statement.distribution is None:
        return None
    mask, event = statement.mask, statement.distribution.event_shape
    return mask.reshape(mask.shape + (1,) * len(event)).expand(mask.shape + event)


def _factor(
    distribution: Distribution, statement: Statement, value: Tensor, site: SiteSpec
) -> DensityTerm:
    seen = _mask(statement)
    if isinstance(statement.distribution, Potential):
        return DensityTerm(distribution, value, seen, statement.scale)
    if site.is_data and value.is_floating_point():
        missing = value.isnan()
        if not has_marginals(
            distribution
        ):  # A NaN among numbers that are there stays, and is reported.
            missing = missing.all(tuple(range(-len(site.shape), 0)), keepdim=True).expand_as(value)
        seen = both(seen, ~missing)
    value = value if seen is None else torch.where(seen, value, 1)
    return DensityTerm(distribution, value.to(site.dtype), seen, statement.scale)
