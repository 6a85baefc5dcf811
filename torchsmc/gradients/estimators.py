"""The log-likelihood estimate, with the gradient estimator that `gradient=` selects."""

from dataclasses import replace
from functools import partial
from typing import Literal, get_args

import torch
from torch import Tensor

from ..core.config import FilterLike
from ..data.series import Data
from ..distributions.score_function import lost_gradient_message
from ..engine.explanation import Decision
from ..engine.graph_memory import graph_bytes, require_graph_memory
from ..engine.run import Run, bind_model
from ..engine.select import warn_eager_fallback
from ..errors import DegeneracyWarning, ModelError
from ..model.properties import (
    Findings,
    Needs,
    Property,
    check_findings,
    check_needs,
    declare,
    properties_of,
)
from ..resampling.classical import ClassicalResampler
from ..resampling.independent import IndependentResampler
from ..resampling.selector import Selector
from ..smoothing.history import History
from ..tensors.checks import check_choice, total_memory
from ..tensors.func_transforms import is_transformed, outside_transforms, under_transforms
from ..tensors.pytree import leaves
from ..tensors.rng_streams import resolve_seed
from ..tensors.torch_compat import has_values
from ..tensors.warn import capture_warnings, warn
from .combination import Estimates, combine
from .explosion import watch_for_explosion
from .kept_weights import KEPT_WEIGHTS, KeptWeights
from .proposal_scores import bound_with_proposal_scores
from .reach import find_reach, unreached_warnings
from .smoothed import SmoothedPaths, draw_smoothed_paths, num_paths
from .variance import GroupedEstimate, family_groups, path_groups

Gradient = Literal["auto", "smoothed", "pathwise", "variational"]

_SMOOTHED_NEEDS = declare(
    Needs(
        "gradient='smoothed'",
        (
            Property.MODEL_WEIGHTS,
            Property.LINEAGES,
            Property.TRANSITION_DENSITY,
            Property.LIKELIHOOD_DENSITY,
            Property.TRANSITION_DRAWS_NOTHING,
            Property.LIKELIHOOD_DRAWS_NOTHING,
            Property.REPEATABLE,
            Property.FIXED_SUPPORTS,
        ),
        instead="Use gradient='auto' or 'pathwise'.",
    )
)
declare(Needs("gradient='auto'"))
_PATHWISE_NEEDS = declare(
    Needs(
        "gradient='pathwise'",
        prefers=(Property.NO_INDICATORS,),
        instead="gradient='smoothed' allows jumps in a model with densities, and pmmh in any.",
    )
)
declare(Needs("gradient='variational'"))

_REPEATED = (DegeneracyWarning, UserWarning)  # A second run would only repeat these warnings.
_DENSITIES = (Property.TRANSITION_DENSITY, Property.TRANSITION_DRAWS_NOTHING)

_MIN_PARTICLES_WITHOUT_PILOT = 100
"""With fewer particles, weights that depend on the run's own draws would bias the gradient, so the
variances are measured on a separate pilot run."""

_PILOT_DIVISOR = 8
"""A large run measures its pathwise variance on a pilot with this many times fewer particles."""

_PILOT_VARIANCE_RATIO = 6
"""The pilot's variance over the run's. It is `_PILOT_DIVISOR` for a short series, and less for one
so long that the pilot's lineages coalesce."""

_MIN_PILOT_ESS = 50  # Weights that have collapsed show too little variance.
_MIN_PARTICLE_STEPS_FOR_PILOT = 2**18  # Setting up a pilot costs more than it saves a smaller run.


def check_gradient(gradient: object) -> None:
    """Raise unless `gradient` is the name of an estimator."""
    check_choice("gradient", gradient, get_args(Gradient))


@under_transforms()
def log_likelihood(
    pf: FilterLike, data: Data, gradient: Gradient, seed: int | None, size: int | None = None
) -> Tensor:
    """Implement `ParticleFilter.log_likelihood`. `size` is the number of smoothed paths."""
    check_gradient(gradient)
    return estimate(Run.of(pf, data), gradient, seed, size)


