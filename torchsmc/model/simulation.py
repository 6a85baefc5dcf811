"""Runs a model forwards, with nothing observed."""

import torch
from torch import Tensor

from ..data.series import Data
from ..tensors.pytree import State, tree_stack
from .adapter import BoundModel


@torch.no_grad()
def simulate_forward(
    model: BoundModel, x: State, data: Data, shape: tuple[int, ...]
) -> tuple[State, Tensor]:
    """States and observations for the steps of `data`, from `x` or, for None, the initial law.

    Both have time first, then `shape`, which ends with the batch.
    """
    data = data.cast_inputs(model.signature)
    states, observations, check_values = [], [], []
    for row in range(data.length):
        step = data.step(row)
        with model.separate_checks() as seen:
            x = model.prior(x, step).draw(shape)
            observations.append(model.distribution("likelihood", x, step).draw_observation(shape))
        states.append(x)
        check_values.append(seen)
    for row, seen in enumerate(check_values):
        model.merge_checks(seen)
        model.run_checks(data.start + row)
    return tree_stack(states), torch.stack(observations)
