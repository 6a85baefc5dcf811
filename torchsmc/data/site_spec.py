"""The structure of a model method that has sample sites or returns named parts.

Such a method is called a program. Its `ProgramSpec` plays the role of Pyro's prototype trace. The
field names of these classes are fixed, because released pickles hold them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch

from ..tensors.pytree import KeyPath

ANCESTOR = "<x>"
"""In a set of `parents`, the name that stands for the method's argument `x`."""

RAW_DRAW = "<draw>"
"""In a set of `parents`, the name that stands for a random draw made outside any site."""

StepNumbers = dict[tuple[str, ...], frozenset[int]]
"""For the pieces of text around the numbers in a site's name, which numbers follow the step."""


class SiteSpec(NamedTuple):
    """One `pyro.sample` statement of a method, or one distribution that the method returns.

    Attributes:
        shape: The event shape, including plates.
        dtype: The dtype of the site's values.
        event_dims: How many batch dimensions of the site's distribution count as event dimensions.
        parents: The names of everything that the site's distribution depends on.
        is_factor: Whether the site supplies its own value, as with `obs=` or `pyro.factor`.
        is_data: Whether that value is the same for all particles, so that NaN means missing.
        is_written: Whether the method modifies the site's value in place.
        is_imputed: Whether it is the latent site by which `obs_mask=` fills in missing values.
    """

    shape: torch.Size
    dtype: torch.dtype
    event_dims: int
    parents: frozenset[str]
    is_factor: bool = False
    is_data: bool = False
    is_written: bool = False
    is_imputed: bool = False


class OutputSpec(NamedTuple):
    """One tensor of the state or observation that a method returns, and where it comes from.

    Attributes:
        site: The site whose value the tensor is, or None if the method computes the tensor.
        shape: The event shape.
        dtype: The tensor's dtype.
        parents: The names of everything that the tensor depends on.
        is_itself: Whether the method returns the site's own tensor, and not a cast or nothing.
    """

    site: str | None
    shape: torch.Size
    dtype: torch.dtype
    parents: frozenset[str]
    is_itself: bool = False


@dataclass(frozen=True)
class ProgramSpec:
    """The sites and outputs that a method has at its first step.

    Attributes:
        sites: The sites by name, in the order of execution.
        parts: The outputs, by their key paths.
        loose: The sites that do not have one value per particle, and are left to sample themselves.
        draws: Whether the method makes random draws outside `sites`.
        prior: For a proposal, the spec of the method that the proposal replaces.
        targets: For a proposal, the site of `prior` that each of the proposal's sites proposes.
        step_numbers: The numbers that are left out of the sites' names, if there are any.
    """

    sites: dict[str, SiteSpec]
    parts: dict[KeyPath, OutputSpec]
    loose: frozenset[str] = frozenset()
    draws: bool = False
    prior: "ProgramSpec | None" = None
    targets: dict[str, str] | None = None
    step_numbers: StepNumbers | None = None

    @cached_property
    def keys(self) -> dict[str, KeyPath]:
        """The key path of each site whose value is an output."""
        return {output.site: key for key, output in self.parts.items() if output.site is not None}

    @cached_property
    def noise(self) -> list[str]:
        """The latent sites that are drawn, but whose values are not outputs."""
        others = {*self.keys, *self.unread_imputations}
        return [k for k, site in self.sites.items() if not site.is_factor and k not in others]

    @cached_property
    def unread_imputations(self) -> frozenset[str]:
        """The sites that `obs_mask=` adds and nothing depends on, which need not be drawn."""
        return frozenset(name for name, site in self.sites.items() if site.is_imputed) - self.read

    @cached_property
    def read(self) -> frozenset[str]:
        """The sites on which another site, or a computed output, depends."""
        computed = [output for output in self.parts.values() if output.site is None]
        parents = [x.parents for x in self.sites.values()] + [x.parents for x in computed]
        return frozenset().union(*parents).intersection(self.sites)

    @cached_property
    def has_factors(self) -> bool:
        """Whether the method has a site that adds to the log weight by itself."""
        return any(site.is_factor for site in self.sites.values())

    @cached_property
    def is_simulator(self) -> bool:
        """Whether an output is computed from noise, and so has no density."""
        noise = {*self.noise, RAW_DRAW}
        computed = (output for output in self.parts.values() if output.site is None)
        return not self.keys or any(output.parents & noise for output in computed)
