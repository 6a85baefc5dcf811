"""Priors as users give them: distributions, or functions of the earlier parameters."""

import copy
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, TypeGuard, TypeVar, cast

import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to

from ..data.time_series import TimeSeries
from ..distributions.families import unwrap_independent
from ..tensors.pytree import device_of, iter_tensors
from ..tensors.rng_streams import preserve_rng_state

DependentPrior = Callable[[dict[str, Tensor]], Distribution]
"""A function from one unbatched value of each earlier parameter to a prior."""

Priors = Mapping[str, Distribution | DependentPrior]

P = TypeVar("P", bound=Priors)


def is_dependent(prior: object) -> TypeGuard[DependentPrior]:
    """Return whether a prior is a function. Pyro's distributions are callable, but are not."""
    return callable(prior) and not isinstance(prior, Distribution | type)


def example_priors(priors: Priors) -> dict[str, Distribution]:
    """Return each prior as a distribution, at fixed values of the parameters that it depends on.

    The random stream is not advanced.
    """
    first, second = _priors_at(priors, 0.3), _priors_at(priors, -0.7)
    for name, prior in priors.items():
        if not is_dependent(prior):
            continue
        if not _point_in_support(first[name], 0.5).equal(_point_in_support(second[name], 0.5)):
            raise ValueError(
                f"the support of the prior of {name!r} moves with other parameters. Give it a "
                "fixed one, and shift or scale the parameter in build."
            )
    return first


def beside_data(priors: P, build: Callable[..., Any], y: object, inputs: object) -> P:
    """Return the priors on the accelerator that the filters will run on, if there is one.

    That is the device of the data. If no tensor was given for those, it is that of the model.
    """
    if not isinstance(priors, Mapping):
        return priors
    device = device_of_data(y, inputs)
    if device.type == "cpu" and not any(True for _ in iter_tensors([y, inputs])):
        with suppress(Exception), preserve_rng_state(device):  # The sampler will report an error.
            values = {k: _point_in_support(x, 0.0) for k, x in example_priors(priors).items()}
            device = device_of([vars(module) for module in build(values).model.modules()])
    if device.type == "cpu":
        return priors
    placed = {
        name: partial(_call_on, device, prior) if is_dependent(prior) else moved(prior, device)
        for name, prior in priors.items()
    }
    return cast(P, placed)


def device_of_priors(priors: Priors) -> torch.device:
    """Return the accelerator that the priors are on, or else the CPU."""
    return device_of(example_priors(priors) if isinstance(priors, Mapping) else None)


def device_of_data(*data: object) -> torch.device:
    """Return the accelerator that some of the data are on, or else the CPU."""
    return device_of([(x.y, x.inputs) if isinstance(x, TimeSeries) else x for x in data])


def moved(distribution: Any, device: torch.device) -> Any:
    """Return a distribution with its tensors on `device`. The original is not changed."""
    if all(x.device == device for x in iter_tensors(distribution)):
        return distribution
    return copy.deepcopy(distribution, {id(x): x.to(device) for x in iter_tensors(distribution)})


def _call_on(device: torch.device, prior: DependentPrior, earlier: dict[str, Tensor]) -> Any:
    with device:
        return moved(prior(earlier), device)


def dependent_log_density(
    prior: DependentPrior, earlier: dict[str, Tensor], value: Tensor
) -> Tensor:
    """Return the prior's log density. `value` and `earlier` have a batch dimension first."""
    return torch.vmap(lambda given, x: unwrap_independent(prior(given)).log_prob(x))(earlier, value)


def draw_dependent(
    prior: DependentPrior, earlier: dict[str, Tensor], shape: tuple[int, ...]
) -> Tensor:
    """Draw once for each value of `earlier`, whose batch `shape` is `()` or `(n,)`."""
    if not shape:
        return prior(dict(earlier)).sample()
    rows = ({name: x[row] for name, x in earlier.items()} for row in range(shape[0]))
    return torch.stack([prior(row).sample() for row in rows])


def _priors_at(priors: Priors, unconstrained: float) -> dict[str, Distribution]:
    """Evaluate the priors with all the unconstrained coordinates near one value."""
    distributions: dict[str, Distribution] = {}
    for name, prior in priors.items():
        distribution = prior
        if is_dependent(prior):
            values = {
                key: _point_in_support(earlier, unconstrained + 0.1 * index)
                for index, (key, earlier) in enumerate(distributions.items())
            }
            try:
                distribution = prior(values)
            except KeyError as missing:
                raise ValueError(
                    f"the prior of {name!r} reads {missing}, which must come before it in priors"
                ) from missing
        if not isinstance(distribution, Distribution) or distribution.support.is_discrete:  # type: ignore[union-attr]
            raise ValueError(f"the prior of {name!r} must be a continuous distribution")
        distributions[name] = unwrap_independent(distribution)
    return distributions


def _point_in_support(distribution: Distribution, unconstrained: float) -> Tensor:
    """Return the point of the support whose unconstrained coordinates all have one value."""
    to_support = biject_to(distribution.support)
    with preserve_rng_state(device_of(distribution)):
        return to_support(torch.full_like(to_support.inv(distribution.sample()), unconstrained))
