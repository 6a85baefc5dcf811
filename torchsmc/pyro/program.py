"""A Pyro program with its arguments, as a density over one unconstrained vector."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from pyro import poutine
from torch import Tensor
from torch.distributions import Transform

from ..learning.parameter_space import Packing
from ..moved import old_names
from ..tensors.context import widest_float
from .sites import Site, sample_sites, site_log_density


class PyroProgram(NamedTuple):
    """A program, and what it is called with."""

    function: Callable[..., object]
    args: tuple[object, ...]
    kwargs: Mapping[str, object]

    def trace(self, values: Mapping[str, Tensor]) -> poutine.Trace:
        """A run in which these sites have these values. No handler outside sees it."""
        conditioned = poutine.condition(self.function, dict(values))
        with poutine.block():
            return poutine.trace(conditioned).get_trace(*self.args, **self.kwargs)


@dataclass(frozen=True)
class PyroJointDensity:
    """The joint density of a program's latent sites and its data.

    Attributes:
        program: The program.
        transforms: For each latent site, the map from its support to the reals.
        packing: How their images make one vector, a position.
    """

    program: PyroProgram
    transforms: dict[str, Transform]
    packing: Packing

    def position(self, values: Mapping[str, Tensor]) -> Tensor:
        """Where these values of the latent sites are."""
        return self.packing.pack({name: to(values[name]) for name, to in self.transforms.items()})

    def values(self, position: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """The latent sites at a position, and the log Jacobian of the way there."""
        values = {}
        total = position.new_zeros((), dtype=widest_float(position.device))
        for name, free in self.packing.unpack(position).items():
            constrain = self.transforms[name].inv
            values[name] = constrain(free)
            total = total + constrain.log_abs_det_jacobian(free, values[name]).sum()
        return values, total

    def sites(self, values: Mapping[str, Tensor]) -> dict[str, Site]:
        """All the sites of a run with these values."""
        trace = self.program.trace(values)
        sites = sample_sites(trace)
        refuse_other_sites(latent_sites(trace).keys() | (values.keys() - sites.keys()))
        return sites

    def log_density(self, position: Tensor) -> Tensor:
        """An estimate from one call of the program, which raises if the position is invalid."""
        values, total = self.values(position)
        for site in self.sites(values).values():
            if total.isfinite():  # The priors come first, and can spare the filter.
                total = total + site_log_density(site).sum()
        return total.where(total.isfinite(), -math.inf)


def latent_sites(trace: poutine.Trace) -> dict[str, Site]:
    """The sample statements that have no value given."""
    return {name: site for name, site in sample_sites(trace).items() if not site["is_observed"]}


def refuse_other_sites(names: set[str]) -> None:
    """Not by a `ValueError`, which would pass for an impossible point."""
    if names:
        raise NotImplementedError(
            f"PMMH needs the same latent sites in every run of the program, but only some runs "
            f"have {sorted(names)}. Sample them in every run, whether they are used or not."
        )


__getattr__ = old_names(__name__)
