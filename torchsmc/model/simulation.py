"""Simulation of states and observations from a model."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor

from ..data.previous_y import as_previous_y
from ..data.rows import is_by_unit
from ..data.series import Data
from ..data.signature import ModelSignature
from ..data.step import idle_units
from ..distributions.masked_draws import MaskedDraws, guarding_binomials
from ..errors import ModelError
from ..tensors.particles import nan_where_weights_vanish, tree_stack, tree_where
from ..tensors.progress import with_progress
from ..tensors.pytree import State, leaves
from ..tensors.shapes import pad_right
from .adapter import BoundModel
from .analysis import analyse_model
from .initial_values import readings_as_batches


def analyse_for_simulation(model: Any, data: Data) -> ModelSignature:
    """Analyse a model, whose known initial values may be a batch, as at draws of its parameters."""
    with guarding_binomials():
        try:
            return analyse_model(model, data)
        except ModelError:
            for reading in readings_as_batches(model, data.expanded().step(0)):
                with suppress(ModelError):
                    return analyse_model(reading, data)
            raise


def gaps_without_inputs(data: Data, signature: ModelSignature) -> Tensor | None:
    """Return the mask of the missing values of y whose row has a NaN input, or None if none has.

    A filter skips those values, but a draw would need the input. Each unit of a panel goes by its
    own inputs.
    """
    y, units = data.in_site_order(signature).y, data.units
    assert y is not None
    lacks_input = torch.zeros(data.length, units or 1, dtype=torch.bool, device=signature.device)
    for x in leaves(data.inputs):
        width = units if units and is_by_unit(x, units) else 1
        lacks_input |= x.isnan().reshape(data.length, width, -1).any(-1).to(signature.device)
    if units is None:
        lacks_input = lacks_input[:, 0]
    else:
        outer_dims = y.dim() - len(signature.observation_shape) - 2
        lacks_input = lacks_input[:, *[None] * outer_dims]
    mask = y.isnan().to(signature.device) & pad_right(lacks_input, y.dim())
    return mask if mask.any() else None


@contextmanager
def allowing_nan(model: BoundModel) -> Iterator[None]:
    """Let a draw with invalid parameters give NaN in a `with` block, and fail no check."""
    with model.separate_checks(), MaskedDraws(matches_entries=False):
        yield


@torch.no_grad()
def simulate_forward(
    model: BoundModel,
    x: State | None,
    data: Data,
    shape: tuple[int, ...],
    progress: bool | None = False,
    unknown: Tensor | None = None,
) -> tuple[State, Tensor]:
    """Simulate states and observations for the steps of `data`.

    The simulation continues from `x`, or starts from the initial distribution if `x` is None. Both
    results have a row for each observation, and then `shape`, which ends with the batch shape.
    Past a unit's end they are NaN, unless they are integers. The observations are NaN too where
    `unknown`, a result of `gaps_without_inputs`, is true.
    """
    signature, rows = model.signature, data.cast_inputs(model.signature)
    y = data.previous_rows(signature)[0]
    guard = guarding_binomials if signature.random else nullcontext  # It slows every operation.
    states, observations, check_values = [], [], []
    for index in with_progress(range(data.length), progress, "simulation"):
        previous_y = as_previous_y(y, signature)
        with model.separate_checks() as of_step, guard():
            for row in rows.rows_of(index):
                step = rows.step(row)._replace(previous_y=previous_y)
                x = model.propagate(x, step, shape)
            gaps = unknown[index] if unknown is not None and unknown[index].any() else None
            with nullcontext() if gaps is None else allowing_nan(model):
                drawn = latest = model.distribution("likelihood", x, step).draw_observation(shape)
        if gaps is not None:
            drawn, latest = drawn.where(~gaps, torch.nan), drawn.where(~gaps, y)
        idle = idle_units(step)
        y = latest if idle is None else tree_where(~idle.expand(shape), latest, y)
        states.append(x)
        observations.append(drawn)
        check_values.append(of_step)
    model.run_checks(enumerate(check_values, data.start))
    results: dict[str, Any] = {
        "states": tree_stack(states),
        "observations": torch.stack(observations),
    }
    if data.spacing is not None and data.spacing.ended.any():
        is_present = ~data.spacing.ended.to(signature.device)[:, *[None] * (len(shape) - 1)]
        results = nan_where_weights_vanish(results, is_present)
    return results["states"], results["observations"]
