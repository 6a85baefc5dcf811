"""Runs a model forwards, with nothing observed."""

import torch
from torch import Tensor

from ..data.series import Data
from ..tensors.pytree import State, stack
from .adapter import BoundModel


@torch.no_grad()
def roll_forward(
    model: BoundModel, x: State, data: Data, shape: tuple[int, ...]
) -> tuple[State, Tensor]:
    """States and observations for the steps of `data`, from `x` or, for None, the initial law.

    Both have time first, then `shape`, which ends with the batch.
    """
    data = data.placed(model.layout)
    states, observations, witnesses = [], [], []
    for row in range(data.length):
        step = data.step(row)
        with model.apart() as seen:
            x = model.prior(x, step).draw(shape)
            observations.append(model.law("likelihood", x, step).draw_observation(shape))
        states.append(x)
        witnesses.append(seen)
    for row, seen in enumerate(witnesses):
        model.merge(seen)
        model.check(data.start + row)
    return stack(states), torch.stack(observations)