@under_transforms()
def estimate(run: Run, gradient: Gradient, seed: int | None, size: int | None = None) -> Tensor:
    """Return the log-likelihood of a run, with a gradient if one is needed."""
    run = run.without_padding()
    if gradient == "variational":
        run = replace(run, config=replace(run.config, variational=True))
    if not (torch.is_grad_enabled() and run.signature.differentiable):
        total = _pathwise(run, seed)
        if not (total.requires_grad and gradient in ("auto", "smoothed") and _can_smooth(run)):
            return total
        # A parameter is read only after the steps that the analysis saw.
        signature = replace(run.signature, differentiable=True)
        model = bind_model(run.model.model, signature, run.model.columns, run.strict)
        run = replace(run, model=model, known=None, store=None)
        with capture_warnings(*_REPEATED):
            return _auto(run, seed, size or num_paths(run.config.size, len(run.series)))
    if torch.jit.is_tracing():
        return _for_jit_trace(run, gradient, seed)
    total = _estimate(run, gradient, seed, size or num_paths(run.config.size, len(run.series)))
    if ("reach", gradient) not in run.config.warned and _can_find_reach(run):
        run.config.warned.add(("reach", gradient))
        for message in unreached_warnings(run, find_reach(run), gradient):
            warn(message)
    return total


def gradient_decision(run: Run) -> Decision:
    """Return which estimator `gradient="auto"` takes for a run."""
    properties = properties_of(run.signature)
    choice = "pathwise"
    if not (torch.is_grad_enabled() and run.signature.differentiable):
        choice, reason = "none", "nothing that the model reads requires a gradient"
    elif lacking := properties.lacking(_SMOOTHED_NEEDS.requires):
        reason = f"smoothing needs {lacking[0].value}, but {properties.reason(lacking[0])}"
    elif not _targets_the_model(run):
        reason = "the filter is not known to target the model's own posterior"
    elif not _pathwise_may_help(run):
        choice, reason = "smoothed", "no draw has a valid pathwise derivative"
    elif not _both_fit_in_memory(run):
        choice, reason = "smoothed", "the graph of the pathwise gradient does not fit in memory"
    else:
        choice = "smoothed and pathwise, weighted for each parameter by their measured variances"
        reason = "both apply, unless a call finds a support that moves with a parameter"
    override = "gradient='smoothed', 'pathwise' or 'variational', in log_likelihood"
    return Decision("gradient", choice, reason, override)


def _estimate(run: Run, gradient: Gradient, seed: int | None, size: int) -> Tensor:
    if gradient == "smoothed":
        return _smoothed(run, seed, size)
    if gradient == "auto" and _can_smooth(run):
        return _auto(run, seed, size)
    warn_of_lost_gradients(run)
    if gradient == "variational" and run.config.recipe.methods:
        return _variational(run, seed)
    return _pathwise(run, seed)


def _can_smooth(run: Run) -> bool:
    """Return whether the smoothed gradient is known to apply, as far as the analysis can tell."""
    has_needs = properties_of(run.signature).holds(*_SMOOTHED_NEEDS.requires)
    return has_needs and _targets_the_model(run) and not torch.jit.is_tracing()


def _targets_the_model(run: Run) -> bool:
    """Return whether the filter is known to target the model's own posterior.

    That requires a built-in proposal and resampler, and a model whose analysis gave no warning. A
    user's own filter may have another target.
    """
    propose = run.config.recipe.propose
    module = getattr(getattr(propose, "func", propose), "__module__", None) or ""
    return (
        module.partition(".")[0] == __name__.partition(".")[0]
        and type(_base_resampler(run)) in (ClassicalResampler, IndependentResampler)
        and not run.signature.remarks
        and run.config.selector.group is None
    )


def _base_resampler(run: Run) -> object:
    resampler = run.config.selector.resampler
    while isinstance(resampler, Selector):
        resampler = resampler.resampler
    return resampler


