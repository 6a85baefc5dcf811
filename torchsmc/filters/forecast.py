"""Draws of the future, from a filter's state."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.bound import BoundModel
from .._core.checks import count, fits_in_memory
from .._core.context import settings
from .._core.data import place
from .._core.probing import probe
from .._core.series import Data
from .._core.simulation import roll_forward
from .._core.streams import new_stream, using
from .._core.tree import State, blank_where_dead, leaves, take, tree_map
from .._core.weights import NEG_INF, draw_indices
from ..sample import WeightedSample, by_step
from .result import as_frame


class _Futures(NamedTuple):
    states: State
    observations: Tensor


class Forecast(_Futures):
    """Equally weighted futures, as a named tuple. Row 0 is the step after their start.

    Attributes:
        states: `(num_steps, num_samples, *batch, *event)`.
        observations: `(num_steps, num_samples, *batch, *obs_event)`.
        periods: Those of the `"states"` and `"observations"` that are periodic.
    """

    periods: Any = None

    def to_frame(self, index: Any = None, quantiles: Sequence[float] = (0.05, 0.95)) -> Any:
        """The mean, variance and quantiles of both as a pandas frame, with a row for each step.

        `index` labels the rows, with dates for instance. By default they count from 1.
        """
        draws, (steps, size) = self._asdict(), self.observations.shape[:2]
        like = next((x for x in leaves(draws) if x.is_floating_point()), torch.zeros(()))
        equal = like.new_zeros(steps, size, device=self.observations.device)
        sample, columns = by_step(draws, equal, self.periods), {}
        estimates = {"mean": sample.mean, "variance": sample.variance}
        estimates |= {f"q{level:g}": sample.quantile(level) for level in quantiles}
        for part, values in draws.items():
            dead = tree_map(lambda x: x.isnan().any(1), values)
            for name, estimate in estimates.items():
                columns[f"{part[:-1]}.{name}"] = tree_map(
                    lambda x, mask: x.masked_fill(mask, torch.nan), estimate[part], dead
                )
        return as_frame(columns, range(1, steps + 1) if index is None else index)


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
    layout = probe(
        model, data, particles=now.particles, batch=log_weights.shape[1:], thorough=False
    )
    needed = 2 * num_steps * layout.bytes_for(size)
    fits_in_memory(needed, log_weights, "this forecast", "Ask for fewer samples or steps.")
    now = fitted(now, layout)
    with settings(layout.dtype, layout.device), using(new_stream(seed, "forecast"), layout.device):
        x = take(now.particles, draw_indices(now.log_weights, size))
        futures = roll_forward(BoundModel(model, layout), x, data, (size, *layout.batch))
    alive = now.log_weights.amax(0)[None, None] > NEG_INF
    result = Forecast(*(blank_where_dead(future, alive) for future in futures))
    periods = {"states": layout.periods, "observations": layout.observation_periods}
    result.periods = {name: value for name, value in periods.items() if value is not None}
    return result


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
