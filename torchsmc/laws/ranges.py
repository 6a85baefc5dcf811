"""Parameters outside their range, which validation would catch if it could stay on.

Many give no NaN: a draw with a negative scale looks like any other.
"""

from collections.abc import Iterable, Iterator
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
        fields = getattr(distribution, "__dict__", {})
        try:
            declared = distribution.arg_constraints
        except (NotImplementedError, AttributeError):
            declared = {}
        for name, constraint in declared.items():
            if isinstance(values := fields.get(name), Tensor):
                for sign, bound in _bounds(constraint):
                    yield Limit(type(distribution).__name__, name, values, sign, bound)
        yield from limits_of(part for part in fields.values() if isinstance(part, Distribution))


def _bounds(constraint: Any) -> Iterator[tuple[int, Any]]:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    if constraint is constraints.simplex:
        yield -1, 0.0
    for sign, name in ((-1, "lower_bound"), (1, "upper_bound")):
        if (bound := getattr(constraint, name, None)) is not None:
            yield sign, bound
