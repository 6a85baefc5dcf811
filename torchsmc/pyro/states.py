"""From draws of the parameters to draws of the hidden states, and of the future."""

from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Tensor

from ..results.forecast import Forecast
from ..tensors.arrays import Inputs
from ..tensors.checks import check_count
from ..tensors.pytree import State, tree_map, tree_stack
from .hmm import ParticleHMM, observed_at
from .program import PyroProgram
from .sites import refuse_subsampling, sample_sites, unwrapped
from .warn_once import once_each

Observed = dict[str, tuple[ParticleHMM, Tensor]]
"""The `ParticleHMM` sites of one run of a program, each with its value."""


@once_each
@torch.no_grad()
def sample_states(
    pyro_model: Callable[..., object],
    posterior_samples: Mapping[str, Tensor],
    *args: object,
    **kwargs: object,
) -> dict[str, State]:
    """One path of the hidden state, given all the data, for each posterior draw of the parameters.

    Args:
        pyro_model: A program with one or more observed `ParticleHMM` sites.
        posterior_samples: Draws by site name, each with the draws first, as `mcmc.get_samples()`
            or `Predictive(guide, ...)` gives them. Each costs one filter.
        *args: For the program.
        **kwargs: For the program.

    Returns:
        For each such site, paths of shape `(draws, *batch, duration, *event)`. A masked
        series counts as unobserved.
    """
    runs = _runs(PyroProgram(pyro_model, args, kwargs), posterior_samples, "sample_states")
    return tree_stack(
        [{name: hmm.sample_states(y) for name, (hmm, y) in run.items()} for run in runs]
    )


@once_each
@torch.no_grad()
def filter_states(
    pyro_model: Callable[..., object],
    posterior_samples: Mapping[str, Tensor],
    *args: object,
    **kwargs: object,
) -> dict[str, State]:
    """As `sample_states`, but the state of each step is drawn given the data up to that step.

    The steps are drawn apart, so they make no path. The parameters are as they were fitted, to all
    the data.
    """
    runs = _runs(PyroProgram(pyro_model, args, kwargs), posterior_samples, "filter_states")
    return tree_stack(
        [{name: hmm.filter_states(y) for name, (hmm, y) in run.items()} for run in runs]
    )


@once_each
@torch.no_grad()
def forecast(
    pyro_model: Callable[..., object],
    posterior_samples: Mapping[str, Tensor],
    *args: object,
    num_steps: int,
    num_samples: int = 1000,
    future_inputs: Inputs = None,
    **kwargs: object,
) -> dict[str, Forecast]:
    """For each `ParticleHMM` site, futures after its data, shared equally among the draws.

    Args:
        pyro_model: As for `sample_states`, as are `posterior_samples`, `args` and `kwargs`.
        num_steps: How far ahead.
        num_samples: How many futures, rounded up to a multiple of the number of draws.
        future_inputs: A row for each of the steps to come, if there are inputs. If several
            sites have different ones, a dict with those of each site under its name.
    """
    each = -(-check_count("num_samples", num_samples) // _number_of(posterior_samples))
    futures: dict[str, list[Forecast]] = {}
    for run in _runs(PyroProgram(pyro_model, args, kwargs), posterior_samples, "forecast"):
        by_site = _by_site(future_inputs, run)
        for name, (hmm, y) in run.items():
            future = hmm.forecast(y, num_steps, num_samples=each, inputs=by_site.get(name))
            futures.setdefault(name, []).append(future)
    return {name: _pooled(parts) for name, parts in futures.items()}


def _runs(program: PyroProgram, draws: Mapping[str, Tensor], who: str) -> Iterator[Observed]:
    first = None
    for place in range(_number_of(draws)):
        trace = program.trace({name: values[place] for name, values in draws.items()})
        first = trace if first is None else first
        refuse_subsampling([first, trace], who)
        observed = {
            name: (hmm, observed_at(hmm, site))
            for name, site in sample_sites(trace).items()
            if isinstance(hmm := unwrapped(site["fn"]), ParticleHMM)
        }
        if not observed:
            raise ValueError("the program has no ParticleHMM site")
        yield observed


def _number_of(draws: Mapping[str, Tensor]) -> int:
    """A program that was fitted by `pyro.param` alone has no draws, and is run once."""
    if not isinstance(draws, Mapping):
        raise TypeError(
            "posterior_samples must be a dict of draws, as mcmc.get_samples(100) or "
            f"Predictive(guide, num_samples=100)(*args) gives, got {type(draws).__name__}"
        )
    sizes = {len(values) for values in draws.values()} or {1}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(f"posterior_samples must have one number of draws, got {sorted(sizes)}")
    return sizes.pop()


def _by_site(inputs: Inputs, run: Observed) -> Mapping[str, Inputs]:
    if len(run) > 1 and isinstance(inputs, Mapping) and inputs.keys() <= run.keys():
        return inputs
    return dict.fromkeys(run, inputs)


def _pooled(parts: list[Forecast]) -> Forecast:
    fields = zip(*parts, strict=True)
    whole = Forecast(*(tree_map(lambda *draws: torch.cat(draws, 1), *field) for field in fields))
    whole.periods = parts[0].periods
    return whole
