"""Draws of the future, from a filter's state."""

from torch import Tensor
from torch.nn import Module

from ..data.columns import Columns
from ..data.named_observations import by_name
from ..data.series import Data
from ..data.signature import Layout
from ..model.adapter import BoundModel
from ..model.analysis import probe
from ..model.simulation import roll_forward
from ..results.forecast import Forecast
from ..results.sample import WeightedSample
from ..tensors.arrays import Inputs, place
from ..tensors.checks import count, fits_in_memory
from ..tensors.context import settings
from ..tensors.pytree import blank_where_dead, take, tree_map
from ..tensors.rng_streams import new_stream, using
from ..tensors.weights import NEG_INF, draw_indices


def forecast(
    model: Module,
    now: WeightedSample,
    t: int,
    num_steps: int,
    size: int,
    inputs: Inputs,
    seed: int | None,
    columns: Columns | None = None,
) -> Forecast:
    """Draw `size` particles from the sample `now` of step `t`, and run each forwards."""
    data = Data.unobserved(count("num_steps", num_steps), inputs, start=t + 1, columns=columns)
    size, log_weights = count("num_samples", size), now.log_weights
    layout = probe(
        model, data, particles=now.particles, batch=log_weights.shape[1:], thorough=False
    )
    needed = 2 * num_steps * layout.bytes_for(size)
    fits_in_memory(needed, log_weights, "this forecast", "Ask for fewer samples or steps.")
    now = fitted(now, layout)
    with settings(layout.dtype, layout.device), using(new_stream(seed, "forecast"), layout.device):
        x = take(now.particles, draw_indices(now.log_weights, size))
        states, y = roll_forward(BoundModel(model, layout), x, data, (size, *layout.batch))
    alive = now.log_weights.amax(0)[None, None] > NEG_INF
    result = Forecast(blank_where_dead(states, alive), blank_where_dead(by_name(y, layout), alive))
    periods = {"states": layout.periods, "observations": layout.observation_periods}
    result.periods = {name: value for name, value in periods.items() if value is not None}
    return result


def fitted(sample: WeightedSample, layout: Layout) -> WeightedSample:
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
