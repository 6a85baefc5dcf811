"""Identifying the kind of a distribution, without importing Pyro."""

from typing import TYPE_CHECKING

from torch.distributions import Categorical, Distribution, Independent

if TYPE_CHECKING:
    from typing_extensions import TypeIs


class CompoundDistribution(Distribution):
    """A distribution that builds its components anew for each draw and each density."""

    def components(self) -> list[Distribution]:
        """Return the components that the latest draw or density built."""
        raise NotImplementedError


def unwrap_independent(distribution: Distribution) -> Distribution:
    """Return the distribution inside any `Independent` wrappers."""
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    return distribution


def inner_distributions(distribution: object) -> list[Distribution]:
    """Return the distributions that this one is built from."""
    if isinstance(distribution, CompoundDistribution):
        return distribution.components()
    attributes = getattr(distribution, "__dict__", {})
    return [x for x in attributes.values() if isinstance(x, Distribution)]


def pyro_family(distribution: Distribution) -> str | None:
    """Return the name of the Pyro class that defines this distribution's `log_prob`, or None."""
    method = type(distribution).log_prob
    return method.__qualname__.partition(".")[0] if method.__module__.startswith("pyro.") else None


def has_custom_log_prob(distribution: Distribution) -> bool:
    """Return whether the distribution's `log_prob` is defined outside PyTorch, Pyro and here."""
    package = type(distribution).log_prob.__module__.partition(".")[0]
    return package not in ("torch", "pyro", "torchsmc")


def is_distribution(part: object) -> "TypeIs[Distribution]":
    """Return whether `part` is a distribution rather than a value."""
    return hasattr(part, "batch_shape")


def is_categorical(distribution: object) -> bool:
    """Return whether this is, or wraps, a `Categorical`, whose values a model may index with."""
    base = getattr(distribution, "base_dist", None)
    inner = base or getattr(distribution, "component_distribution", None)
    return isinstance(distribution, Categorical) if inner is None else is_categorical(inner)
