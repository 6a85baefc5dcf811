"""A Pyro program with its arguments, as a density over one unconstrained vector."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from pyro import poutine
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.runtime import Message
from torch import Tensor
from torch.distributions import Transform

from ..learning.parameter_space import Packing
from ..moved import old_names
from ..tensors.context import widest_float
from .sites import TraceSite, sample_sites, site_log_density


class _ConditionLatentSites(ConditionMessenger):
    """`poutine.condition`, except that a site which has data keeps them."""

    def _pyro_sample(self, msg: Message) -> None:
        if not msg["is_observed"]:
            super()._pyro_sample(msg)


class PyroProgram(NamedTuple):
    """A Pyro program with its arguments."""

    function: Callable[..., object]
    args: tuple[object, ...]
    kwargs: Mapping[str, object]

    def trace(self, values: Mapping[str, Tensor]) -> poutine.Trace:
        """Trace a run with `values` at its latent sites, hidden from any outer handlers."""
        conditioned = _ConditionLatentSites(dict(values))(self.function)
        with poutine.block():
            return poutine.trace(conditioned).get_trace(*self.args, **self.kwargs)


@dataclass(frozen=True)
class PyroJointDensity:
    """The joint density of a program's latent sites and its data.

    Attributes:
        program: The program.
        transforms: For each latent site, the map from its support to the reals.
        packing: Packs the unconstrained values into one vector, called a position.
    """

    program: PyroProgram
    transforms: dict[str, Transform]
    packing: Packing

    def position(self, values: Mapping[str, Tensor]) -> Tensor:
        """Return the position of these values of the latent sites."""
        return self.packing.pack({name: to(values[name]) for name, to in self.transforms.items()})

    def values(self, position: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """Return the values of the latent sites at a position, and the log Jacobian of that map."""
        values = {}
        total = position.new_zeros((), dtype=widest_float(position.device))
        for name, free in self.packing.unpack(position).items():
            constrain = self.transforms[name].inv
            values[name] = constrain(free)
            total = total + constrain.log_abs_det_jacobian(free, values[name]).sum()
        return values, total

    def sites(self, values: Mapping[str, Tensor]) -> dict[str, TraceSite]:
        """Run the program with these latent values, and return all its sample sites."""
        trace = self.program.trace(values)
        sites = sample_sites(trace)
        require_same_sites(latent_sites(trace).keys() | (values.keys() - sites.keys()))
        return sites

    def log_density(self, position: Tensor) -> Tensor:
        """Estimate the log density by one call of the program, which raises at an invalid point."""
        values, total = self.values(position)
        for site in self.sites(values).values():
            if total.isfinite():  # The priors come first, so a prior of zero skips the filter.
                total = total + site_log_density(site).sum()
        return total.where(total.isfinite(), -math.inf)


def latent_sites(trace: poutine.Trace) -> dict[str, TraceSite]:
    """Return the sample sites that are not observed."""
    return {name: site for name, site in sample_sites(trace).items() if not site["is_observed"]}


def require_same_sites(names: set[str]) -> None:
    """Raise if there are any `names`, which are the sites that only some runs have."""
    if names:
        raise NotImplementedError(
            f"PMMH needs the same latent sites in every run of the program, but only some runs "
            f"have {sorted(names)}. Sample them in every run, whether they are used or not."
        )


__getattr__ = old_names(__name__)
