"""Plots over time: estimates, the effective sample size and forecasts."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ..data.named_observations import column_names_of
from ..data.time_series import TimeSeries
from ..results.forecast import Forecast
from ..results.result import FilterResult
from ..tensors.arrays import Observations, as_tensor
from ..tensors.pytree import UserState
from .axes import axes_or_new, name_axes, small_multiples, space_ticks, times_of
from .components import (
    Component,
    name_of,
    nearest_turn,
    parts_of,
    period_of,
    pick,
    unselected_dims,
    unwrap,
    with_batch_index,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Marks on lines, by which a forecast finds the past that it follows.
_ESTIMATE, _FORECAST = "torchsmc estimate", "torchsmc forecast"


class _Estimates(Protocol):
    """The result of a filter or a smoother."""

    @property
    def mean(self) -> UserState: ...
    @property
    def variance(self) -> UserState: ...


def estimates(
    result: _Estimates,
    y: Observations | None = None,
    *,
    component: Component = (),
    level: float = 0.9,
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """Plot the mean of a filter or a smoother with a credible band, over the data `y` if given.

    The band comes from a smoother's sample, or from a run's outermost `quantiles` if it recorded
    any. Otherwise it is the normal band of probability `level` about the mean, cut off at zero for
    a count. An angle is drawn as one continuous line, which may leave its usual range.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, got {level}")
    index = getattr(result, "index", None)
    label = label or ("filtered" if isinstance(result, FilterResult) else "smoothed")

    def draw(ax: "Axes", unit: int | None) -> "Axes":
        chosen = component if unit is None else with_batch_index(component, unit)
        mean = pick(result.mean, chosen, 1)
        low, high, probability = _band(result, chosen, level)
        periods = getattr(getattr(result, "state", result), "periods", None)
        period = period_of(periods, result.mean, chosen, 1)
        line = unwrap(mean, period)
        unit = _unit_in(chosen) if getattr(index, "units", None) else unit
        times, time_name = times_of(range(len(mean)) if index is None else index, unit)
        line, low, high = (x[: len(times)] for x in (line, low + line - mean, high + line - mean))
        for (name, data), marker in zip(_by_name(y, unit).items(), cycle(".x+1"), strict=False):
            data = data[: len(times)]
            data = nearest_turn(data, line, period) if data.shape == line.shape else data
            ax.plot(times, data, marker, color="0.35", markersize=3, label=name)
        text = f"{label}, with {probability:.0%} band"
        (drawn,) = ax.plot(times, line, linewidth=1.2, label=text, gid=_ESTIMATE)
        ax.fill_between(times, low, high, color=drawn.get_color(), alpha=0.22, linewidth=0)
        return _finish(ax, time_name, name_of(component, _name_of_data(y) or "state"))

    left, batch = unselected_dims(result.mean, component, 1), _batch_of(result)
    if left != batch or len(batch) != 1 or batch == (1,):
        return draw(axes_or_new(ax), None)
    units = getattr(index, "units", None) or getattr(y, "columns", range(batch[0]))
    return small_multiples(ax, units, draw)


def ess(result: FilterResult, *, label: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Plot the effective sample size over time, for each batch element, with a line at N."""
    ax, sizes = axes_or_new(ax), result.ess.reshape(len(result.ess), -1).cpu()
    times, time_name = times_of(result.index)
    ax.plot(times, sizes, linewidth=0.8)[0].set_label(label)
    ax.axhline(len(result.state.log_weights), color="0.5", linestyle=":", linewidth=1)
    ax.set_ylim(bottom=0)
    return _finish(ax, time_name, "effective sample size")


def forecast(
    future: Forecast,
    index: Sequence[object] | None = None,
    *,
    states: bool = False,
    component: Component = (),
    levels: tuple[float, ...] | None = None,
    label: str | Sequence[str] = "forecast",
    y: Observations | None = None,
    ax: Any = None,
) -> Any:
    """Plot a fan chart of the future observations, or of the `states`, about their median.

    Args:
        future: The forecast.
        index: Labels for the steps ahead. By default they are the times that follow a
            `TimeSeries`. Otherwise they go on from the dates or estimates on `ax`, or count from 1.
        states: Whether to plot the states.
        component: The number to plot, within a scenario.
        levels: The probabilities of the bands: 50%, 80% and 95%, or 80% alone for scenarios.
        label: The name in the legend. A list names the scenarios, which are the first batch
            dimension, and draws them all.
        y: Data to draw beside the forecast, at their own times.
        ax: The `Axes`, or for a panel an array of them.
    """
    part = "states" if states else "observations"
    values, periods = getattr(future, part), (future.periods or {}).get(part)
    names = [label] if isinstance(label, str) else list(label)
    left = unselected_dims(values, component, 2)
    if not isinstance(label, str):
        if left[:1] != (len(names),):
            raise ValueError(f"label has {len(names)} names, but the scenarios have shape {left}")
        left = left[1:]
    levels = levels or ((0.5, 0.8, 0.95) if len(names) == 1 else (0.8,))
    bands = ", ".join(f"{level:.0%}" for level in levels)
    default = "state" if states else _name_of_data(y) or "observation"

    def draw(ax: "Axes", unit: int | None) -> "Axes":
        within = component if unit is None else with_batch_index(component, unit)
        unit = _unit_in(within) if future.units else None
        _draw_data(ax, y, unit, component)
        uses_own_index = not future._counts_from_1 or ax.xaxis.have_units()
        labels = future.index if index is None and uses_own_index else index
        for scenario, name in enumerate(names):
            chosen = within if isinstance(label, str) else with_batch_index(within, scenario)
            draws = pick(values, chosen, 2, ", or name the scenarios with label=[...]")
            times, time_name = (
                _steps_ahead(ax, len(draws)) if labels is None else times_of(labels, unit)
            )
            period = period_of(periods, values, chosen, 2)
            _draw_fan(ax, times, draws[: len(times)], period, levels, f"{name} ({bands})")
        return _finish(ax, time_name, name_of(component, default))

    if future.units and left == (len(future.units),):
        return small_multiples(ax, future.units, draw)
    return draw(axes_or_new(ax), None)


def _band(result: Any, component: Component, level: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the two edges of a credible band, and its probability."""
    if hasattr(result, "quantile"):
        low, high = pick(result.quantile([(1 - level) / 2, (1 + level) / 2]), component, 2).T
        return low, high, level
    if len(levels := getattr(result, "quantile_levels", ())) > 1:
        low, high = pick(result.quantiles, component, 2).T[[np.argmin(levels), np.argmax(levels)]]
        return low, high, max(levels) - min(levels)
    mean, variance = pick(result.mean, component, 1), pick(result.variance, component, 1)
    half_width = NormalDist().inv_cdf((1 + level) / 2) * variance**0.5
    low = mean - half_width
    if isinstance(result, FilterResult):
        last = pick(result.state.particles, component, 1)
        is_count = (last >= 0).all() and (last % 1 == 0).all() and not (mean < 0).any()
        low = low.clip(min=0) if is_count else low
    return low, mean + half_width, level


def _draw_fan(
    ax: "Axes",
    times: np.ndarray,
    draws: np.ndarray,
    period: float,
    levels: Sequence[float],
    label: str,
) -> None:
    if period:
        turns = np.angle(np.exp(2j * np.pi / period * draws).mean(1)) / (2 * np.pi)
        draws = nearest_turn(draws, unwrap(turns * period, period)[:, None], period)
    (line,) = ax.plot(times, np.median(draws, 1), linewidth=1.2, label=label, gid=_FORECAST)
    for level in levels:
        low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1)
        ax.fill_between(times, low, high, color=line.get_color(), alpha=0.17, linewidth=0)


