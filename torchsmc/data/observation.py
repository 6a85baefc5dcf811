"""One row of `y`, and the checks of which of its values are missing."""

from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor

from ..tensors.pytree import as_dict
from ..tensors.torch_compat import has_values
from ..tensors.warn import warn
from .named_observations import split_observation
from .signature import ModelSignature

PLACEHOLDER = 1.0
"""Replaces a missing value, so that no NaN reaches a gradient."""


class Missingness(Enum):
    """How many batch elements lack part or all of their observation at a step.

    `BETWEEN` is a sub-step before an observation. No likelihood is evaluated there.
    """

    NONE = 0
    SOME = 1
    ALL = 2
    BETWEEN = 3

    __hash__ = object.__hash__  # An enum's own is in Python, and a series hashes one for each step.

    @property
    def has_a_whole_row(self) -> bool:
        """Whether any batch element has all of its observation."""
        return self is Missingness.NONE or self is Missingness.SOME


class Observation(NamedTuple):
    """One row of `y`.

    Attributes:
        value: The row, with a finite placeholder for each missing entry.
        seen: The mask of the observed entries, or None if all are observed.
        missingness: How many batch elements have a missing entry.
    """

    value: Tensor
    seen: Tensor | None = None
    missingness: Missingness = Missingness.NONE

    def with_nans(self) -> Tensor:
        """Return the row with NaN for its missing entries, as a user's function expects it."""
        return self.value if self.seen is None else torch.where(self.seen, self.value, torch.nan)


def classify_steps(
    y: Tensor, missing: Tensor, signature: ModelSignature, start: int
) -> list[Missingness]:
    """Return the `Missingness` of each step.

    Raise if `y` is infinite, or is partly missing where the likelihood has no marginals.
    """
    if not has_values(y):
        return [Missingness.SOME] * len(y)
    if y.isfinite().all():
        return [Missingness.NONE] * len(y)
    if y.isinf().any():
        step = start + int(y.isinf().nonzero()[0, 0])
        raise ValueError(f"y is infinite in {y.dtype} at step {step}; mark missing values with NaN")
    missing = missing.reshape(len(y), -1, signature.observation_shape.numel())
    incomplete = missing.any(-1)
    partial = incomplete & ~missing.all(-1)
    if not signature.has_marginals and partial.any():
        raise ValueError(
            f"y is partly missing at step {start + int(partial.nonzero()[0, 0])}, and the "
            "distribution that likelihood returns cannot be marginalised over the missing part. "
            "Use Independent(...) or a multivariate normal, or make the whole observation NaN."
        )
    codes = incomplete.any(-1).int() + incomplete.all(-1).int()
    return [Missingness(code) for code in codes.tolist()]


def warn_of_assumed_marginals(missing: Tensor, signature: ModelSignature) -> None:
    """Warn if part of an event is missing, and only a subclass's own `log_prob` describes it."""
    for key, size in signature.assumed_marginals if has_values(missing) else ():
        parts = as_dict(split_observation(missing, signature, cast=False))
        events = parts.get(key, missing).reshape(-1, size)
        if (events.any(-1) & ~events.all(-1)).any():
            warn(
                "y is partly missing within a multivariate normal that has a log_prob of its own. "
                "That is called with the covariance of the observed part, which is right if it "
                "only transforms each error, as by wrapping an angle. If it does more, make the "
                "whole event NaN."
            )


def cast_if_categorical(y: Tensor, signature: ModelSignature) -> Tensor:
    """Cast `y` to int64 if the likelihood draws integers, so that a model can index with `y`."""
    if not signature.labelled:
        return y
    if has_values(y) and (y != y.round()).any():
        raise ValueError("likelihood is a distribution over whole numbers, but y has fractions")
    return y.long()
