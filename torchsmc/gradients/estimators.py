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
from ..errors import DegeneracyWarning, ModelError
from ..smoothing.history import History
from ..tensors.checks import check_choice
from ..tensors.func_transforms import is_transformed, outside_transforms, under_transforms
from ..tensors.rng_streams import resolve_seed
from ..tensors.warn import capture_warnings, warn
from ..tensors.weights import gradient_only
from .applicability import obstacle_in_run, targets_the_model
from .proposal_parameters import has_proposal_parameters, proposal_gradient_only
from .selection import prefers_pathwise, wants_more_paths
from .smoothed import SmoothedPaths, draw_smoothed_paths, num_paths

Gradient = Literal["auto", "smoothed", "pathwise", "variational"]

_MIN_PARTICLES_WITHOUT_PILOT = 100
"""With fewer particles than this, the estimator is chosen on a separate pilot run."""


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
    if gradient == "auto" and targets_the_model(run) and obstacle_in_run(run) is None:
        return _auto(run, seed, size)
    warn_of_lost_gradients(run)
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
    return run.finish(seed, compile=run.config.compile)[0].log_likelihood


def _smoothed(run: Run, seed: int | None, size: int) -> Tensor:
    """Return the log-likelihood with the gradient from Fisher's identity, or raise."""
    sample = obstacle_in_run(run) or draw_smoothed_paths(run, _history(run, seed), size)
    if isinstance(sample, str):
        raise ModelError(f"gradient='smoothed' does not apply: {sample}. Use 'auto' or 'pathwise'.")
    return _with_smoothed_gradient(run, sample)


def _with_smoothed_gradient(run: Run, sample: SmoothedPaths) -> Tensor:
    """Attach the smoothed gradient to the estimate, from more paths if the first are too few."""
    redrawn = (
        draw_smoothed_paths(run, sample.history, run.config.size)
        if wants_more_paths(sample)
        else sample
    )
    best = sample if isinstance(redrawn, str) else redrawn
    return sample.history.state.log_likelihood + best.surrogate()


def _auto(run: Run, seed: int | None, size: int) -> Tensor:
    """Implement `gradient="auto"`: give each batch element the less noisy gradient.

    The pathwise gradient reruns the filter from the same seed. It is also used where Fisher's
    identity fails, and for parameters that only the proposal reads.
    """
    with outside_transforms():
        seed = resolve_seed(seed)
    history = _history(run, seed)

    def rerun_pathwise() -> Tensor:
        with _suppress_repeated_warnings():
            return _pathwise(run, seed)

    sample = draw_smoothed_paths(run, history, size)
    if isinstance(sample, str) or not sample.log_joint.requires_grad:
        return rerun_pathwise()
    trains_proposal = has_proposal_parameters(run, sample)
    pilot = sample if run.config.size >= _MIN_PARTICLES_WITHOUT_PILOT else _pilot(run, seed, size)
    use_pathwise = prefers_pathwise(sample if isinstance(pilot, str) else pilot)
    if (trains_proposal and is_transformed()) or (use_pathwise is not None and use_pathwise.all()):
        return rerun_pathwise()
    total = _with_smoothed_gradient(run, sample)
    if use_pathwise is None and not trains_proposal:
        return total
    pathwise = rerun_pathwise()
    if trains_proposal:
        total = total + proposal_gradient_only(gradient_only(pathwise), sample)
    return total if use_pathwise is None else pathwise.where(use_pathwise, total)


def _pilot(run: Run, seed: int, size: int) -> SmoothedPaths | str:
    """Return smoothed paths from an independent run, on which to choose the estimator.

    With few particles, a choice that depends on the run's own draws would bias the gradient.
    """
    with _suppress_repeated_warnings(), outside_transforms():
        return draw_smoothed_paths(run, History(run, ~seed), size)


@contextmanager
def _suppress_repeated_warnings() -> Iterator[None]:
    """Suppress the warnings of a second run, which the first run has already given."""
    with capture_warnings(DegeneracyWarning), capture_warnings(UserWarning):
        yield


def _history(run: Run, seed: int | None) -> History:
    with outside_transforms():
        return History(run, seed)
