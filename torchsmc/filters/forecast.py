"""Draws of the future, from a filter's state."""

from typing import Any, NamedTuple

from torch import Tensor

from .._core.bound import BoundModel
from .._core.checks import count, fits_in_memory
from .._core.context import settings
from .._core.data import place
from .._core.probing import probe
from .._core.series import Data
from .._core.simulation import roll_forward
from .._core.streams import new_stream, using
from .._core.tree import State, blank_where_dead, take, tree_map
from .._core.weights import NEG_INF, draw_indices
from ..sample import WeightedSample


class Forecast(NamedTuple):
    """Equally weighted futures. Row 0 is the step after the state they start from.

    Attributes:
        states: `(num_steps, num_samples, *batch, *event)`.
        observations: `(num_steps, num_samples, *batch, *obs_event)`.
    """

    states: State
    observations: Tensor


def forecast(
    model: Any,
    now: WeightedSample,
    t: int,
    num_steps: int,
    size: int,
    inputs: Any,
    seed: int | None,
) -> Forecast:
    """Draw `size` particles from the sample `now` of step `t`, and run each forwards."""
    data = Data.unobserved(count("num_steps", num_steps), inputs, start=t + 1)
    size, log_weights = count("num_samples", size), now.log_weights
    layout = probe(model, data, particles=now.particles, batch=log_weights.shape[1:])
    needed = 2 * num_steps * layout.bytes_for(size)
    fits_in_memory(needed, log_weights, "this forecast", "Ask for fewer samples or steps.")
    now = fitted(now, layout)
    with settings(layout.dtype, layout.device), using(new_stream(seed, "forecast"), layout.device):
        x = take(now.particles, draw_indices(now.log_weights, size))
        futures = roll_forward(BoundModel(model, layout), x, data, (size, *layout.batch))
    alive = now.log_weights.amax(0)[None, None] > NEG_INF
    return Forecast(*(blank_where_dead(future, alive) for future in futures))


def fitted(sample: WeightedSample, layout: Any) -> WeightedSample:
    """`sample` in the dtype, on the device and with the batch shape of `layout`."""
    size, *batch = sample.log_weights.shape

    def fit(tensor: Tensor) -> Tensor:
        tensor, event = place(tensor, layout.dtype, layout.device), tensor.shape[1 + len(batch) :]
        if tuple(batch) == layout.batch:
            return tensor
        padding = (1,) * (len(layout.batch) - len(batch))
        return tensor.view(size, *padding, *batch, *event).expand(size, *layout.batch, *event)

    particles = tree_map(lambda part, x: fit(x).to(part.dtype), layout.state, sample.particles)
    return WeightedSample(particles, fit(sample.log_weights))
