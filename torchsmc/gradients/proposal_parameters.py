"""Gradients for parameters that only the proposal reads.

log p(x, y) does not depend on them, so Fisher's identity gives them no gradient. They keep their
pathwise gradient instead.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from ..data.series import Missingness
from ..engine.run import Run
from ..tensors.context import model_context
from ..tensors.func_transforms import has_nonzero, tangent_of
from ..tensors.pytree import State, tree_map
from ..tensors.rng_streams import preserve_rng_state
from ..tensors.torch_compat import has_values
from .autograd_graph import gradient_masks, parameters_of
from .smoothed import SmoothedPaths


def has_proposal_parameters(run: Run, sample: SmoothedPaths) -> bool:
    """Return whether the proposal reads a parameter, or an entry, that the model does not."""
    if not run.config.recipe.methods:
        return False
    with (
        model_context(run.signature.dtype, run.signature.device),
        preserve_rng_state(run.signature.device),
    ):
        densities = [
            x.reshape(-1) for x in _proposal_densities(run, sample.paths) if x.requires_grad
        ]
    if not densities:
        return False
    log_proposal = torch.cat(densities)
    log_joint = sample.log_joint
    if tangent_of(log_proposal) is not None and tangent_of(log_joint) is None:
        return True
    read = parameters_of(log_proposal)
    if not set(parameters_of(log_joint)).issuperset(read):
        return True
    vectors = [x for x in read if x.numel() > 1 and has_values(x)]
    pairs = (
        zip(gradient_masks(log_proposal, vectors), gradient_masks(log_joint, vectors), strict=True)
        if vectors
        else ()
    )
    return any(has_nonzero(by_proposal & ~by_model) for by_proposal, by_model in pairs)


def proposal_gradient_only(pathwise: Tensor, sample: SmoothedPaths) -> Tensor:
    """Return 0, with the gradient of `pathwise` in the entries that only the proposal reads."""
    parameters = parameters_of(pathwise)
    masks = [~by_model for by_model in gradient_masks(sample.log_joint, parameters)]
    return _MaskedGradient.apply((pathwise, masks), *parameters)


def _proposal_densities(run: Run, paths: State) -> Iterator[Tensor]:
    """Yield the log density of each optional model method that the filter uses, at one step.

    The step is the first of those with the fewest missing values. `lookahead` is left out, since it
    has no gradient.
    """
    model, series, methods = run.model, run.series, run.config.recipe.methods
    if "initial_proposal" in methods:
        y, step = series[0]
        yield model.initial_proposal(y.value, model.wrap_step(step)).log_density(_row(paths, 0))
    rows = [row for row in range(1, len(series)) if series.missingness[row] is not Missingness.ALL]
    if not rows:
        return
    row = min(rows, key=lambda row: series.missingness[row].value)
    y, step = series[row]
    for method in sorted({"proposal", "optimal_proposal"}.intersection(methods)):
        proposal = model.distribution(method, _row(paths, row - 1), y.value, step)
        yield proposal.log_density(_row(paths, row))
    if "predictive" in methods:
        yield model.distribution("predictive", _row(paths, row - 1), step).log_density(y.value)


def _row(paths: State, row: int) -> State:
    return tree_map(lambda x: x[row], paths)


class _MaskedGradient(torch.autograd.Function):
    """Returns 0, and passes on the gradient of a source tensor where each mask is true.

    The source is passed inside a tuple, so that autograd does not differentiate it directly.
    """

    @staticmethod
    def forward(ctx: FunctionCtx, held: tuple[Tensor, list[Tensor]], *parameters: Tensor) -> Tensor:
        vars(ctx)["held"] = (*held, parameters)
        return torch.zeros_like(held[0])

    @staticmethod
    def backward(ctx: FunctionCtx, *grad_outputs: Tensor) -> tuple[Tensor | None, ...]:
        source, masks, parameters = vars(ctx)["held"]
        gradients = torch.autograd.grad(
            source,
            parameters,
            grad_outputs,
            retain_graph=True,
            create_graph=torch.is_grad_enabled(),
            materialize_grads=True,
        )
        return None, *(
            gradient.where(mask, 0.0) for gradient, mask in zip(gradients, masks, strict=True)
        )
