"""The log-likelihood estimate, with the gradient estimator that `gradient=` selects."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Literal, get_args

import torch
from torch import Tensor

from ..core.config import FilterLike
from ..data.series import Data
from ..engine.run import Run
from ..errors import DegeneracyWarning
from ..model.properties import Needs, Property, check_findings, check_needs, declare, properties_of
from ..smoothing.history import History
from ..tensors.checks import check_choice
from ..tensors.func_transforms import outside_transforms, under_transforms
from ..tensors.pytree import leaves
from ..tensors.rng_streams import resolve_seed
from ..tensors.warn import capture_warnings, warn
from .applicability import targets_the_model
from .combination import Estimates, combine
from .explosion import watch_for_explosion
from .proposal_scores import bound_with_proposal_scores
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
declare(Needs("gradient='pathwise'"))
declare(Needs("gradient='variational'"))

_MIN_PARTICLES_WITHOUT_PILOT = 100
"""With fewer particles, weights that depend on the run's own draws would bias the gradient, so the
variances are measured on a separate pilot run."""


def check_gradient(gradient: object) -> None:
    """Raise unless `gradient` is the name of an estimator."""
    check_choice("gradient", gradient, get_args(Gradient))


@under_transforms()
def log_likelihood(
    pf: FilterLike, data: Data, gradient: Gradient, seed: int | None, size: int | None = None
) -> Tensor:
    """Implement `ParticleFilter.log_likelihood`. `size` is the number of smoothed paths."""
    check_gradient(gradient)
    run = Run.of(pf, data)
    if gradient == "variational":
        run = replace(run, config=replace(run.config, variational=True))
    if not (torch.is_grad_enabled() and run.signature.differentiable):
        return _pathwise(run, seed)
    size = size or num_paths(run.config.size, data.length)
    if gradient == "smoothed":
        return _smoothed(run, seed, size)
    can_smooth = properties_of(run.signature).holds(*_SMOOTHED_NEEDS.requires)
    if gradient == "auto" and can_smooth and targets_the_model(run):
        return _auto(run, seed, size)
    warn_of_lost_gradients(run)
    if gradient == "variational" and run.config.recipe.methods and not run.config.compile:
        return bound_with_proposal_scores(run, seed)
    return _pathwise(run, seed)


def warn_of_lost_gradients(run: Run) -> None:
    """Warn of model methods that make random draws through which no gradient passes."""
    if torch.is_grad_enabled() and run.signature.gradient_lost:
        warn(
            f"{' and '.join(sorted(run.signature.gradient_lost))} draws inside itself with no "
            "gradient, so the gradient of the log-likelihood leaves those draws out. Use "
            "rsample, return a distribution, or work under torch.no_grad()."
        )


def _pathwise(run: Run, seed: int | None) -> Tensor:
    """Return the log-likelihood, differentiable through the particles."""
    total = run.finish(seed, compile=run.config.compile)[0].log_likelihood
    return watch_for_explosion(total, len(run.series))


def _smoothed(run: Run, seed: int | None, size: int) -> Tensor:
    """Return the log-likelihood with the gradient from Fisher's identity, or raise."""
    check_needs(_SMOOTHED_NEEDS, properties_of(run.signature))
    if run.config.selector.group is not None:
        check_findings(_SMOOTHED_NEEDS, {Property.LINEAGES: "gradients do not cross ranks"})
    sample = draw_smoothed_paths(run, _history(run, seed), size)
    if not isinstance(sample, SmoothedPaths):
        check_findings(_SMOOTHED_NEEDS, sample)
    assert isinstance(sample, SmoothedPaths)
    return sample.estimate()


def _auto(run: Run, seed: int | None, size: int) -> Tensor:
    """Implement `gradient="auto"`: combine the two gradients, or take the one that applies."""
    with outside_transforms():
        seed = resolve_seed(seed)
    if not _pathwise_may_help(run):
        sample = draw_smoothed_paths(run, _history(run, seed), size)
        if isinstance(sample, SmoothedPaths):
            return sample.estimate()
        with _suppress_repeated_warnings():
            return _pathwise(run, seed)
    history = History(run, seed, differentiable=True)
    estimates = _both_estimates(run, history, size)
    if estimates is None:
        return watch_for_explosion(history.state.log_likelihood, len(run.series))
    pilot = None
    if run.config.size < _MIN_PARTICLES_WITHOUT_PILOT:
        with _suppress_repeated_warnings():
            pilot = _both_estimates(run, History(run, ~seed, differentiable=True), size)
    return combine(estimates, pilot)


def _pathwise_may_help(run: Run) -> bool:
    """Return whether the pathwise gradient can add anything to the smoothed one.

    With no reparameterised draw and no proposal, it averages the same scores over fewer paths.
    """
    signature = run.signature
    is_continuous = any(part.dtype.is_floating_point for part in leaves(signature.state))
    return bool(run.config.recipe.methods) or (is_continuous and signature.pathwise)


def _both_estimates(run: Run, history: History, size: int) -> Estimates | None:
    """Return the estimates from a differentiable run, or None if only the pathwise one applies."""
    sample = draw_smoothed_paths(run, history, size)
    if not (isinstance(sample, SmoothedPaths) and sample.log_joint.requires_grad):
        return None
    assert history.differentiable_log_weights is not None
    by_family = family_groups(history.differentiable_log_weights, history.ancestors)
    return Estimates(
        GroupedEstimate(sample.estimate(), path_groups(sample.log_joint, sample.indices)),
        GroupedEstimate(history.state.log_likelihood, by_family),
    )


@contextmanager
def _suppress_repeated_warnings() -> Iterator[None]:
    """Suppress the warnings of a second run, which the first run has already given."""
    with capture_warnings(DegeneracyWarning), capture_warnings(UserWarning):
        yield


def _history(run: Run, seed: int | None) -> History:
    with outside_transforms():
        return History(run, seed)
