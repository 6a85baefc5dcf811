"""Parameters that only a proposal reads. They have no score, and keep their pathwise gradient."""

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
from .autograd_graph import parameters_of, reach
from .smoothed import Smoothed


def has_own_parameters(run: Run, found: Smoothed) -> bool:
    """Whether a proposal moves with a parameter, or an entry of one, that the model does not."""
    if not run.config.recipe.methods:
        return False
    with (
        model_context(run.signature.dtype, run.signature.device),
        preserve_rng_state(run.signature.device),
    ):
        densities = [x.reshape(-1) for x in _guide_densities(run, found.paths) if x.requires_grad]
    if not densities:
        return False
    guides, model = torch.cat(densities), found.log_joint
    if tangent_of(guides) is not None and tangent_of(model) is None:
        return True
    read, shared = parameters_of(guides), set(parameters_of(model))
    if not shared.issuperset(read):
        return True
    wide = [x for x in read if x.numel() > 1 and has_values(x)]
    pairs = zip(reach(guides, wide), reach(model, wide), strict=True) if wide else ()
    return any(has_nonzero(by_guide & ~by_model) for by_guide, by_model in pairs)


def for_own_parameters(pathwise: Tensor, found: Smoothed) -> Tensor:
    """0, with the gradient of `pathwise` in the entries that the model does not move with."""
    parameters = parameters_of(pathwise)
    masks = [~by_model for by_model in reach(found.log_joint, parameters)]
    return _Masked.apply((pathwise, masks), *parameters)


def _guide_densities(run: Run, paths: State) -> Iterator[Tensor]:
    """Those of the filter's optional methods, each at one step. A `lookahead` has no gradient."""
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
        yield model.distribution(method, _row(paths, row - 1), y.value, step).log_density(
            _row(paths, row)
        )
    if "predictive" in methods:
        yield model.distribution("predictive", _row(paths, row - 1), step).log_density(y.value)


def _row(paths: State, row: int) -> State:
    return tree_map(lambda x: x[row], paths)


class _Masked(torch.autograd.Function):
    """The source is hidden in a tuple, so that autograd does not follow it of its own accord."""

    @staticmethod
    def forward(ctx: FunctionCtx, held: tuple[Tensor, list[Tensor]], *parameters: Tensor) -> Tensor:
        vars(ctx)["held"] = (*held, parameters)
        return torch.zeros_like(held[0])

    @staticmethod
    def backward(ctx: FunctionCtx, *weights: Tensor) -> tuple[Tensor | None, ...]:
        source, masks, parameters = vars(ctx)["held"]
        slopes = torch.autograd.grad(
            source,
            parameters,
            weights,
            retain_graph=True,
            create_graph=torch.is_grad_enabled(),
            materialize_grads=True,
        )
        return None, *(slope.where(mask, 0.0) for slope, mask in zip(slopes, masks, strict=True))
