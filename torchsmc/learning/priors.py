"""Priors as users give them, of which some may depend on the parameters before them."""

from collections.abc import Callable, Mapping
from typing import TypeGuard

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, biject_to

from ..tensors.rng_streams import preserve_rng_state

Dependent = Callable[[dict[str, Tensor]], Distribution]
"""From one value of each earlier parameter, with no batch of them, to a prior."""

Priors = Mapping[str, Distribution | Dependent]


def is_dependent(prior: object) -> TypeGuard[Dependent]:
    """Whether a prior is a function. Pyro's distributions can be called too."""
    return callable(prior) and not isinstance(prior, Distribution | type)


def example_priors(priors: Priors) -> dict[str, Distribution]:
    """Each prior as a distribution, given fixed values of the others. No random number is used."""
    first, second = _priors_at(priors, 0.3), _priors_at(priors, -0.7)
    for name, prior in priors.items():
        if is_dependent(prior) and not _inside(first[name], 0.5).equal(_inside(second[name], 0.5)):
            raise ValueError(
                f"the support of the prior of {name!r} moves with other parameters. Give it a "
                "fixed one, and shift or scale the parameter in build."
            )
    return first


def dependent_log_density(prior: Dependent, earlier: dict[str, Tensor], value: Tensor) -> Tensor:
    """For a batch of values, and of the earlier parameters, in a first dimension."""
    return torch.vmap(lambda given, x: _unwrapped(prior(given)).log_prob(x))(earlier, value)


def dependent_draws(prior: Dependent, earlier: dict[str, Tensor], shape: tuple[int, ...]) -> Tensor:
    """A draw for each value of the earlier parameters, which have `shape` first: `()` or `(n,)`."""
    if not shape:
        return prior(dict(earlier)).sample()
    rows = ({name: x[row] for name, x in earlier.items()} for row in range(shape[0]))
    return torch.stack([prior(row).sample() for row in rows])


def _priors_at(priors: Priors, free: float) -> dict[str, Distribution]:
    """The priors when the parameters are near `free`, on the unconstrained scale."""
    distributions: dict[str, Distribution] = {}
    for name, prior in priors.items():
        distribution = prior
        if is_dependent(prior):
            values = {
                k: _inside(x, free + 0.1 * i) for i, (k, x) in enumerate(distributions.items())
            }
            try:
                distribution = prior(values)
            except KeyError as missing:
                raise ValueError(
                    f"the prior of {name!r} reads {missing}, which must come before it in priors"
                ) from missing
        if not isinstance(distribution, Distribution) or distribution.support.is_discrete:  # type: ignore[union-attr]
            raise ValueError(f"the prior of {name!r} must be a continuous distribution")
        distributions[name] = _unwrapped(distribution)
    return distributions


def _inside(distribution: Distribution, free: float) -> Tensor:
    """The point of a law's support whose unconstrained coordinates are all `free`."""
    onto = biject_to(distribution.support)
    with preserve_rng_state(torch.device("cpu")):
        return onto(torch.full_like(onto.inv(distribution.sample()), free))


def _unwrapped(distribution: Distribution) -> Distribution:
    """The same law with its independent parts as a batch, so that each has a density."""
    return (
        _unwrapped(distribution.base_dist)
        if isinstance(distribution, Independent)
        else distribution
    )
