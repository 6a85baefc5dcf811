"""Reading the sample sites of a Pyro trace."""

from typing import Any

import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..laws.densities import log_density
from ..tensors.context import validation


def sample_sites(trace: Any) -> dict[str, Any]:
    """The sample statements of a trace, by name, without those that plates make."""
    return {
        name: site
        for name, site in trace.nodes.items()
        if site["type"] == "sample" and not site_is_subsample(site)
    }


def site_log_density(site: Any) -> Tensor:
    """A site's scaled and masked log density, which is -inf outside the support."""
    fn, value = site["fn"], site["value"]
    if not isinstance(fn, torch.distributions.Distribution) or not isinstance(value, Tensor):
        terms = fn.log_prob(value, *site["args"], **site["kwargs"])
    else:
        with validation(False):
            terms = log_density(fn, value)
        if terms.shape != fn.batch_shape:
            terms = terms + terms.new_zeros(fn.batch_shape)
    return scale_and_mask(terms, site["scale"], site["mask"])


def unwrapped(fn: Any) -> Any:
    """The distribution beneath any masks, expansions and `to_event` calls."""
    while hasattr(fn, "base_dist"):
        fn = fn.base_dist
    return fn
