"""The supports of distributions, and a density of zero for values outside them."""

from typing import TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution, constraints, transform_to
from torch.distributions.constraints import Constraint

from ..tensors.weights import NEG_INF

S = TypeVar("S", bound=Constraint | None)


def support_of(distribution: Distribution) -> Constraint | None:
    """Return the support that a distribution declares, or None."""
    try:
        return distribution.support
    except NotImplementedError:
        return None


def elementwise_support(support: Constraint | None) -> Constraint | None:
    """Return a support without the wrappers for event dimensions and for mixtures."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint  # type: ignore[union-attr]
    return support


def without_event_dims(support: S) -> Constraint | S:
    """Return a support without the wrappers for event dimensions. That for a mixture stays."""
    if isinstance(support, constraints.independent):
        return without_event_dims(support.base_constraint)
    return support


def bounds_of(support: Constraint | None) -> list[Tensor | float]:
    """Return whichever of a lower and an upper bound the support has."""
    names = ("lower_bound", "upper_bound")
    return [bound for name in names if (bound := getattr(support, name, None)) is not None]


def has_transformed_support(distribution: Distribution) -> bool:
    """Return whether the declared support is only the codomain of the distribution's transforms."""
    return getattr(type(distribution), "support", None) is TransformedDistribution.support


def support_depends_on_parameters(distribution: Distribution) -> bool:
    """Return whether the density may drop to zero at a boundary that depends on the parameters."""
    components = getattr(distribution, "component_distribution", None)
    inner = getattr(distribution, "base_dist", components)
    if has_transformed_support(distribution):
        # The transforms may move any boundary of the base, but the whole space has none.
        if inner is None or elementwise_support(support_of(inner)) is not constraints.real:
            return True
        return support_depends_on_parameters(inner)
    bounds = bounds_of(support_of(distribution))
    if getattr(distribution, "is_indicator", False) or any(isinstance(b, Tensor) for b in bounds):
        return True
    return inner is not None and support_depends_on_parameters(inner)


def move_into_support(support: Constraint | None, value: Tensor) -> tuple[Tensor, Tensor | None]:
    """Replace the entries of `value` outside `support`, so that `log_prob` never sees them.

    Returns:
        The new value, and a term to add to its log density: -inf where an entry was replaced, and 0
        elsewhere. The term is None if the support allows every value. Adding the term, instead of
        masking, keeps a NaN in the parameters visible.
    """
    if support is None:
        return value, None
    base = without_event_dims(support)
    if base is constraints.real or constraints.is_dependent(base):
        return value, None
    checked = value
    if isinstance(base, constraints.multinomial) and value.is_floating_point():
        checked = value * (1 - 4 * torch.finfo(value.dtype).eps)  # The sum may be rounded up.
    inside = support.check(checked)
    keep = inside.view(inside.shape + (1,) * support.event_dim)
    return torch.where(keep, value, _point_in(base, value)), torch.where(inside, 0.0, NEG_INF)


def _point_in(support: Constraint, like: Tensor) -> Tensor | float:
    """Return some point inside `support` that broadcasts with `like`."""
    lower, upper = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    if support is constraints.one_hot:
        return (torch.arange(like.shape[-1], device=like.device) == 0).to(like.dtype)
    if support.is_discrete:
        return 0 if lower is None else lower
    if lower is not None and upper is not None:
        return (lower + upper) / 2
    if lower is not None:
        return lower + abs(lower) + 1
    if upper is not None:
        return upper - abs(upper) - 1
    try:
        transform = transform_to(support)
    except NotImplementedError:
        return like
    return transform(like.new_ones(transform.inverse_shape(like.shape)))
