"""Parameters outside their range, which validation would catch if it could stay on.

Many give no NaN: a draw with a negative scale looks like any other.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Binomial, Distribution, constraints
from torch.distributions.constraints import Constraint
from torch.distributions.utils import lazy_property

from .families import inner_distributions

BOUND_TOLERANCE = 1e-6
"""Rounding may take a probability this far outside its range."""

TRIAL_COUNT_BOUND = "number of trials"
"""The name of the limit on a binomial draw in float32."""

_WHOLE = 0  # In place of the sign of a lower bound, for a parameter that must be whole too.


class RangeCheck(NamedTuple):
    """A parameter that must stay in its range."""

    method: str
    family: str
    name: str


class ParameterBound(NamedTuple):
    """The values of a parameter, and a bound that they may reach: below if `sign` is -1."""

    family: str
    name: str
    values: Tensor
    sign: int
    bound: Tensor | float
    batch_dims: int

    def excess(self) -> Tensor:
        """How far each value is beyond the bound."""
        return self.values - self.bound if self.sign > 0 else self.bound - self.values

    def is_satisfied(self) -> bool:
        """Whether every value is within the bound. It is quick, but reads the device."""
        if isinstance(self.bound, Tensor) or not self.values.numel():
            return not (self.excess() > BOUND_TOLERANCE).any()
        extreme = self.values.max() if self.sign > 0 else self.values.min()
        return not self.sign * (extreme.item() - self.bound) > BOUND_TOLERANCE


def parameter_bounds(
    distributions: Iterable[object], drawn: bool = False
) -> Iterator[ParameterBound]:
    """The limits of these distributions, and of those that they are made of.

    There is one more if they are `drawn` from: beyond 2^24 trials, PyTorch's binomial draws in
    float32 have the wrong variance, and no longer add up.
    """
    for distribution in distributions:
        kind: type = type(distribution)
        fields = getattr(distribution, "__dict__", {})
        fixed = None if "arg_constraints" in fields else _fixed_bounds(kind)
        for name, sign, bound in _all_bounds(distribution) if fixed is None else fixed:
            if isinstance(values := fields.get(name), Tensor):
                dims = len(getattr(distribution, "batch_shape", values.shape))
                if sign == _WHOLE:
                    miss = (values - values.round().clamp(min=bound)).abs()
                    yield ParameterBound(kind.__name__, name, miss, 1, 0.0, dims)
                else:
                    yield ParameterBound(kind.__name__, name, values, sign, bound, dims)
        if drawn and isinstance(distribution, Binomial):
            counts = distribution.total_count
            if counts.dtype == torch.float32:
                yield ParameterBound(
                    "Binomial", TRIAL_COUNT_BOUND, counts, 1, 2.0**24, counts.dim()
                )
        if parts := inner_distributions(distribution):
            yield from parameter_bounds(parts, drawn)


def fail_validation_only_on_bounds(distributions: Iterable[Distribution], allow_nan: bool) -> bool:
    """Whether validation refuses these only for a parameter on its bound, or an allowed NaN."""
    refused = False
    for constraint, values in _constrained(distributions):
        valid = constraint.check(values)
        refused = refused or not valid.all()
        passes = valid | _is_on_bound(constraint, values)
        if allow_nan:
            passes = passes | values.isnan().reshape(*valid.shape, -1).any(-1)
        if not passes.all():
            return False
    return refused


def _constrained(distributions: Iterable[Distribution]) -> Iterator[tuple[Constraint, Tensor]]:
    """What validation checks, entry by entry where it can be."""
    for distribution in distributions:
        for name, constraint in _declared(distribution).items():
            is_lazy = isinstance(getattr(type(distribution), name, None), lazy_property)
            if constraints.is_dependent(constraint) or (is_lazy and name not in vars(distribution)):
                continue
            if isinstance(values := getattr(distribution, name, None), Tensor):
                yield _entrywise(constraint), values


def _is_on_bound(constraint: Constraint, values: Tensor) -> Tensor | bool:
    if constraint is constraints.lower_cholesky:
        return (values == values.tril()).all((-2, -1)) & (values.diagonal(0, -2, -1) >= 0).all(-1)
    found: Tensor | bool = False
    for _, bound in () if constraint.event_dim else _bounds(constraint):
        found = found | (values == bound)
    return found


@lru_cache(256)
def _fixed_bounds(kind: type) -> list[tuple[str, int, Tensor | float]] | None:
    """Those of a family, unless they depend on the instance."""
    return _all_bounds(kind) if isinstance(getattr(kind, "arg_constraints", None), dict) else None


def _all_bounds(owner: object) -> list[tuple[str, int, Tensor | float]]:
    declared = _declared(owner).items()
    return [(name, *pair) for name, constraint in declared for pair in _bounds(constraint)]


def _declared(owner: object) -> dict[str, Constraint]:
    try:
        return getattr(owner, "arg_constraints", {})
    except NotImplementedError:
        return {}


def _entrywise(constraint: Constraint) -> Constraint:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def _bounds(constraint: Constraint) -> Iterator[tuple[int, Tensor | float]]:
    constraint = _entrywise(constraint)
    if constraint is constraints.nonnegative_integer:
        yield _WHOLE, 0.0
        return
    if constraint is constraints.simplex:
        yield -1, 0.0
    for sign, name in ((-1, "lower_bound"), (1, "upper_bound")):
        if (bound := getattr(constraint, name, None)) is not None:
            yield sign, bound
