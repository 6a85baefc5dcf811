"""A Pyro program with its arguments, as a density over one unconstrained vector."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from pyro import poutine
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from torch import Size, Tensor
from torch.distributions import Distribution, Transform

from ..learning.parameter_space import Packing
from ..learning.priors import device_of_data, moved
from ..moved import old_names
from ..tensors.context import widest_float
from ..tensors.pytree import device_of
from ..tensors.rng_streams import preserve_rng_state
from ..tensors.weights import NEG_INF
from .hmm import ParticleHMM
from .sites import TraceSite, base_distribution, sample_sites, site_log_density


class _ConditionLatentSites(ConditionMessenger):
    """`poutine.condition`, except that a site which has data keeps them."""

    def _pyro_sample(self, msg: Message) -> None:
        if not msg["is_observed"]:
            super()._pyro_sample(msg)


class _MoveSites(Messenger):
    """Moves the distribution and any value of each site to a device, unless it is a filter's."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device

    def _pyro_sample(self, msg: Message) -> None:
        if not isinstance(base_distribution(cast(Distribution, msg["fn"])), ParticleHMM):
            msg["fn"] = moved(msg["fn"], self.device)
            if isinstance(msg["value"], Tensor):
                msg["value"] = msg["value"].to(self.device)


class PyroProgram(NamedTuple):
    """A Pyro program with its arguments."""

    function: Callable[..., object]
    args: tuple[object, ...]
    kwargs: Mapping[str, object]
    device: torch.device | None = None
    """The accelerator that the data are on, if any. Priors of plain numbers follow them there."""

    def beside_data(self) -> "PyroProgram":
        """Return the program with its `device`: that of its arguments, or else of what it observes.

        The random state is left as it was.
        """
        device = device_of_data(*self.args, *self.kwargs.values())
        if device.type == "cpu":
            with suppress(Exception), preserve_rng_state(device):  # A later run reports an error.
                sites = sample_sites(self.trace({})).values()
                device = device_of([site["value"] for site in sites if site["is_observed"]])
        return self if device.type == "cpu" else self._replace(device=device)

    def trace(self, values: Mapping[str, Tensor]) -> poutine.Trace:
        """Trace a run with `values` at its latent sites, hidden from any outer handlers."""
        conditioned = _ConditionLatentSites(dict(values))(self.function)
        if self.device is not None:
            conditioned = _MoveSites(self.device)(conditioned)
        with poutine.block(), self.device or nullcontext():
            return poutine.trace(conditioned).get_trace(*self.args, **self.kwargs)


@dataclass(frozen=True)
class PyroJointDensity:
    """The joint density of a program's latent sites and its data.

    Attributes:
        program: The program.
        transforms: For each latent site, the map from its support to the reals.
        packing: Packs the unconstrained values into one vector, called a position.
        series: The batch shape that all the `ParticleHMM` sites share, or else ().
    """

    program: PyroProgram
    transforms: dict[str, Transform]
    packing: Packing
    series: Size = Size()  # noqa: RUF009 (immutable)

    def position(self, values: Mapping[str, Tensor]) -> Tensor:
        """Return the position of these values of the latent sites."""
        return self.packing.pack({name: to(values[name]) for name, to in self.transforms.items()})

    def values(self, position: Tensor) -> dict[str, Tensor]:
        """Return the values of the latent sites at a position."""
        free = self.packing.unpack(position)
        return {name: to.inv(free[name]) for name, to in self.transforms.items()}

    def sites(self, values: Mapping[str, Tensor]) -> dict[str, TraceSite]:
        """Run the program with these latent values, and return all its sample sites."""
        trace = self.program.trace(values)
        sites = sample_sites(trace)
        require_same_sites(latent_sites(trace).keys() | (values.keys() - sites.keys()))
        return sites

    def log_prior(self, position: Tensor, sites: Mapping[str, TraceSite]) -> Tensor:
        """Return the log density of all sites but the filters', with the log Jacobian.

        `sites` are those at the position. The result is split as by `sum_by_series`.
        """
        terms = [site_log_density(site) for site in sites.values() if hmm_of(site) is None]
        for name, free in self.packing.unpack(position).items():
            terms.append(self.transforms[name].inv.log_abs_det_jacobian(free, sites[name]["value"]))
        return self.sum_by_series(terms, position).nan_to_num(NEG_INF, NEG_INF, NEG_INF)

    def sum_by_series(self, terms: Iterable[Tensor], like: Tensor) -> Tensor:
        """Add up log densities: those of each series, and then in a last entry all the others."""
        by_series = like.new_zeros(self.series, dtype=widest_float(like.device))
        rest = by_series.new_zeros(1)
        for term in terms:
            if spans(term.shape, self.series):
                by_series = by_series + term.sum_to_size(self.series)
            else:
                rest = rest + term.sum()
        return torch.cat([by_series.reshape(-1), rest])


def spans(batch: Size, series: Size) -> bool:
    """Return whether a batch shape has all the dimensions of the series, as under their plates."""
    aligned = zip(reversed(batch), reversed(series), strict=False)
    return len(batch) >= len(series) and all(size in (1, own) for own, size in aligned)


def hmm_of(site: TraceSite) -> ParticleHMM | None:
    """Return the `ParticleHMM` of a site, if it has one."""
    distribution = base_distribution(site["fn"])
    return distribution if isinstance(distribution, ParticleHMM) else None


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
