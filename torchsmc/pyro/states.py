"""Draws of the hidden states and of forecasts, from posterior draws of the parameters."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from ..results.forecast import Forecast
from ..tensors.arrays import Inputs
from ..tensors.checks import check_count
from ..tensors.particles import tree_stack
from ..tensors.pytree import UserState, tree_map
from .hmm import ParticleHMM, observed_value
from .program import PyroProgram
from .repeated_warnings import once_each
from .sites import base_distribution, require_no_subsampling, sample_sites

HMMSites = dict[str, tuple[ParticleHMM, Tensor]]
"""The `ParticleHMM` sites of one run of a program, each with its value."""


@once_each
@torch.no_grad()
def sample_states(
    pyro_model: Callable[..., object],
    posterior_samples: Mapping[str, Tensor],
    *args: object,
    **kwargs: object,
) -> dict[str, UserState]:
    """Draw one path of the hidden state given all the data, for each draw of the parameters.

    Args:
        pyro_model: A program with one or more observed `ParticleHMM` sites.
        posterior_samples: Draws by site name, each with the draws first, as `mcmc.get_samples()`
            or `Predictive(guide, ...)` gives them. Each draw costs one run of the filter. Draws of
            a site that the program observes are ignored.
        *args: Passed to the program.
        **kwargs: Passed to the program.

    Returns:
        For each such site, paths of shape `(draws, *batch, duration, *event)`. A masked
        series counts as unobserved.
    """
    runs = _sites_by_draw(PyroProgram(pyro_model, args, kwargs), posterior_samples, "sample_states")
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
) -> dict[str, UserState]:
    """Draw the state of each step given the data up to that step, for each posterior draw.

    Arguments and shapes are as for `sample_states`. The steps are drawn independently, so they do
    not form a path. The parameters are still those fitted to all the data.
    """
    runs = _sites_by_draw(PyroProgram(pyro_model, args, kwargs), posterior_samples, "filter_states")
    return tree_stack(
        [{name: hmm.filter_states(y) for name, (hmm, y) in run.items()} for run in runs]
    )


@once_each
@torch.no_grad()
def forecast(
    pyro_model: Callable[..., object],
    posterior_samples: Mapping[str, Tensor],
    *args: object,
    num_steps: int | None = None,
    future_times: Any = None,
    num_samples: int = 1000,
    future_inputs: Inputs = None,
    **kwargs: object,
) -> dict[str, Forecast]:
    """Return a forecast for each `ParticleHMM` site, with equal shares from each posterior draw.

    Args:
        pyro_model: As for `sample_states`, as are `posterior_samples`, `args` and `kwargs`.
        num_steps: The number of steps to forecast.
        future_times: In place of `num_steps`, the `times` of `ParticleFilter.forecast`.
        num_samples: The number of paths, rounded up to a multiple of the number of draws.
        future_inputs: A row for each of the steps to come, if there are inputs. If several
            sites have different ones, a dict with those of each site under its name.
    """
    num_samples = check_count("num_samples", num_samples)
    per_draw = -(-num_samples // _num_draws(posterior_samples))  # Rounded up.
    futures: dict[str, list[Forecast]] = {}
    for run in _sites_by_draw(PyroProgram(pyro_model, args, kwargs), posterior_samples, "forecast"):
        by_site = _inputs_by_site(future_inputs, run)
        for name, (hmm, y) in run.items():
            future = hmm.forecast(
                y, num_steps, times=future_times, num_samples=per_draw, inputs=by_site.get(name)
            )
            futures.setdefault(name, []).append(future)
    return {name: _concat_forecasts(parts) for name, parts in futures.items()}


def _sites_by_draw(
    program: PyroProgram, draws: Mapping[str, Tensor], needed_by: str
) -> Iterator[HMMSites]:
    """Run the program at each posterior draw, and yield its `ParticleHMM` sites."""
    first, program = None, program.beside_data()
    for index in range(_num_draws(draws)):
        trace = program.trace({name: values[index] for name, values in draws.items()})
        first = trace if first is None else first
        require_no_subsampling([first, trace], needed_by)
        observed = {
            name: (hmm, observed_value(hmm, site))
            for name, site in sample_sites(trace).items()
            if isinstance(hmm := base_distribution(site["fn"]), ParticleHMM)
        }
        if not observed:
            raise ValueError("the program has no ParticleHMM site")
        yield observed


def _num_draws(draws: Mapping[str, Tensor]) -> int:
    """Return the number of posterior draws.

    A program fitted by `pyro.param` alone has no draws. It is run once, so the result is 1.
    """
    if not isinstance(draws, Mapping):
        raise TypeError(
            "posterior_samples must be a dict of draws, as mcmc.get_samples(100) or "
            f"Predictive(guide, num_samples=100)(*args) gives, got {type(draws).__name__}"
        )
    sizes = {len(values) for values in draws.values()} or {1}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(f"posterior_samples must have one number of draws, got {sorted(sizes)}")
    return sizes.pop()


def _inputs_by_site(inputs: Inputs, run: HMMSites) -> Mapping[str, Inputs]:
    """Return the future inputs of each site: its own if given by name, else the common ones."""
    if len(run) > 1 and isinstance(inputs, Mapping) and inputs.keys() <= run.keys():
        return inputs
    return dict.fromkeys(run, inputs)


def _concat_forecasts(parts: list[Forecast]) -> Forecast:
    """Concatenate forecasts along their sample dimension."""
    fields = zip(*parts, strict=True)
    whole = Forecast(*(tree_map(lambda *draws: torch.cat(draws, 1), *field) for field in fields))
    whole.periods = parts[0].periods
    return whole
