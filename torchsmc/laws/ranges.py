"""Parameters outside their range, which validation would catch if it could stay on.

Many give no NaN: a draw with a negative scale looks like any other.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from torch import Tensor
from torch.distributions import Distribution, constraints

SLACK = 1e-6
"""Rounding may take a probability this far outside its range."""


class Range(NamedTuple):
    """A parameter that must stay in its range."""

    method: str
    family: str
    name: str


class Limit(NamedTuple):
    """The values of a parameter, and a bound that they may reach: below if `sign` is -1."""

    family: str
    name: str
    values: Tensor
    sign: int
    bound: Any
    batch_dims: int

    def excess(self) -> Tensor:
        """How far each value is beyond the bound."""
        return self.values - self.bound if self.sign > 0 else self.bound - self.values

    def is_kept(self) -> bool:
        """Whether every value is within the bound. It is quick, but reads the device."""
        if isinstance(self.bound, Tensor) or not self.values.numel():
            return not (self.excess() > SLACK).any()
        extreme = self.values.max() if self.sign > 0 else self.values.min()
        return not self.sign * (extreme.item() - self.bound) > SLACK


def limits_of(distributions: Iterable[Any]) -> Iterator[Limit]:
    """The limits of these distributions, and of those that they are made of."""
    for distribution in distributions:
        kind: Any = type(distribution)
        fields = getattr(distribution, "__dict__", {})
        fixed = None if "arg_constraints" in fields else _fixed_bounds(kind)
        for name, sign, bound in _all_bounds(distribution) if fixed is None else fixed:
            if isinstance(values := fields.get(name), Tensor):
                dims = len(getattr(distribution, "batch_shape", values.shape))
                yield Limit(kind.__name__, name, values, sign, bound, dims)
        if parts := [part for part in fields.values() if isinstance(part, Distribution)]:
            yield from limits_of(parts)


@lru_cache(256)
def _fixed_bounds(kind: Any) -> list[tuple[str, int, Any]] | None:
    """Those of a family, unless they depend on the instance."""
    return _all_bounds(kind) if isinstance(getattr(kind, "arg_constraints", None), dict) else None


def _all_bounds(owner: Any) -> list[tuple[str, int, Any]]:
    try:
        declared = owner.arg_constraints
    except (NotImplementedError, AttributeError):
        return []
    return [(name, *pair) for name, constraint in declared.items() for pair in _bounds(constraint)]


def _bounds(constraint: Any) -> Iterator[tuple[int, Any]]:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    if constraint is constraints.simplex:
        yield -1, 0.0
    for sign, name in ((-1, "lower_bound"), (1, "upper_bound")):
        if (bound := getattr(constraint, name, None)) is not None:
            yield sign, bound
