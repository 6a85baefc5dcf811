"""Standard errors of a maximum likelihood fit, from the observed information."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..data.series import Data
from ..filters.base import ParticleFilter
from ..gradients.estimators import log_likelihood
from ..gradients.smoothed import num_paths
from ..tensors.arrays import Inputs, Observations
from ..tensors.checks import check_count, check_memory
from ..tensors.rng_streams import resolve_seed
from ..tensors.warn import warn

_PRECISION = 0.05  # The relative Monte Carlo error at which to stop.
_MIN_RUNS = 8
_MAX_PATHS = 2000
_MAX_ELEMENTS = 2**20  # In the paths of one run, unless the filter's default has more.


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
    """Return the standard error of each parameter, for a model at its maximum likelihood.

    The Hessians of several runs are pooled, until the errors are known to about 5%. For the Monte
    Carlo error of a filter's estimates, see `diagnostics.standard_errors`.

    Args:
        pf: The filter.
        y: As for `ParticleFilter.run`. The series of a batch are taken as independent.
        parameters: Tensors that the model reads and that require a gradient, by name. By default,
            those of `pf.model.named_parameters()`.
        inputs: As for `ParticleFilter.run`.
        max_runs: Stop after this many runs, with a warning if the errors are still imprecise.
        seed: As for `ParticleFilter.run`.

    Raises:
        ValueError: If the log-likelihood does not curve downwards in every direction.
    """
    runs = check_count("max_runs", max_runs, least=_MIN_RUNS)
    seed = resolve_seed(seed)
    if parameters is None:
        parameters = {name: x for name, x in pf.model.named_parameters() if x.requires_grad}
    tensors = list(parameters.values())
    if not tensors or not all(isinstance(x, Tensor) and x.requires_grad for x in tensors):
        raise ValueError(
            "standard_errors needs tensors that require a gradient: give the model nn.Parameters, "
            "or pass parameters={name: tensor}"
        )
    num_entries = sum(x.numel() for x in tensors)
    needed = 2 * _MIN_RUNS * 8 * num_entries**2
    what = f"pooling Hessians in {num_entries:,} parameters"
    check_memory(needed, torch.empty(0, device="cpu"), what, "Pass fewer parameters.")
    data = Data.read(y, inputs)
    assert data.y is not None
    affordable = min(_MAX_PATHS, _MAX_ELEMENTS // data.y.numel())
    size = max(num_paths(pf.num_particles, data.length), affordable)

    derivatives = []
    for run in range(runs):
        total = log_likelihood(pf, data, "auto", seed + run, size).sum()
        derivatives.append(_gradient_and_hessian(total, tensors))
        if run + 1 >= _MIN_RUNS and (relative_error := _jackknife_error(derivatives)) < _PRECISION:
            break
    sizes = [x.numel() for x in tensors]
    is_read = torch.stack(derivatives).flatten(0, 1).any(0).split(sizes)
    if unread := [name for name, flags in zip(parameters, is_read, strict=True) if not flags.any()]:
        raise ValueError(
            f"the log-likelihood does not curve downwards in {', '.join(map(repr, unread))}: "
            "the model does not read these, or no gradient reaches them. Leave them out."
        )
    errors = _pooled_standard_errors(derivatives)
    if not errors.isfinite().all():
        raise ValueError(
            "the log-likelihood does not curve downwards in every direction here. Either this is "
            "not a maximum, or the data do not identify some parameter, or more particles are "
            "needed."
        )
    if not relative_error < _PRECISION:
        warn(
            f"the standard errors are not known to {_PRECISION:.0%} after {runs} runs. Raise "
            "max_runs or use more particles."
        )
    parts = errors.split(sizes)
    return {
        name: part.view(x.shape).to(x)
        for (name, x), part in zip(parameters.items(), parts, strict=True)
    }


def _gradient_and_hessian(total: Tensor, tensors: list[Tensor]) -> Tensor:
    """Return the gradient stacked on the Hessian, `(1 + d, d)`, in float64 on the CPU."""

    def gradient_of(value: Tensor, create_graph: bool) -> Tensor:
        if not value.requires_grad:
            return value.new_zeros(sum(x.numel() for x in tensors))
        gradients = torch.autograd.grad(
            value, tensors, retain_graph=True, create_graph=create_graph, materialize_grads=True
        )
        return torch.cat([part.reshape(-1) for part in gradients])

    gradient = gradient_of(total, create_graph=True)
    rows = [gradient.detach(), *(gradient_of(entry, create_graph=False) for entry in gradient)]
    return torch.stack(rows).cpu().to(torch.float64)


def _pooled_standard_errors(derivatives: list[Tensor]) -> Tensor:
    """Return the standard errors from all the runs, or NaN if the information is not positive.

    Louis's identity subtracts the variance of the score over all paths. The Hessian of one run
    lacks the part of that variance which lies between runs, so it is subtracted here.
    """
    stacked = torch.stack(derivatives)
    hessian = stacked[:, 1:].mean(0)
    information = -(hessian + hessian.mT) / 2 - stacked[:, 0].mT.cov()
    factor, failed = torch.linalg.cholesky_ex(information)
    if failed:
        return torch.full_like(hessian[0], torch.nan)
    return torch.cholesky_inverse(factor).diagonal().sqrt()


def _jackknife_error(derivatives: list[Tensor]) -> Tensor:
    """Return the largest relative Monte Carlo error of a standard error, by the jackknife."""
    runs = len(derivatives)
    leave_one_out = [
        _pooled_standard_errors(derivatives[:run] + derivatives[run + 1 :]) for run in range(runs)
    ]
    variances = torch.stack(leave_one_out).log().var(0, correction=0) * (runs - 1)
    return variances.sqrt().amax()
