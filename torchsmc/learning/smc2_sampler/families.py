"""The Monte Carlo error of the log evidence of SMC^2, from the genealogy of one run.

Between two resamplings, each of M particles adds its normalised weight less 1 / M to the relative
error of the evidence. A family is all the descendants of one draw from the priors. Families are
nearly independent, so the squares of their totals add up to the variance, even if moves mix badly.

Reference:
    Chan and Lai (2013), A general theory of particle filters in hidden Markov models and some
    applications.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Families(NamedTuple):
    """The terms of the error, up to the last resampling.

    Attributes:
        founders: The family of each particle, `(M,)`.
        totals: The sum of each family's terms, `(M,)`.
        squares: The sum of the squares of all the terms, which is the variance if moves mix fully.
    """

    founders: Tensor
    totals: Tensor
    squares: Tensor

    @classmethod
    def founded(cls, log_weights: Tensor, is_from_priors: bool = True) -> "Families":
        """Return a family for each particle. If the particles have a past, the error is NaN."""
        founders = torch.arange(len(log_weights), device=log_weights.device)
        totals = torch.full_like(log_weights, 0.0 if is_from_priors else torch.nan)
        return cls(founders, totals, totals.sum())

    def resampled(self, log_weights: Tensor, ancestors: Tensor) -> "Families":
        """Return the families after particles with these weights are resampled to `ancestors`."""
        return Families(self.founders[ancestors], *self._with_terms(log_weights))

    def standard_error(self, log_weights: Tensor) -> Tensor:
        """Return the standard error of the log evidence, given the particles' current weights."""
        totals, squares = self._with_terms(log_weights)
        # The first estimate is too small once few families are left, and the second is a floor.
        return totals.square().sum().maximum(squares).sqrt()

    def _with_terms(self, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        terms = log_weights.exp() - 1 / len(log_weights)
        return self.totals.index_add(0, self.founders, terms), self.squares + terms.square().sum()
