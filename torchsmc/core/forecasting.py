"""Forecasts: simulates future states and observations from a filter's particles."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from torch import Tensor
from torch.nn import Module

from ..data.columns import ColumnLabels
from ..data.named_observations import split_observation
from ..data.new_rows import dated_indexes, future_series
from ..data.series import Data
from ..data.signature import ModelSignature
from ..data.timeline import Timeline
from ..distributions.common_draws import CommonDraws
from ..distributions.masked_draws import guarding_binomials
from ..model.adapter import BoundModel
from ..model.analysis import analyse_model
from ..model.simulation import simulate_forward
from ..results.forecast import Forecast, label_forecast
from ..results.sample import WeightedSample
from ..results.state import FilterState
from ..tensors.arrays import Inputs, to_dtype_and_device
from ..tensors.checks import check_count, check_memory
from ..tensors.context import model_context
from ..tensors.particles import gather_particles, nan_where_weights_vanish
from ..tensors.pytree import tree_map
from ..tensors.rng_streams import new_stream
from ..tensors.weights import NEG_INF, draw_indices
from .config import FilterConfig


def future_data(
    state: FilterState, num_steps: int | None = None, times: Any = None, inputs: Inputs = None
) -> Data:
    """Return the rows that a forecast from `state` simulates, labelled by their dates if known."""
    start, columns = state.t + 1, state.columns
    if (series := future_series(num_steps, times, inputs, columns)) is not None:
        return Data.unobserved(series, None, start, columns=columns).after(state.previous_y)
    assert num_steps is not None
    data = Data.unobserved(int(num_steps), inputs, start, columns=columns).after(state.previous_y)
    if columns is None or columns.last_date is None:
        return data
    consequence = "They are taken as the future all the same. If that is meant, pass .to_numpy()."
    dates = next(iter(dated_indexes(inputs)), None)
    if dates is None or columns.last_date.warn_if_not_before(dates, "inputs", consequence):
        dates = columns.last_date.next_dates(start, data.length)
    return replace(data, index=dates)


def forecast(
    model: Module,
    now: WeightedSample,
    data: Data,
    size: int,
    seed: int | None,
    columns: ColumnLabels | None,
) -> Forecast:
    """Draw `size` particles from the sample `now`, and simulate each through the rows of `data`.

    A batch dimension that the sample lacks holds scenarios, which share their random numbers.
    """
    size, log_weights = check_count("num_samples", size), now.log_weights
    with guarding_binomials():
        signature = analyse_model(
            model, data, particles=now.particles, batch=log_weights.shape[1:], thorough=False
        )
    needed = 2 * data.length * signature.bytes_for(size)
    check_memory(needed, log_weights, "this forecast", "Ask for fewer samples or steps.")
    now, shape = conform_sample(now, signature), (size, *signature.batch)
    given = (1,) * (len(shape) - log_weights.dim()) + log_weights.shape[1:]
    scenarios = [dim for dim in range(1, len(shape)) if given[dim - 1] != shape[dim]]
    with (
        model_context(signature.dtype, signature.device, new_stream(seed, "forecast")),
        CommonDraws(shape, scenarios) if scenarios else nullcontext(),
    ):
        x = gather_particles(now.particles, draw_indices(now.log_weights, size))
        states, y = simulate_forward(BoundModel(model, signature), x, data, shape)
    has_weight = now.log_weights.amax(0)[None, None] > NEG_INF
    result = Forecast(
        nan_where_weights_vanish(states, has_weight),
        nan_where_weights_vanish(split_observation(y, signature), has_weight),
    )
    periods = {"states": signature.periods, "observations": signature.observation_periods}
    result.periods = {name: value for name, value in periods.items() if value is not None}
    label_forecast(result, data.index, columns, signature.batch)
    result._counts_from_1 = not isinstance(data.index, Timeline)
    return result


def bind_for_simulation(config: FilterConfig, signature: ModelSignature) -> BoundModel:
    """Return a filter's model, bound to a signature without the state that the filter carries."""
    return BoundModel(config.model, replace(signature, state=config.model_state(signature.state)))


def conform_sample(sample: WeightedSample, signature: ModelSignature) -> WeightedSample:
    """Return `sample` with the dtype, device and batch shape of `signature`."""
    size, *batch = sample.log_weights.shape

    def conform(tensor: Tensor) -> Tensor:
        tensor = to_dtype_and_device(tensor, signature.dtype, signature.device)
        event = tensor.shape[1 + len(batch) :]
        if tuple(batch) == signature.batch:
            return tensor
        padding = (1,) * (len(signature.batch) - len(batch))
        return tensor.view(size, *padding, *batch, *event).expand(size, *signature.batch, *event)

    particles = tree_map(
        lambda part, x: conform(x).to(part.dtype), signature.state, sample.particles
    )
    return WeightedSample(particles, conform(sample.log_weights))
