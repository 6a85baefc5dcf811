"""Tells what kind of distribution a model returned, without importing Pyro."""

from typing import TYPE_CHECKING

from torch.distributions import Categorical, Distribution, Independent

if TYPE_CHECKING:
    from typing_extensions import TypeIs


class Compound(Distribution):
    """A law that builds the distributions it is made of anew for each draw and density."""

    def components(self) -> list[Distribution]:
        """Those of the last."""
        raise NotImplementedError


def bare(law: Distribution) -> Distribution:
    """A distribution without the `Independent` around it."""
    return bare(law.base_dist) if isinstance(law, Independent) else law


def parts_of(law: object) -> list[Distribution]:
    """The distributions that this one holds."""
    if isinstance(law, Compound):
        return law.components()
    return [x for x in getattr(law, "__dict__", {}).values() if isinstance(x, Distribution)]


def pyro_family(law: Distribution) -> str | None:
    """The name of the class of Pyro's whose `log_prob` this law has, if any."""
    method = type(law).log_prob
    return method.__qualname__.partition(".")[0] if method.__module__.startswith("pyro.") else None


def has_own_density(law: Distribution) -> bool:
    """Whether the user wrote its `log_prob`."""
    return type(law).log_prob.__module__.partition(".")[0] not in ("torch", "pyro", "torchsmc")


def is_distribution(part: object) -> "TypeIs[Distribution]":
    """Whether `part` is a distribution rather than a value."""
    return hasattr(part, "batch_shape")


def draws_labels(law: object) -> bool:
    """Whether its values are integers, with which a model may index."""
    inner = getattr(law, "base_dist", None) or getattr(law, "component_distribution", None)
    return isinstance(law, Categorical) if inner is None else draws_labels(inner)
