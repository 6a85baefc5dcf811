"""Simulation of states and observations from a model."""

import torch
from torch import Tensor

from ..data.series import Data
from ..tensors.particles import tree_stack
from ..tensors.pytree import State
from .adapter import BoundModel


@torch.no_grad()
def simulate_forward(
    model: BoundModel, x: State | None, data: Data, shape: tuple[int, ...]
) -> tuple[State, Tensor]:
    """Simulate states and observations for the steps of `data`.

    The simulation continues from `x`, or starts from the initial distribution if `x` is None. Both
    results have time first, then `shape`, which ends with the batch shape.
    """
    data = data.cast_inputs(model.signature)
    states, observations, check_values = [], [], []
    for row in range(data.length):
        step = data.step(row)
        with model.separate_checks() as of_step:
            x = model.prior(x, step).draw(shape)
            observations.append(model.distribution("likelihood", x, step).draw_observation(shape))
        states.append(x)
        check_values.append(of_step)
    model.run_checks(enumerate(check_values, data.start))
    return tree_stack(states), torch.stack(observations)
