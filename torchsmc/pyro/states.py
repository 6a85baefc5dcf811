"""From draws of the parameters to draws of the hidden states."""

from collections.abc import Callable, Mapping

import torch
from pyro import poutine
from torch import Tensor

from ..tensors.tree import State, stack
from .hmm import ParticleHMM
from .sites import refuse_subsampling, sample_sites, unmasked_value, unwrapped


@torch.no_grad()
def sample_states(
    pyro_model: Callable[..., object],
    posterior_samples: Mapping[str, Tensor],
    *args: object,
    **kwargs: object,
) -> dict[str, State]:
    """One path of the hidden state for each posterior draw of the parameters.

    Args:
        pyro_model: A program with one or more observed `ParticleHMM` sites.
        posterior_samples: Draws by site name, each with the draws first, as `mcmc.get_samples()`
            or `Predictive(guide, ...)` gives them.
        *args: For the program.
        **kwargs: For the program.

    Returns:
        For each such site, paths of shape `(draws, *batch, duration, *event)`. A masked
        series counts as unobserved.
    """
    sizes = {len(draws) for draws in posterior_samples.values()}
    if len(sizes) != 1:
        raise ValueError(f"posterior_samples must have one number of draws, got {sorted(sizes)}")
    paths, first = [], None
    for draw in range(sizes.pop()):
        values = {name: draws[draw] for name, draws in posterior_samples.items()}
        with poutine.block():
            trace = poutine.trace(poutine.condition(pyro_model, values)).get_trace(*args, **kwargs)
        first = trace if first is None else first
        refuse_subsampling([first, trace], "sample_states")
        sites = {
            name: hmm.sample_states(unmasked_value(site))
            for name, site in sample_sites(trace).items()
            if isinstance(hmm := unwrapped(site["fn"]), ParticleHMM)
        }
        if not sites:
            raise ValueError("the program has no ParticleHMM site")
        paths.append(sites)
    return stack(paths)
