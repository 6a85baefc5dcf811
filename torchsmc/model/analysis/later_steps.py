"""Looks at every step of a finished run, where the analysis saw only the first."""

import torch

from ...data.series import Data, Series
from ...tensors.context import model_context
from ...tensors.pytree import State, leaves, tree_map
from ...tensors.rng_streams import preserve_rng_state
from ..adapter import BoundModel
from ..properties import Property, properties_of
from .degenerate import why_degenerate


@torch.no_grad()
def why_ever_degenerate(model: BoundModel, data: Data, states: State) -> str | None:
    """Return why the transition is degenerate at some step, or None if it never is.

    It is called on two of the `states` of each step, `(T, N, *batch, *event)`.
    """
    signature = model.signature
    if reason := properties_of(signature).reason(Property.NONDEGENERATE_TRANSITION):
        return reason
    with (
        model_context(signature.dtype, signature.device),
        preserve_rng_state(signature.device),
        model.separate_checks(),
    ):
        series = Series(data, signature)
        for row in range(1, len(series)):  # `data` are expanded, as those of a history are.
            x, step = tree_map(lambda v, t=row - 1: v[t, :2], states), series[row][1]
            output = model.prior(x, step)
            output.draw((len(leaves(x)[0]), *signature.batch))  # A program has to run first.
            if reason := why_degenerate(output.parts):
                return f"at step {step.t} {reason}"
    return None
