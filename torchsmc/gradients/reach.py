"""Finds the parameters that a model reads, but that a gradient cannot reach.

The model's methods are called on two particles at the first steps. The particles have no gradient,
so the graph of each method's result shows which parameters that method passes a gradient to.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution

from ..data.series import Step
from ..data.signature import PRIOR_OF
from ..data.step import as_moving
from ..distributions.families import inner_distributions, is_distribution
from ..distributions.recording import COMPARISONS, ROUNDINGS, CallRecorder, RecordedCall
from ..distributions.supports import (
    bounds_of,
    elementwise_support,
    has_transformed_support,
    support_of,
)
from ..engine.run import Run
from ..model.adapter import BoundModel
from ..model.method_output import MethodOutput, components_of
from ..tensors.context import model_context
from ..tensors.pytree import State, iter_tensors, tree_map
from ..tensors.rng_streams import new_stream
from ..tensors.warn import capture_warnings
from .autograd_graph import depends_on_parameters, gradient_masks, parameters_of

_CUTS = COMPARISONS | {
    *("detach", "__get__", "item", "tolist", "numpy", "__array__", "__float__", "__int__"),
    *("tensor", "int", "long"),
}
"""The functions whose result depends on a tensor's values, but has no gradient."""


@dataclass
class Reach:
    """Where the gradient of each parameter can go. A parameter is a leaf of the autograd graph.

    Attributes:
        by_model: The parameters that get a gradient from `initial`, `transition` or `likelihood`.
        by_proposal: Those that get one from a proposal.
        by_score: Those that get one from a proposal's draws that have no `rsample`.
        cut: For each parameter whose gradient one of the model's methods cuts, that method.
        moving_edges: The methods with a support whose edge moves, unseen by the pathwise gradient.
    """

    by_model: set[Tensor] = field(default_factory=set)
    by_proposal: set[Tensor] = field(default_factory=set)
    by_score: set[Tensor] = field(default_factory=set)
    cut: dict[Tensor, str] = field(default_factory=dict)
    moving_edges: list[str] = field(default_factory=list)


def find_reach(run: Run) -> Reach:
    """Call the methods that the filter uses, and return where their gradients go."""
    signature, series, methods = run.signature, run.series, run.config.recipe.methods
    finder = _ReachFinder(BoundModel(run.model.model, signature))
    with (
        model_context(signature.dtype, signature.device, new_stream(0, "probe")),
        capture_warnings(UserWarning),
    ):
        x = None
        for row in range(min(2, len(series))):
            y, step = series[row][0], as_moving(series.step(row))
            proposal = "proposal" if row else "initial_proposal"
            if proposal in methods and y.missingness.has_a_whole_row:
                finder.draw(proposal, x, step, y.value)
            x = finder.draw("transition" if row else "initial", x, step)
            finder.weigh(x, y.value, y.seen, step)
    return finder.reach


def unreached_warnings(run: Run, reach: Reach, gradient: str) -> Iterator[str]:
    """Yield a warning for each way in which this estimator misses a parameter."""
    unreached = [x for x in reach.cut if x not in reach.by_model]
    if unreached and not run.signature.gradient_lost:  # A lost draw has a warning of its own.
        yield (
            f"{reach.cut[unreached[0]]} reads {_name(run, unreached[0])}, but no gradient reaches "
            "it: it is detached, turned into a number, rounded, or only compared. Keep it a "
            "tensor in smooth operations, or fit it by learning.iterated_filtering or "
            "learning.pmmh. If it is meant to be fixed, turn off its requires_grad."
        )
    if reach.moving_edges and gradient != "smoothed":
        yield (
            f"a parameter moves an edge of the support of {reach.moving_edges[0]}, and the "
            "gradient misses the effect of that. Use a distribution with no such edge, or fit the "
            "parameter by learning.iterated_filtering or learning.pmmh."
        )
    missed = {"smoothed": reach.by_proposal, "variational": set()}.get(gradient, reach.by_score)
    if untrained := missed - reach.by_model:
        yield (
            f"only the proposal reads {min(_name(run, x) for x in untrained)}, and "
            f"gradient={gradient!r} gives it no gradient. To train the proposal, use "
            "gradient='variational'. If it is meant to be fixed, turn off its requires_grad."
        )


