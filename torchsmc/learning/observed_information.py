"""Standard errors of a fit by gradient, from the observed information."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..data.series import Data
from ..filters.base import ParticleFilter
from ..gradients.estimators import log_likelihood
from ..gradients.smoothed import num_paths
from ..tensors.arrays import Inputs, Observations
from ..tensors.checks import check_count, warn
from ..tensors.rng_streams import resolve_seed

_PRECISION = 0.05
_FEWEST_RUNS = 8
_MOST_PATHS = 2000
_MOST_NUMBERS = 2**20  # In the paths of one run, unless the filter's own share is more.


@torch.enable_grad()
def standard_errors(
    pf: ParticleFilter,
    y: Observations,
    parameters: Mapping[str, Tensor] | None = None,
    *,
    inputs: Inputs = None,
    max_runs: int = 100,
    seed: int | None = None,
) -> dict[str, Tensor]:
    """The standard error of each parameter, where the model stands at its maximum likelihood.

    The Hessians of several runs are pooled, until the errors are known to about 5%. For the Monte
    Carlo error of a filter's estimates, see `diagnostics.standard_errors`.

    Args:
        pf: The filter.
        y: As for `ParticleFilter.run`. The series of a batch are taken as independent.
        parameters: Tensors that the model reads and that require a gradient, by name. By default,
            those of `pf.model.named_parameters()`.
        inputs: As for `ParticleFilter.run`.
        max_runs: After this many it stops, with a warning.
        seed: As for `ParticleFilter.run`.

    Raises:
        ValueError: If the log-likelihood does not curve downwards in every direction.
    """
    runs = check_count("max_runs", max_runs, least=_FEWEST_RUNS)
    seed = resolve_seed(seed)
    if parameters is None:
        parameters = {name: x for name, x in pf.model.named_parameters() if x.requires_grad}
    tensors = list(parameters.values())
    if not tensors or not all(isinstance(x, Tensor) and x.requires_grad for x in tensors):
        raise ValueError(
            "standard_errors needs tensors that require a gradient: give the model nn.Parameters, "
            "or pass parameters={name: tensor}"
        )
    data = Data.read(y, inputs)
    assert data.y is not None
    affordable = min(_MOST_PATHS, _MOST_NUMBERS // data.y.numel())
    size = max(num_paths(pf.num_particles, data.length), affordable)

    derivatives = []
    for run in range(runs):
        total = log_likelihood(pf, data, "auto", seed + run, size).sum()
        derivatives.append(_derivatives(total, tensors))
        if run + 1 >= _FEWEST_RUNS and (doubt := _doubt(derivatives)) < _PRECISION:
            break
    errors = _errors(derivatives)
    if not errors.isfinite().all():
        raise ValueError(
            "the log-likelihood does not curve downwards in every direction here. Either this is "
            "no maximum, or the data say nothing of some parameter, or more particles are needed."
        )
    if not doubt < _PRECISION:
        warn(
            f"the standard errors are not known to {_PRECISION:.0%} after {runs} runs. Raise "
            "max_runs or use more particles."
        )
    parts = errors.split([x.numel() for x in tensors])
    return {k: e.view(x.shape).to(x) for (k, x), e in zip(parameters.items(), parts, strict=True)}


def _derivatives(total: Tensor, tensors: list[Tensor]) -> Tensor:
    """The gradient, and under it the rows of the Hessian, in float64 on the CPU."""

    def gradient_of(value: Tensor, again: bool) -> Tensor:
        if not value.requires_grad:
            return value.new_zeros(sum(x.numel() for x in tensors))
        slopes = torch.autograd.grad(
            value, tensors, retain_graph=True, create_graph=again, materialize_grads=True
        )
        return torch.cat([slope.reshape(-1) for slope in slopes])

    gradient = gradient_of(total, again=True)
    rows = [gradient.detach(), *(gradient_of(entry, again=False) for entry in gradient)]
    return torch.stack(rows).cpu().to(torch.float64)


def _errors(derivatives: list[Tensor]) -> Tensor:
    """NaN unless the information is positive definite.

    Louis's identity subtracts the variance of the score over all paths. One run's Hessian lacks
    the part of it that lies between runs.
    """
    stacked = torch.stack(derivatives)
    hessian = stacked[:, 1:].mean(0)
    information = -(hessian + hessian.mT) / 2 - stacked[:, 0].mT.cov()
    factor, failed = torch.linalg.cholesky_ex(information)
    if failed:
        return torch.full_like(hessian[0], torch.nan)
    return torch.cholesky_inverse(factor).diagonal().sqrt()


def _doubt(derivatives: list[Tensor]) -> Tensor:
    """The largest relative Monte Carlo error of `_errors`, by the jackknife."""
    runs = len(derivatives)
    without = [_errors(derivatives[:run] + derivatives[run + 1 :]) for run in range(runs)]
    return (torch.stack(without).log().var(0, correction=0) * (runs - 1)).sqrt().amax()
