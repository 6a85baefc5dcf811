"""Tells what kind of distribution a model returned, without importing Pyro."""

from typing import TYPE_CHECKING

from torch.distributions import Categorical, Distribution, Independent

if TYPE_CHECKING:
    from typing_extensions import TypeIs


class CompoundDistribution(Distribution):
    """A law that builds the distributions it is made of anew for each draw and density."""

    def components(self) -> list[Distribution]:
        """Those of the last."""
        raise NotImplementedError


def unwrap_independent(distribution: Distribution) -> Distribution:
    """A distribution without the `Independent` around it."""
    return (
        unwrap_independent(distribution.base_dist)
        if isinstance(distribution, Independent)
        else distribution
    )


def inner_distributions(distribution: object) -> list[Distribution]:
    """The distributions that this one holds."""
    if isinstance(distribution, CompoundDistribution):
        return distribution.components()
    return [
        x for x in getattr(distribution, "__dict__", {}).values() if isinstance(x, Distribution)
    ]


def pyro_family(distribution: Distribution) -> str | None:
    """The name of the class of Pyro's whose `log_prob` this law has, if any."""
    method = type(distribution).log_prob
    return method.__qualname__.partition(".")[0] if method.__module__.startswith("pyro.") else None


def has_custom_log_prob(distribution: Distribution) -> bool:
    """Whether the user wrote its `log_prob`."""
    return type(distribution).log_prob.__module__.partition(".")[0] not in (
        "torch",
        "pyro",
        "torchsmc",
    )


def is_distribution(part: object) -> "TypeIs[Distribution]":
    """Whether `part` is a distribution rather than a value."""
    return hasattr(part, "batch_shape")


def is_categorical(distribution: object) -> bool:
    """Whether its values are integers, with which a model may index."""
    inner = getattr(distribution, "base_dist", None) or getattr(
        distribution, "component_distribution", None
    )
    return isinstance(distribution, Categorical) if inner is None else is_categorical(inner)