class _ReachFinder:
    """Calls a model's methods, and fills in a `Reach`."""

    def __init__(self, model: BoundModel) -> None:
        self.model = model
        self.reach = Reach()

    def draw(self, method: str, x: State | None, step: Step, y: Tensor | None = None) -> State:
        """Draw from a distribution of the state, and return the draw without its gradient."""
        model = self.model
        with CallRecorder() as recorder:
            if y is None:
                output = model.prior(x, step)
            elif x is None:
                output = model.initial_proposal(y, model.wrap_step(step))
            else:
                output = model.distribution(method, x, y, step)
            new = output.draw((2, *model.signature.batch))
        scores = output.add_factors_and_scores(torch.zeros(()), new)
        results = new, scores, output.score
        parts = [part for part in components_of(output.parts) if is_distribution(part)]
        scored = [part for part in parts if output.needs_score(part)]
        if method in PRIOR_OF:
            self.reach.by_proposal |= _parameters(results)
            self.reach.by_score |= _parameters(scores) if scored else set()
        else:
            self._record(output, recorder.calls, results, scored)
        return tree_map(Tensor.detach, new)

    def weigh(self, x: State, y: Tensor, seen: Tensor | None, step: Step) -> None:
        """Evaluate the likelihood."""
        with CallRecorder() as recorder:
            output = self.model.distribution("likelihood", x, step)
            log_density = output.log_density(y, seen)
        parts = [part for part in components_of(output.parts) if is_distribution(part)]
        self._record(output, recorder.calls, (log_density, output.score), parts)

    def _record(
        self,
        output: MethodOutput,
        calls: list[RecordedCall],
        results: object,
        evaluated: list[Distribution],
    ) -> None:
        """Record a method of the model. The gradient takes the densities of the `evaluated`."""
        rounded = _parameters([call.inputs for call in calls if call.name in ROUNDINGS])
        flat = {x for x in rounded if not _has_gradient(results, x)}
        self.reach.by_model |= _parameters(results) - flat
        self.reach.cut |= dict.fromkeys(flat, output.method)
        # A view that is made with autograd off looks like a leaf.
        made = {x for call in calls for x in set(call.outputs) - set(call.inputs)}
        for call in calls:
            is_cut = call.name in _CUTS or not call.is_grad_enabled
            if is_cut and not any(x.requires_grad for x in call.outputs):
                self.reach.cut |= dict.fromkeys(_parameters(call.inputs) - made, output.method)
        if any(depends_on_parameters(edge) for part in evaluated for edge in _edges(part)):
            self.reach.moving_edges.append(output.method)


def _edges(distribution: Distribution) -> Iterator[Tensor]:
    """Yield the finite edges of a support. Those of a transform are the images of its base's."""
    inner = [edge for part in inner_distributions(distribution) for edge in _edges(part)]
    if has_transformed_support(distribution):
        assert isinstance(distribution, TransformedDistribution)
        base = distribution.base_dist
        for edge in inner:
            edge = edge.expand(base.batch_shape + base.event_shape)
            for transform in distribution.transforms:
                edge = transform(edge)
            if edge.isfinite().all():
                yield edge
        return
    bounds = bounds_of(elementwise_support(support_of(distribution)))
    yield from (torch.as_tensor(bound) * 1.0 for bound in bounds)
    if not isinstance(distribution, TransformedDistribution):
        yield from inner


def _parameters(tree: object) -> set[Tensor]:
    return {x for tensor in iter_tensors(tree) for x in parameters_of(tensor)}


def _has_gradient(tree: object, parameter: Tensor) -> bool:
    """Return whether any of these tensors has a nonzero derivative for the parameter."""
    tensors = (x for x in iter_tensors(tree) if x.requires_grad)
    return any(gradient_masks(x, [parameter])[0].any() for x in tensors)


def _name(run: Run, parameter: Tensor) -> str:
    names = (name for name, x in run.config.model.named_parameters() if x is parameter)
    return next(map(repr, names), f"a parameter of shape {tuple(parameter.shape)}")
