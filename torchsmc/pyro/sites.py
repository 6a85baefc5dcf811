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
from ..tensors.pyro_compat import mask_of


class TraceSite(TypedDict):
    """The parts of Pyro's message for a sample statement that are read here."""

    fn: Distribution
    value: Tensor
    args: tuple[object, ...]
    kwargs: dict[str, object]
    scale: Tensor | float
    mask: Tensor | bool | None
    is_observed: bool


def sample_sites(trace: Trace) -> dict[str, TraceSite]:
    """Return the sample sites of a trace by name, without the subsample sites of plates."""
    return {
        name: cast(TraceSite, site)
        for name, site in trace.nodes.items()
        if site["type"] == "sample" and not site_is_subsample(site)
    }


def site_log_density(site: TraceSite) -> Tensor:
    """Return a site's scaled and masked log density, which is -inf outside the support."""
    fn, value = site["fn"], site["value"]
    if not isinstance(fn, Distribution) or not isinstance(value, Tensor):
        terms = fn.log_prob(value, *site["args"], **site["kwargs"])
    else:
        with set_validation(False):
            terms = log_density(fn, value)
        if terms.shape != fn.batch_shape:
            terms = terms + terms.new_zeros(fn.batch_shape)
    return scale_and_mask(terms, site["scale"], site["mask"])


def base_distribution(fn: Distribution) -> Distribution:
    """Return the distribution beneath any masks, expansions and `to_event` calls."""
    return [*_layers(fn)][-1]


def masked_as_nan(site: TraceSite, value: Tensor) -> Tensor:
    """Return `value` with NaN wherever a mask of the site leaves it out of the density."""
    for mask, fn in masks_of(site):
        mask = torch.as_tensor(mask, device=value.device)
        value = value.where(mask[(..., *[None] * len(fn.event_shape))], torch.nan)
    return value


def masks_of(site: TraceSite) -> list[tuple[Tensor | bool, Distribution]]:
    """Return each mask of a site, with the distribution whose batch it applies to."""
    masks = [(site["mask"], site["fn"]), *((mask_of(fn), fn) for fn in _layers(site["fn"]))]
    return [(mask, fn) for mask, fn in masks if mask is not None]


def require_no_subsampling(traces: Sequence[Trace], needed_by: str) -> None:
    """Raise if a plate selected different rows in different runs of a program."""
    for name, site in traces[0].nodes.items():
        if site["type"] != "sample" or not site_is_subsample(site):
            continue
        rows = [cast(Tensor, trace.nodes[name]["value"]) for trace in traces if name in trace]
        if not all(torch.equal(rows[0], other) for other in rows):
            raise ValueError(
                f"{needed_by} needs all the data in every run of the program, but the plate "
                f"{name!r} takes a random subsample. Leave out subsample_size, or use SVI."
            )


def _layers(fn: Distribution) -> Iterator[Distribution]:
    """Yield `fn` and each distribution that it wraps, outermost first."""
    yield fn
    if hasattr(fn, "base_dist"):
        yield from _layers(fn.base_dist)