def _can_find_reach(run: Run) -> bool:
    """Return whether the filter uses the model's methods as they are, on tensors with values."""
    signature = run.signature
    is_plain = properties_of(signature).holds(Property.MODEL_WEIGHTS, Property.LIKELIHOOD_DENSITY)
    return is_plain and has_values(run.series.y) and not is_transformed()


def _for_jit_trace(run: Run, gradient: Gradient, seed: int | None) -> Tensor:
    """Return an eager, pathwise estimate, the only kind that `torch.jit.trace` can replay."""
    if gradient == "smoothed":
        raise ModelError("torch.jit cannot trace gradient='smoothed'. Use 'auto' or 'pathwise'.")
    if run.config.compile:
        warn_eager_fallback(run.config.warned, "torch.jit cannot trace a compiled step")
    return run.finish(seed)[0].log_likelihood


def _variational(run: Run, seed: int | None) -> Tensor:
    """Return the variational bound of a filter that has a proposal."""
    if run.config.compile:
        if not (_can_find_reach(run) and find_reach(run).by_score):
            return _pathwise(run, seed)
        warn_eager_fallback(run.config.warned, "the proposal is trained by its scores")
    return bound_with_proposal_scores(run, seed)


def warn_of_lost_gradients(run: Run) -> None:
    """Warn of random draws and of jumps, through which no pathwise gradient passes."""
    if not torch.is_grad_enabled():
        return
    if run.signature.gradient_lost:
        warn(lost_gradient_message(run.signature.gradient_lost))
    elif run.signature.pathwise or not properties_of(run.signature).holds(*_DENSITIES):
        check_needs(_PATHWISE_NEEDS, properties_of(run.signature))


def _pathwise(run: Run, seed: int | None) -> Tensor:
    """Return the log-likelihood, differentiable through the particles."""
    total = run.finish(seed, compile=run.config.compile)[0].log_likelihood
    return watch_for_explosion(total, len(run.series))


def _smoothed(run: Run, seed: int | None, size: int) -> Tensor:
    """Return the log-likelihood with the gradient from Fisher's identity, or raise."""
    check_needs(_SMOOTHED_NEEDS, properties_of(run.signature))
    if run.config.selector.group is not None:
        check_findings(_SMOOTHED_NEEDS, {Property.LINEAGES: "gradients do not cross ranks"})
    sample = _smoothed_paths(run, seed, size)
    if not isinstance(sample, SmoothedPaths):
        check_findings(_SMOOTHED_NEEDS, sample)
    assert isinstance(sample, SmoothedPaths)
    return sample.estimate()


def _auto(run: Run, seed: int | None, size: int) -> Tensor:
    """Implement `gradient="auto"`: combine the two gradients, or take the one that applies."""
    kept = _kept_weights(run, seed)
    known = kept if kept is not None and kept.use() else None
    with outside_transforms():
        seed = resolve_seed(seed)
    if known and not known.needs_smoothed:
        return _pathwise(run, seed)
    needs_pathwise = known.needs_pathwise if known else _pathwise_may_help(run)
    if not (needs_pathwise and _both_fit_in_memory(run)):
        sample = _smoothed_paths(run, seed, size)
        if isinstance(sample, SmoothedPaths):
            return sample.estimate()
        warn_of_lost_gradients(run)
        with capture_warnings(*_REPEATED):
            return _pathwise(run, seed)
    history = History(run, seed, differentiable=True)
    estimates = _both_estimates(run, history, size)
    if estimates is None:
        warn_of_lost_gradients(run)
        return watch_for_explosion(history.state.log_likelihood, len(run.series))
    if known is None:
        with capture_warnings(*_REPEATED):
            estimates = _with_pilot(estimates, run, history, ~seed, size)
    return combine(estimates, kept, uses_kept=known is not None)


