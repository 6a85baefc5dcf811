"""A learnt non-centred move: the local parameters follow each proposal for the global ones.

A global parameter may trade off against the levels of all the series at once, or against their
spread. It cannot then move far while the local parameters stay fixed.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_AUTOCORRELATION_TIME = 5  # A rough figure for the local parameters.


class Recentering(NamedTuple):
    """An invertible shift and scaling of the local parameters, for a step of the global ones.

    The negated step gives the inverse map. Here the global parameters include the hyperparameters.

    Attributes:
        shift_slopes: The shift of each local coordinate for a unit step of each global one,
            `(series, local, global)`.
        log_scale_slopes: The same for the log of the spread of the series about their mean,
            `(local, global)`.
    """

    shift_slopes: Tensor
    log_scale_slopes: Tensor

    @classmethod
    def of(cls, local: Tensor, predictors: Tensor) -> "Recentering":
        """Regress a sample `(count, series, local)` on the global coordinates, `(count, global)`.

        The mean of the series is better determined than their deviations from it, so the two are
        fitted separately.
        """
        means = local.mean(1, keepdim=True)
        spreads = local.std(1, keepdim=True)
        deviations = (local - means) / spreads * spreads.median(0).values
        shift_slopes = _regress(means, predictors) + _regress(deviations, predictors)
        return cls(shift_slopes, _regress(spreads.log(), predictors)[0])

    def apply(self, local: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """Map `(chains, series, local)` for a global step. Return that, and the log Jacobian."""
        log_scale = step @ self.log_scale_slopes.T
        shift = torch.einsum("slg,cg->csl", self.shift_slopes, step)
        halfway = _scale_about_mean(local, log_scale / 2)
        moved = _scale_about_mean(halfway + shift, log_scale / 2)
        return moved, (local.shape[1] - 1) * log_scale.sum(1)


def _scale_about_mean(local: Tensor, log_scale: Tensor) -> Tensor:
    return local + log_scale.expm1()[:, None] * (local - local.mean(1, keepdim=True))


def _regress(responses: Tensor, predictors: Tensor) -> Tensor:
    """Return the slopes `(blocks, k, d)` of `(count, blocks, k)` on `(count, d)`.

    The least-squares slopes are shrunk by the part of the explained variance that is due to chance.
    """
    responses = responses - responses.mean(0)
    predictors = (predictors - predictors.mean(0)).nan_to_num(0, 0, 0)
    sample_size = min(len(predictors) / _AUTOCORRELATION_TIME, len(predictors.unique(dim=0)))
    degrees_of_freedom = sample_size - predictors.shape[1] - 1
    if degrees_of_freedom <= 0:  # Any responses would fit.
        return responses.new_zeros(*responses.shape[1:], predictors.shape[1])
    scales = predictors.std(0).clamp(min=1e-12)
    inverse = torch.linalg.pinv(predictors / scales, rtol=1e-3)
    slopes = torch.einsum("dn,nsk->skd", inverse, responses) / scales
    fitted = torch.einsum("skd,nd->nsk", slopes, predictors)
    explained = (fitted.var(0) / responses.var(0)).nanmean(0)
    by_chance = (1 - explained) * predictors.shape[1] / degrees_of_freedom
    shrinkage = (1 - by_chance / explained).clamp(0, 1)
    return (slopes * shrinkage[:, None]).nan_to_num(0, 0, 0)
