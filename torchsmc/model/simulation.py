"""Simulation of states and observations from a model."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..data.previous_y import as_previous_y
from ..data.series import Data
from ..data.signature import ModelSignature
from ..data.step import idle_units
from ..errors import ModelError
from ..tensors.particles import nan_where_weights_vanish, tree_stack, tree_where
from ..tensors.progress import with_progress
from ..tensors.pytree import State, leaves
from .adapter import BoundModel
from .analysis import analyse_model
from .initial_values import readings_as_batches


def analyse_for_simulation(model: Any, data: Data) -> ModelSignature:
    """Analyse a model, whose known initial values may be a batch, as at draws of its parameters."""
    try:
        return analyse_model(model, data)
    except ModelError:
        for reading in readings_as_batches(model, data.expanded().step(0)):
            with suppress(ModelError):
                return analyse_model(reading, data)
        raise


def require_inputs_at_gaps(data: Data) -> None:
    """Raise if a row with a gap has NaN inputs. A filter skips those, but a draw would use them."""
    assert data.y is not None
    has_gap = data.y.isnan().reshape(data.length, -1).any(1).cpu()
    for x in leaves(data.inputs):
        if len(rows := (x.isnan().reshape(data.length, -1).any(1).cpu() & has_gap).nonzero()):
            raise ValueError(
                f"y and the inputs are both missing at row {int(rows[0])}, so no observation can "
                "be drawn there. Fill in those inputs."
            )


@torch.no_grad()
def simulate_forward(
    model: BoundModel,
    x: State | None,
    data: Data,
    shape: tuple[int, ...],
    progress: bool | None = False,
) -> tuple[State, Tensor]:
    """Simulate states and observations for the steps of `data`.

    The simulation continues from `x`, or starts from the initial distribution if `x` is None. Both
    results have a row for each observation, and then `shape`, which ends with the batch shape.
    Past a unit's end they are NaN, unless they are integers.
    """
    signature, rows = model.signature, data.cast_inputs(model.signature)
    y = data.previous_rows(signature)[0]
    states, observations, check_values = [], [], []
    for index in with_progress(range(data.length), progress, "simulation"):
        previous_y = as_previous_y(y, signature)
        with model.separate_checks() as of_step:
            for row in rows.rows_of(index):
                step = rows.step(row)._replace(previous_y=previous_y)
                x = model.propagate(x, step, shape)
            drawn = model.distribution("likelihood", x, step).draw_observation(shape)
        idle = idle_units(step)
        y = drawn if idle is None else tree_where(~idle.expand(shape), drawn, y)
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
