"""What probing finds out about a method that is a program: one with sites, or with named parts."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch

from ..tensors.paths import KeyPath

ANCESTOR = "<x>"
"""Stands for the argument `x` among the names that something follows from."""

RAW_DRAW = "<draw>"
"""The same for a draw that is no site."""


class SiteSpec(NamedTuple):
    """One `pyro.sample` of a method, or one distribution that it returns.

    Attributes:
        shape: Its event shape, plates included.
        dtype: That of its values.
        event_dims: How many batch dimensions of its distribution count as event.
        parents: All that its distribution follows from.
        is_factor: Whether it brings its own value, as with `obs=` or `pyro.factor`.
        is_data: Whether that value is the same for all particles, so that NaN means missing.
        is_written: Whether the method changes its value in place.
    """

    shape: torch.Size
    dtype: torch.dtype
    event_dims: int
    parents: frozenset[str]
    is_factor: bool = False
    is_data: bool = False
    is_written: bool = False


class OutputSpec(NamedTuple):
    """Where one part of a state, or of an observation, comes from.

    Attributes:
        site: The site whose value it is. None if it is worked out.
        shape: Its event shape.
        dtype: Its own.
        parents: All that it follows from.
        is_itself: Whether the method returns the site's very tensor, rather than a cast or nothing.
    """

    site: str | None
    shape: torch.Size
    dtype: torch.dtype
    parents: frozenset[str]
    is_itself: bool = False


@dataclass(frozen=True)
class ProgramSpec:
    """What a method does at every step.

    Attributes:
        sites: By name, in their order.
        parts: What it gives.
        loose: The sites that have no one value for each particle, and are left to draw themselves.
        draws: Whether it draws by other means than `sites`.
        prior: For a guide, the script of the method that it guides.
        targets: For a guide, the site of `prior` for which each of its own stands.
    """

    sites: dict[str, SiteSpec]
    parts: dict[KeyPath, OutputSpec]
    loose: frozenset[str] = frozenset()
    draws: bool = False
    prior: "ProgramSpec | None" = None
    targets: dict[str, str] | None = None

    @cached_property
    def keys(self) -> dict[str, KeyPath]:
        """For each site that is a part, its key."""
        return {source.site: key for key, source in self.parts.items() if source.site is not None}

    @cached_property
    def noise(self) -> list[str]:
        """The latent sites that are no part."""
        return [k for k, site in self.sites.items() if not site.is_factor and k not in self.keys]

    @cached_property
    def read(self) -> frozenset[str]:
        """The sites whose values go into another site, or into a part that is worked out."""
        worked_out = [source for source in self.parts.values() if source.site is None]
        parents = [x.parents for x in self.sites.values()] + [x.parents for x in worked_out]
        return frozenset().union(*parents).intersection(self.sites)

    @cached_property
    def has_factors(self) -> bool:
        """Whether it adds to the weight by itself."""
        return any(site.is_factor for site in self.sites.values())

    @cached_property
    def is_simulator(self) -> bool:
        """Whether a part is worked out from noise, and so has no density."""
        noise = {*self.noise, RAW_DRAW}
        worked_out = (source for source in self.parts.values() if source.site is None)
        return not self.keys or any(source.parents & noise for source in worked_out)
