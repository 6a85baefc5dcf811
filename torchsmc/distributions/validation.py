"""Checks that the parameters of distributions are in range, for use while validation is off.

Many invalid parameters give no NaN: a draw with a negative scale looks like any other draw.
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
from .supports import without_event_dims

BOUND_TOLERANCE = 1e-6
"""Rounding may take a probability this far outside its range."""

TRIAL_COUNT_BOUND = "number of trials"
"""The name of the bound on the number of trials of a binomial draw in float32."""

POINT_MASS_BOUND = "point masses"
"""The name of the check that a proposal has no point mass where its target has a density."""

_INTEGER = 0  # Replaces the sign of a lower bound, for a parameter that must also be an integer.
_DIAGONAL = -2  # Replaces the sign of a lower bound that holds only for a matrix's diagonal.


class RangeCheck(NamedTuple):
    """Identifies a range check: the model method, the distribution's class and the parameter."""

    method: str
    family: str
    name: str


class ParameterBound(NamedTuple):
    """The values of a distribution's parameter, and an inclusive bound on them.

    `sign` is -1 for a lower bound, and 1 for an upper bound.
    """

    family: str
    name: str
    values: Tensor
    sign: int
    bound: Tensor | float
    batch_dims: int

    def excess(self) -> Tensor:
        """Return how far each value is beyond the bound. It is negative for a value inside."""
        return self.values - self.bound if self.sign > 0 else self.bound - self.values

    def is_satisfied(self) -> bool:
        """Return whether every value is within the bound. This synchronises with the device."""
        if isinstance(self.bound, Tensor) or not self.values.numel():
            return not (self.excess() > BOUND_TOLERANCE).any()
        extreme = self.values.max() if self.sign > 0 else self.values.min()
        return not self.sign * (extreme.item() - self.bound) > BOUND_TOLERANCE


def parameter_bounds(
    distributions: Iterable[object], drawn: bool = False
) -> Iterator[ParameterBound]:
    """Yield the bounds on the parameters of these distributions and of those inside them.

    If the distributions are `drawn` from, a float32 binomial is also limited to 2^24 trials. Beyond
    that, PyTorch's draws have the wrong variance, and their counts do not add up.
    """
    for distribution in distributions:
        kind: type = type(distribution)
        fields = getattr(distribution, "__dict__", {})
        fixed = None if "arg_constraints" in fields else _class_bounds(kind)
        for name, sign, bound in _all_bounds(distribution) if fixed is None else fixed:
            if isinstance(values := fields.get(name), Tensor):
                dims = len(getattr(distribution, "batch_shape", values.shape))
                if sign == _INTEGER:
                    distance = (values - values.round().clamp(min=bound)).abs()
                    yield ParameterBound(kind.__name__, name, distance, 1, 0.0, dims)
                elif sign == _DIAGONAL:
                    diagonal = values.diagonal(0, -2, -1)
                    yield ParameterBound(kind.__name__, name, diagonal, -1, bound, dims)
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
    """Return whether validation fails, and only because of parameters that equal their bounds.

    If `allow_nan`, a failure because of a NaN parameter is accepted too.
    """
    any_invalid = False
    for constraint, values in _constrained_parameters(distributions):
        valid = constraint.check(values)
        any_invalid = any_invalid or not valid.all()
        passes = valid | _is_on_bound(constraint, values)
        if allow_nan:
            passes = passes | values.isnan().reshape(*valid.shape, -1).any(-1)
        if not passes.all():
            return False
    return any_invalid


def _constrained_parameters(
    distributions: Iterable[Distribution],
) -> Iterator[tuple[Constraint, Tensor]]:
    """Yield each parameter that validation checks, with its constraint, entrywise if possible."""
    for distribution in distributions:
        for name, constraint in _arg_constraints(distribution).items():
            is_lazy = isinstance(getattr(type(distribution), name, None), lazy_property)
            if constraints.is_dependent(constraint) or (is_lazy and name not in vars(distribution)):
                continue
            if isinstance(values := getattr(distribution, name, None), Tensor):
                yield without_event_dims(constraint), values


def _is_on_bound(constraint: Constraint, values: Tensor) -> Tensor | bool:
    if constraint is constraints.lower_cholesky:
        return (values == values.tril()).all((-2, -1)) & (values.diagonal(0, -2, -1) >= 0).all(-1)
    found: Tensor | bool = False
    for _, bound in () if constraint.event_dim else _bounds(constraint):
        found = found | (values == bound)
    return found


@lru_cache(256)
def _class_bounds(kind: type) -> list[tuple[str, int, Tensor | float]] | None:
    """Return the bounds of a distribution class, or None if they depend on the instance."""
    return _all_bounds(kind) if isinstance(getattr(kind, "arg_constraints", None), dict) else None


def _all_bounds(owner: object) -> list[tuple[str, int, Tensor | float]]:
    """Return (parameter name, sign, bound) for each bound of a distribution or of its class."""
    declared = _arg_constraints(owner).items()
    return [(name, *pair) for name, constraint in declared for pair in _bounds(constraint)]


def _arg_constraints(owner: object) -> dict[str, Constraint]:
    try:
        return getattr(owner, "arg_constraints", {})
    except NotImplementedError:
        return {}


def _bounds(constraint: Constraint) -> Iterator[tuple[int, Tensor | float]]:
    """Yield (sign, bound) for each bound of a constraint."""
    constraint = without_event_dims(constraint)
    if constraint is constraints.nonnegative_integer:
        yield _INTEGER, 0.0
        return
    if constraint is constraints.lower_cholesky:
        yield _DIAGONAL, 0.0
    if constraint is constraints.simplex:
        yield -1, 0.0
    for sign, name in ((-1, "lower_bound"), (1, "upper_bound")):
        if (bound := getattr(constraint, name, None)) is not None:
            yield sign, bound
