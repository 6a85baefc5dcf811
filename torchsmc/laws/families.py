"""Tells what kind of distribution a model returned, without importing Pyro."""

from torch.distributions import Distribution, Independent


def bare(law: Distribution) -> Distribution:
    """A distribution without the `Independent` around it."""
    return bare(law.base_dist) if isinstance(law, Independent) else law


def parts_of(law: object) -> list[Distribution]:
    """The distributions that this one holds."""
    return [x for x in getattr(law, "__dict__", {}).values() if isinstance(x, Distribution)]


def pyro_family(law: Distribution) -> str | None:
    """The name of the class of Pyro's whose `log_prob` this law has, if any."""
    method = type(law).log_prob
    return method.__qualname__.partition(".")[0] if method.__module__.startswith("pyro.") else None


def has_own_density(law: Distribution) -> bool:
    """Whether the user wrote its `log_prob`."""
    return type(law).log_prob.__module__.partition(".")[0] not in ("torch", "pyro", "torchsmc")
