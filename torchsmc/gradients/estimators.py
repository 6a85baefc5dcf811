"""The log-likelihood, with the gradient that was asked for."""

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
from ..tensors.checks import capture_warnings, check_choice, warn
from ..tensors.func_transforms import is_transformed, outside_transforms, under_transforms
from ..tensors.rng_streams import resolve_seed
from ..tensors.weights import gradient_only
from .applicability import is_familiar, obstacle_in_run
from .proposal_parameters import for_own_parameters, has_own_parameters
from .selection import prefers_pathwise, wants_more_paths
from .smoothed import Smoothed, num_paths, smoothed

Gradient = Literal["auto", "smoothed", "pathwise", "variational"]

_ENOUGH_TO_JUDGE = 100  # Particles.


def check_gradient(gradient: object) -> None:
    """Refuse what is not the name of an estimator."""
    check_choice("gradient", gradient, get_args(Gradient))


@under_transforms()
def log_likelihood(
    pf: FilterLike, data: Data, gradient: Gradient, seed: int | None, size: int | None = None
) -> Tensor:
    """See `ParticleFilter.log_likelihood`. `size` is the number of smoothed paths."""
    check_gradient(gradient)
    run = Run.of(pf, data)
    if gradient == "variational":
        run = replace(run, config=replace(run.config, variational=True))
    if not (torch.is_grad_enabled() and run.signature.differentiable):
        return _pathwise(run, seed)
    size = size or num_paths(run.config.size, data.length)
    if gradient == "smoothed":
        return _smoothed(run, seed, size)
    if gradient == "auto" and is_familiar(run) and obstacle_in_run(run) is None:
        return _less_noisy(run, seed, size)
    warn_of_lost_gradients(run)
    return _pathwise(run, seed)


def warn_of_lost_gradients(run: Run) -> None:
    """Say which methods draw in a way that no gradient passes through."""
    if torch.is_grad_enabled() and run.signature.gradient_lost:
        warn(
            f"{' and '.join(sorted(run.signature.gradient_lost))} draws inside itself with no "
            "gradient, so the gradient of the log-likelihood leaves those draws out. Use "
            "rsample, return a distribution, or work under torch.no_grad()."
        )


def _pathwise(run: Run, seed: int | None) -> Tensor:
    return run.finish(seed, compile=run.config.compile)[0].log_likelihood


def _smoothed(run: Run, seed: int | None, size: int) -> Tensor:
    found = obstacle_in_run(run) or smoothed(run, _history(run, seed), size)
    if isinstance(found, str):
        raise ModelError(f"gradient='smoothed' does not apply: {found}. Use 'auto' or 'pathwise'.")
    return _with_score(run, found)


def _with_score(run: Run, found: Smoothed) -> Tensor:
    more = smoothed(run, found.history, run.config.size) if wants_more_paths(found) else found
    best = found if isinstance(more, str) else more
    return found.history.state.log_likelihood + best.surrogate()


def _less_noisy(run: Run, seed: int | None, size: int) -> Tensor:
    with outside_transforms():
        seed = resolve_seed(seed)
    history = _history(run, seed)

    def again() -> Tensor:
        with _quietly():
            return _pathwise(run, seed)

    found = smoothed(run, history, size)
    if isinstance(found, str) or not found.log_joint.requires_grad:
        return again()
    is_guided = has_own_parameters(run, found)
    judged = found if run.config.size >= _ENOUGH_TO_JUDGE else _pilot(run, seed, size)
    preferred = prefers_pathwise(found if isinstance(judged, str) else judged)
    if (is_guided and is_transformed()) or (preferred is not None and preferred.all()):
        return again()
    total = _with_score(run, found)
    if preferred is None and not is_guided:
        return total
    pathwise = again()
    if is_guided:
        total = total + for_own_parameters(gradient_only(pathwise), found)
    return total if preferred is None else pathwise.where(preferred, total)


def _pilot(run: Run, seed: int, size: int) -> Smoothed | str:
    """A run with other draws. A choice made on its own few particles would bias the gradient."""
    with _quietly(), outside_transforms():
        return smoothed(run, History(run, ~seed), size)


@contextmanager
def _quietly() -> Iterator[None]:
    """For a second run, when the first has given the warnings."""
    with capture_warnings(DegeneracyWarning), capture_warnings(UserWarning):
        yield


def _history(run: Run, seed: int | None) -> History:
    with outside_transforms():
        return History(run, seed)