def _draw_data(ax: "Axes", y: Any, unit: int | None, component: Component) -> None:
    """Draw the part of `y` that a forecast of `component` is of."""
    by_name = _by_name(y, unit)
    key = name_of(component, "").partition("[")[0]
    for name, data in ({key: by_name[key]} if key in by_name else by_name).items():
        first = next(iter(y.values())) if isinstance(y, Mapping) else y
        index = first.timeline if isinstance(y, TimeSeries) else getattr(first, "index", None)
        times, time_name = times_of(
            range(len(data)) if index is None or callable(index) else index, unit
        )
        ax.plot(times, data[: len(times)], ".", color="0.35", ms=3, label=name, gid=_ESTIMATE)
        name_axes(ax, time_name, "")


def _name_of_data(y: object) -> str | None:
    return name if isinstance(name := getattr(y, "name", None), str) else None


def _steps_ahead(ax: "Axes", count: int) -> tuple[np.ndarray, str]:
    """Return times for a forecast that has none: those after the past on `ax`, or 1, 2, ..."""
    steps = np.arange(1, count + 1)
    for line in reversed(ax.lines):
        past = np.asarray(line.get_xdata())
        is_dated = past.dtype.kind in "MO" and line.get_gid() != _FORECAST
        if len(past) < 2 or past.dtype.kind == "U" or not (is_dated or line.get_gid() == _ESTIMATE):
            continue
        if is_dated:
            dates = [x.to_timestamp() if hasattr(x, "to_timestamp") else x for x in past]
            past = np.array(dates, "M8[us]")
        return times_of(past[-1] + steps * (past[-1] - past[0]) / (len(past) - 1))
    return steps, "steps ahead"


def _finish(ax: "Axes", time_name: str, name: str) -> "Axes":
    name_axes(ax, time_name, name)
    space_ticks(ax)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def _batch_of(result: Any) -> tuple[int, ...]:
    if hasattr(result, "log_likelihood"):
        return tuple(result.log_likelihood.shape)
    return tuple(result.log_weights.shape[2:]) if hasattr(result, "log_weights") else ()


def _unit_in(component: Component) -> int:
    """Return the first index of `component`, which in a panel is the unit."""
    return next((part for part in parts_of(component) if isinstance(part, int)), 0)


def _by_name(y: Any, unit: int | None) -> dict[str, np.ndarray]:
    """Return a unit's data by name: the entries of a dict, the columns of a frame, or "data"."""
    if y is None:
        return {}
    if isinstance(y, TimeSeries):
        names, y = y.timeline.observed_names, y.y
    else:
        naming = None if isinstance(y, Mapping) or unit is not None else column_names_of(y, False)
        names = naming.names if naming and len(naming.names) > 1 else None
    if names:
        y = dict(zip(names, as_tensor(y, "y").unbind(-1), strict=True))
    parts = y if isinstance(y, Mapping) else {"data": y}
    arrays = {name: as_tensor(x, "y").detach().cpu().numpy() for name, x in parts.items()}
    return {k: x if unit is None or x.ndim == 1 else x[:, unit] for k, x in arrays.items()}
