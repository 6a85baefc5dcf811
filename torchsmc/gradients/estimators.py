"""The log-likelihood, with the gradient that was asked for."""

from dataclasses import replace
from typing import Literal, get_args

import torch
from torch import Tensor

from ..data.series import Data
from ..engine.plan import Filter
from ..engine.run import Run
from ..tensors.checks import choice, warn

Gradient = Literal["auto", "pathwise", "variational"]


def check_gradient(gradient: object) -> None:
    """Refuse what is not the name of an estimator."""
    choice("gradient", gradient, get_args(Gradient))


def log_likelihood(pf: Filter, data: Data, gradient: Gradient, seed: int | None) -> Tensor:
    """See `ParticleFilter.log_likelihood`."""
    check_gradient(gradient)
    run = Run.of(pf, data)
    if gradient == "variational":
        run = replace(run, plan=replace(run.plan, variational=True))
    warn_of_lost_gradients(run)
    return run.finish(seed, compile=pf.compile)[0].log_likelihood


def warn_of_lost_gradients(run: Run) -> None:
    """Say which methods draw in a way that no gradient passes through."""
    if torch.is_grad_enabled() and run.layout.gradient_lost:
        warn(
            f"{' and '.join(sorted(run.layout.gradient_lost))} draws inside itself with no "
            "gradient, so the gradient of the log-likelihood leaves those draws out. Use "
            "rsample, return a distribution, or work under torch.no_grad()."
        )
