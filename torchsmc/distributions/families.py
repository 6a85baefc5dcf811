"""Identifying the family of a distribution and unwrapping it, without importing Pyro.

A subclass may replace `log_prob` or the sampler, so `isinstance` does not show that a family's
formulas hold. A shortcut goes by the class that defines the method which it replaces.
"""

from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.distributions import (
    Categorical,
    Distribution,
    Independent,
    LowRankMultivariateNormal,
    MultivariateNormal,
    Normal,
)

from ..tensors.pyro_compat import mask_of

if TYPE_CHECKING:
    from typing_extensions import TypeIs

GAUSSIANS = (MultivariateNormal, LowRankMultivariateNormal)


class CompoundDistribution(Distribution):
    """A distribution that builds its components anew for each draw and each density."""

    def components(self) -> list[Distribution]:
        """Return the components that the latest draw or density built."""
        raise NotImplementedError


class Unwrapped(NamedTuple):
    """The distribution inside any wrappers that only sum, expand or mask its density.

    Attributes:
        base: That distribution.
        mask: Where its density counts, or None if it is not masked. The mask broadcasts to the
            shape of a value, `(*batch, *event)`.
    """

    base: Distribution
    mask: Tensor | None


def wrapped_by(distribution: Distribution) -> Distribution | None:
    """Return the base of a wrapper that only sums, expands or masks its density, or else None."""
    is_pyro_wrapper = pyro_family(distribution) in ("MaskedDistribution", "ExpandedDistribution")
    if is_pyro_wrapper or family_of(distribution) is Independent:
        return vars(distribution)["base_dist"]
    return None


def unwrap(distribution: Distribution) -> Unwrapped:
    """Remove every wrapper that only sums, expands or masks a density, and combine the masks."""
    if (inner := wrapped_by(distribution)) is None:
        return Unwrapped(distribution, None)
    base, inner_mask = unwrap(inner)
    if (given := mask_of(distribution)) is None:
        return Unwrapped(base, inner_mask)
    mask = torch.as_tensor(given).bool()[..., *[None] * len(distribution.event_shape)]
    return Unwrapped(base, mask if inner_mask is None else mask & inner_mask)


def unwrap_independent(distribution: Distribution) -> Distribution:
    """Return the distribution inside any wrappers that only sum or expand its density."""
    while mask_of(distribution) is None and (inner := wrapped_by(distribution)) is not None:
        distribution = inner
    return distribution


def inner_distributions(distribution: object) -> list[Distribution]:
    """Return the distributions that this one is built from."""
    if isinstance(distribution, CompoundDistribution):
        return distribution.components()
    attributes = getattr(distribution, "__dict__", {})
    return [x for x in attributes.values() if isinstance(x, Distribution)]


def family_of(distribution: object, method: str = "log_prob") -> type | None:
    """Return the class that defines this method of a distribution, or None if no class does."""
    if method in getattr(distribution, "__dict__", ()):
        return None
    return _defining_class(type(distribution), method)  # type: ignore[arg-type]


def pyro_family(distribution: Distribution) -> str | None:
    """Return the name of the Pyro class that defines this distribution's `log_prob`, or None."""
    family = family_of(distribution)
    return family.__name__ if family and family.__module__.startswith("pyro.") else None


def has_gaussian_density(distribution: Distribution) -> bool:
    """Return whether `log_prob` is that of a normal distribution, univariate or multivariate."""
    skips_nan = pyro_family(distribution) in ("NanMaskedNormal", "NanMaskedMultivariateNormal")
    return skips_nan or family_of(distribution) in (Normal, *GAUSSIANS)


def has_custom_log_prob(distribution: Distribution) -> bool:
    """Return whether the distribution's `log_prob` is defined outside PyTorch, Pyro and here."""
    return _package(family_of(distribution)) not in ("torch", "pyro", "torchsmc")


def replaces_sampler(distribution: Distribution) -> bool:
    """Return whether a user's subclass replaces the sampler of a family of PyTorch or Pyro."""
    method = "rsample" if distribution.has_rsample else "sample"
    return _package(family_of(distribution, method)) not in ("torch", "pyro") and any(
        _package(kind) in ("torch", "pyro") and kind is not Distribution and method in vars(kind)
        for kind in type(distribution).__mro__
    )


def with_inherited(member: str, distribution: Distribution) -> Distribution | None:
    """Return any component that replaces `log_prob`, but inherits a `member` of the old density.

    The member is `"mean"` or `"sample"`. The latter stands for `rsample` if there is one.
    """
    name = "rsample" if member == "sample" and distribution.has_rsample else member
    density, source = family_of(distribution), _defining_class(type(distribution), name)  # type: ignore[arg-type]
    libraries = ("torch", "pyro")
    is_replaced = _package(density) not in libraries and _package(source) in libraries
    if is_replaced and source is not Distribution:
        return distribution
    found = (with_inherited(member, inner) for inner in inner_distributions(distribution))
    return next(filter(None, found), None)


def is_distribution(part: object) -> "TypeIs[Distribution]":
    """Return whether `part` is a distribution rather than a value."""
    return hasattr(part, "batch_shape")


def is_categorical(distribution: object) -> bool:
    """Return whether this is, or wraps, a `Categorical`, whose values a model may index with."""
    base = getattr(distribution, "base_dist", None)
    inner = base or getattr(distribution, "component_distribution", None)
    return isinstance(distribution, Categorical) if inner is None else is_categorical(inner)


@lru_cache(maxsize=256)
def _defining_class(kind: type, name: str) -> type | None:
    return next((base for base in kind.__mro__ if name in vars(base)), None)


def _package(kind: type | None) -> str | None:
    return None if kind is None else kind.__module__.partition(".")[0]
