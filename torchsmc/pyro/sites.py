"""Reading the sample sites of a Pyro trace."""

from collections.abc import Iterator, Sequence
from typing import TypedDict, cast

import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine import Trace
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution

from ..distributions.densities import log_density
from ..tensors.context import set_validation
from ..tensors.torch_compat import mask_of


class Site(TypedDict):
    """The parts of Pyro's message for a sample statement that are read here."""

    fn: Distribution
    value: Tensor
    args: tuple[object, ...]
    kwargs: dict[str, object]
    scale: Tensor | float
    mask: Tensor | bool | None
    is_observed: bool


def sample_sites(trace: Trace) -> dict[str, Site]:
    """The sample statements of a trace, by name, without those that plates make."""
    return {
        name: cast(Site, site)
        for name, site in trace.nodes.items()
        if site["type"] == "sample" and not site_is_subsample(site)
    }


def site_log_density(site: Site) -> Tensor:
    """A site's scaled and masked log density, which is -inf outside the support."""
    fn, value = site["fn"], site["value"]
    if not isinstance(fn, Distribution) or not isinstance(value, Tensor):
        terms = fn.log_prob(value, *site["args"], **site["kwargs"])
    else:
        with set_validation(False):
            terms = log_density(fn, value)
        if terms.shape != fn.batch_shape:
            terms = terms + terms.new_zeros(fn.batch_shape)
    return scale_and_mask(terms, site["scale"], site["mask"])


def unwrapped(fn: Distribution) -> Distribution:
    """The distribution beneath any masks, expansions and `to_event` calls."""
    return [*_layers(fn)][-1]


def unmasked(site: Site, value: Tensor) -> Tensor:
    """A site's value, with NaN wherever a mask leaves it out of the density."""
    masks = [(site["mask"], site["fn"]), *((mask_of(fn), fn) for fn in _layers(site["fn"]))]
    for mask, fn in masks:
        if mask is not None:
            mask = torch.as_tensor(mask, device=value.device)
            value = value.where(mask[(..., *[None] * len(fn.event_shape))], torch.nan)
    return value


def refuse_subsampling(traces: Sequence[Trace], who: str) -> None:
    """Raise if a plate took other rows in one of these runs of a program than in another."""
    for name, site in traces[0].nodes.items():
        if site["type"] != "sample" or not site_is_subsample(site):
            continue
        rows = [cast(Tensor, trace.nodes[name]["value"]) for trace in traces if name in trace]
        if not all(torch.equal(rows[0], other) for other in rows):
            raise ValueError(
                f"{who} needs all the data in every run of the program, but the plate {name!r} "
                "takes a random subsample. Leave out subsample_size, or use SVI."
            )


def _layers(fn: Distribution) -> Iterator[Distribution]:
    yield fn
    if hasattr(fn, "base_dist"):
        yield from _layers(fn.base_dist)