def _with_pilot(
    estimates: Estimates, run: Run, history: History, seed: int, size: int
) -> Estimates:
    """Return the estimates with their variances measured on a pilot run, where that is better."""
    smoothed, pathwise, _ = estimates
    if run.config.size < _MIN_PARTICLES_WITHOUT_PILOT:
        if pilot := _both_estimates(run, History(run, seed, differentiable=True), size):
            smoothed = smoothed.with_pilot(pilot.smoothed.groups)
            pathwise = pathwise.with_pilot(pilot.pathwise.groups)
    elif _suits_small_pilot(run, history):
        config = replace(run.config, size=run.config.size // _PILOT_DIVISOR)
        small = History(replace(run, config=config), seed, differentiable=True)
        if small.has_weight.all():
            scale = _PILOT_VARIANCE_RATIO**-0.5
            pathwise = pathwise.with_pilot(lambda: scale * _family_groups(small))
    return estimates._replace(smoothed=smoothed, pathwise=pathwise)


def _suits_small_pilot(run: Run, history: History) -> bool:
    """Return whether a pilot with fewer particles would save time, and keep enough of them."""
    if history.kernel_history is None:  # An eager step costs nearly as much with fewer particles.
        return False
    harmonic_mean_ess = 1 / history.ess.reciprocal().mean(0)
    return (
        type(_base_resampler(run)) is ClassicalResampler
        and run.config.size * history.ess.numel() >= _MIN_PARTICLE_STEPS_FOR_PILOT
        and bool((harmonic_mean_ess >= _PILOT_DIVISOR * _MIN_PILOT_ESS).all())
    )


def _kept_weights(run: Run, seed: int | None) -> KeptWeights | None:
    """Return the weights from a prepared filter's earlier calls, or None if they do not apply.

    A call with a seed must be repeatable. If the model may jump, a wrong weight would be a bias.
    """
    is_smooth = properties_of(run.signature).holds(Property.NO_JUMPS)
    if run.store is None or seed is not None or not is_smooth or not has_values(run.series.y):
        return None
    return KEPT_WEIGHTS[run.store]


def _pathwise_may_help(run: Run) -> bool:
    """Return whether the pathwise gradient can add anything to the smoothed one.

    With no reparameterised draw and no proposal, it averages the same scores over fewer paths.
    If the model may jump, it is biased, and is of use only for the parameters of a proposal.
    """
    signature = run.signature
    is_continuous = any(part.dtype.is_floating_point for part in leaves(signature.state))
    is_smooth = signature.pathwise and properties_of(signature).holds(Property.NO_JUMPS)
    return bool(run.config.recipe.methods) or (is_continuous and is_smooth)


def _both_fit_in_memory(run: Run) -> bool:
    """Return whether there is room for both graphs, the history, and the history's gradient."""
    history = len(run.series) * run.signature.bytes_for(run.config.size)
    return 2 * graph_bytes(run.task(None)) + 4 * history < total_memory(run.series.y)


def _both_estimates(run: Run, history: History, size: int) -> Estimates | None:
    """Return the estimates from a differentiable run, or None if only the pathwise one applies."""
    sample = draw_smoothed_paths(run, history, size)
    if not (isinstance(sample, SmoothedPaths) and sample.log_joint.requires_grad):
        return None
    by_path = partial(path_groups, sample.log_joint, sample.indices)
    return Estimates(
        GroupedEstimate(sample.estimate(), by_path),
        GroupedEstimate(history.state.log_likelihood, partial(_family_groups, history)),
        may_jump=not properties_of(run.signature).holds(Property.NO_JUMPS),
    )


def _family_groups(history: History) -> Tensor:
    assert history.differentiable_log_weights is not None
    return family_groups(history.differentiable_log_weights, history.ancestors)


def _smoothed_paths(run: Run, seed: int | None, size: int) -> SmoothedPaths | Findings:
    """Run the filter with no gradient, and draw `size` paths."""
    # A path's density saves at least about half of what a particle's move does.
    require_graph_memory(run.task(None), fraction=size / run.config.size / 2)
    with outside_transforms():
        history = History(run, seed)
    return draw_smoothed_paths(run, history, size)
