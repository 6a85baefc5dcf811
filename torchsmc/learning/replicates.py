"""What a fitted model says of its own data, at each draw of the parameters."""

import math
from typing import Any

import torch
from torch import Tensor

from ..core.config import FilterConfig
from ..core.forecasting import bind_for_simulation
from ..core.summaries import ess_only
from ..data.columns import ColumnAligner
from ..data.named_observations import split_observation
from ..model.simulation import gaps_without_inputs, simulate_forward
from ..tensors.arrays import Inputs, Observations
from ..tensors.context import model_context
from ..tensors.progress import progress_bar
from ..tensors.pytree import UserState
from ..tensors.warn import warn
from .entries import arrange_for_fit
from .parameter_space import PosteriorSpace
from .problem import Build, Problem

_BATCH_BYTES = 2**23  # For the particles of the filters that run together.


def problem_after(
    fit: Any, space: PosteriorSpace, build: Build, y: Observations, inputs: Inputs
) -> Problem:
    """Return the problem, with the columns and units of its data in the order that the fit used."""
    columns = getattr(fit, "columns", None)
    aligner = ColumnAligner(columns)
    y = arrange_for_fit(y, columns, fit.units)
    problem = Problem(space, build, aligner.y(y), aligner.inputs(inputs))
    assert problem.data.y is not None
    batch = problem.signature.batch
    if problem.data.y.shape[2 : 2 + len(batch)] != batch:
        warn(
            f"the model has a batch of {tuple(batch)} series, but y has fewer, so each of them is "
            "given the same readings. If the fit was of a panel, pass all of it, or name the "
            "columns that you pass."
        )
    return problem


def replicate(problem: Problem, points: Tensor, progress: bool | None) -> UserState:
    """Simulate a new series at each point, with the data's inputs and times: `(points, T, ...)`."""
    signature = problem.signature_for(len(points))
    model = bind_for_simulation(FilterConfig.of(problem.filter_at(points)), signature)
    unknown = gaps_without_inputs(problem.data, signature)
    with model_context(signature.dtype, signature.device):
        y = simulate_forward(model, None, problem.data, signature.batch, progress, unknown)[1]
    return split_observation(y.transpose(0, 1), signature, cast=unknown is None)


def one_step_log_likelihoods(problem: Problem, points: Tensor, progress: bool | None) -> Tensor:
    """Estimate log p(y_t | y_0, ..., y_{t-1}) at each point by a filter: `(points, T, *batch)`."""
    count = math.ceil(problem.bytes_for(len(points)) / _BATCH_BYTES)
    increments = []
    with progress_bar(len(points), progress, "log-likelihoods") as bar:
        for batch in points.chunk(count):
            run = problem.run_at(batch)
            _, reports = run.finish(
                None, ess_only, compile=run.config.compile, warned=problem.warned
            )
            increments.append(reports["increment"].transpose(0, 1))
            bar.update(len(batch))
    return torch.cat(increments)
