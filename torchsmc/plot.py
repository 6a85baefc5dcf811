"""Plots of results. Each function draws on `ax`, or on new axes, and returns the `Axes`.

A plot shows one scalar component of the state. If there are several, `component` selects it: a dict
key, an index into the batch and event dimensions, or a tuple of both, such as `("position", 0)`.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import cycle
from statistics import NormalDist
from typing import TYPE_CHECKING, Protocol, cast

import numpy as np
from torch import Tensor

from .data.named_observations import column_names_of
from .results.forecast import Forecast
from .results.result import FilterResult
from .tensors.arrays import Array, Observations, as_tensor
from .tensors.checks import import_optional
from .tensors.circular import map_with_periods
from .tensors.pytree import State, UserState

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .learning import Fit, Profile

__all__ = ["cloud", "ess", "estimates", "forecast", "genealogy", "profile", "traces"]

Component = str | int | tuple[str | int, ...]

_MAX_LINEAGES = 300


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
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the mean of a filter or a smoother with a credible band, over the data `y` if given.

    The band comes from a smoother's paths, or from a run's outermost `quantiles` if it recorded
    any. Otherwise it is the normal band of probability `level` about the mean. An angle is
    drawn as one continuous line, which may leave its usual range.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, got {level}")
    ax, mean = _axes(ax), _pick(result.mean, component, 1)
    steps, levels = _steps(result, len(mean)), getattr(result, "quantile_levels", ())
    if hasattr(result, "paths") and hasattr(result, "quantile"):
        low, high = _pick(result.quantile([(1 - level) / 2, (1 + level) / 2]), component, 2).T
    elif isinstance(result, FilterResult) and len(levels) > 1:
        quantiles, level = _pick(result.quantiles, component, 2), max(levels) - min(levels)
        low, high = quantiles[:, np.argmin(levels)], quantiles[:, np.argmax(levels)]
    else:
        half_width = (
            NormalDist().inv_cdf((1 + level) / 2) * _pick(result.variance, component, 1) ** 0.5
        )
        low, high = mean - half_width, mean + half_width
    periods = getattr(getattr(result, "state", result), "periods", None)
    period, wrapped = _period(periods, result.mean, component, 1), mean
    mean = _unwrap(mean, period)
    low, high = low + mean - wrapped, high + mean - wrapped
    if y is not None:
        for (name, values), marker in zip(_by_name(y).items(), cycle(".x+1"), strict=False):
            data = as_tensor(values, "y").detach().cpu().numpy()
            data = _nearest_turn(data, mean, period) if data.shape == mean.shape else data
            ax.plot(steps, data, marker, color="0.35", markersize=3, label=name)
    label = label or ("filtered" if isinstance(result, FilterResult) else "smoothed")
    (line,) = ax.plot(steps, mean, linewidth=1.2, label=f"{label}, with {level:.0%} band")
    ax.fill_between(steps, low, high, color=line.get_color(), alpha=0.22, linewidth=0)
    ax.legend()
    return ax


def ess(result: FilterResult, *, label: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Plot the effective sample size over time, for each batch element, with a line at N."""
    ax, sizes = _axes(ax), result.ess.reshape(len(result.ess), -1).cpu()
    ax.plot(_steps(result, len(sizes)), sizes, linewidth=0.8)[0].set_label(label)
    ax.axhline(len(result.state.log_weights), color="0.5", linestyle=":", linewidth=1)
    ax.set_ylabel("effective sample size")
    ax.set_ylim(bottom=0)
    if label:
        ax.legend()
    return ax


def forecast(
    future: Forecast,
    index: Sequence[object] | None = None,
    *,
    states: bool = False,
    component: Component = (),
    levels: tuple[float, ...] = (0.5, 0.8, 0.95),
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a fan chart of the future observations, or of the `states`, about their median.

    `index` labels the steps ahead, with dates for instance. By default they count from 1.
    """
    name = "states" if states else "observations"
    ax, draws = _axes(ax), _pick(getattr(future, name), component, 2)
    if period := _period((future.periods or {}).get(name), getattr(future, name), component, 2):
        turns = np.angle(np.exp(2j * np.pi / period * draws).mean(1)) / (2 * np.pi)
        draws = _nearest_turn(draws, _unwrap(turns * period, period)[:, None], period)
    steps = np.arange(1, len(draws) + 1) if index is None else _plottable(index)
    bands = ", ".join(f"{level:.0%}" for level in levels)
    (line,) = ax.plot(steps, np.median(draws, 1), linewidth=1.2, label=f"forecast ({bands})")
    for level in levels:
        low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1)
        ax.fill_between(steps, low, high, color=line.get_color(), alpha=0.17, linewidth=0)
    ax.legend()
    return ax


def cloud(
    result: FilterResult,
    components: tuple[Component, Component] = (0, 1),
    *,
    truth: UserState = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the last particles in two components, sized by weight, with the track of the mean.

    `truth` is a path to draw beside it, in the shape of `result.mean`.
    """
    ax, state = _axes(ax), result.state
    periods = [_period(state.periods, result.mean, c, 1) for c in components]
    axes = list(zip(components, periods, strict=True))
    track = [_unwrap(_pick(result.mean, c, 1), period) for c, period in axes]
    across, up = (
        _nearest_turn(_pick(state.particles, c, 1), line[-1], period)
        for (c, period), line in zip(axes, track, strict=True)
    )
    batch_index = tuple(part for part in _parts(components[0]) if not isinstance(part, str))
    weights = _pick(state.log_weights.exp(), batch_index[: state.log_weights.dim() - 1], 1)
    if truth is not None:
        ax.plot(
            *(_unwrap(_pick(truth, c, 1), period) for c, period in axes),
            "--",
            color="0.3",
            label="truth",
        )
    ax.plot(*track, linewidth=1.2, label="filtered mean")
    sizes = 1 + 30 * weights / max(weights.max(), 1e-30)
    ax.scatter(across, up, s=sizes, color="C1", alpha=0.4, linewidths=0, label="particles")
    ax.legend()
    return ax


def genealogy(
    result: FilterResult, *, component: Component = (), ax: "Axes | None" = None
) -> "Axes":
    """Plot all particles of a run with `history=True`, and the lineages of the last ones."""
    if result.ancestors is None:
        raise ValueError("a genealogy needs a run with history=True, of a filter without blocks")
    ax, values = _axes(ax), _pick(result.particles, component, 2)
    if period := _period(result.state.periods, result.mean, component, 1):
        centres = _unwrap(_pick(result.mean, component, 1), period)
        values = _nearest_turn(values, centres[:, None], period)
    batch_index = tuple(part for part in _parts(component) if not isinstance(part, str))
    ancestors = _pick(result.ancestors, batch_index[: result.ancestors.dim() - 2], 2)
    steps = _steps(result, len(values))
    shown = slice(None, None, math.ceil(values.shape[1] / _MAX_LINEAGES))
    chosen, lines = np.arange(values.shape[1])[shown], []
    for row, parents in zip(values[::-1], ancestors[::-1], strict=True):
        lines.append(row[chosen])
        chosen = parents[chosen]
    dots = values[:, shown]
    ax.scatter(
        np.repeat(steps, dots.shape[1]), dots, s=3, color="0.75", linewidths=0, label="particles"
    )
    drawn = ax.plot(steps, np.stack(lines[::-1]), color="C0", linewidth=0.6, alpha=0.6)
    drawn[0].set_label("ancestral lines")
    ax.legend()
    return ax


def traces(fit: "Fit", *, axes: np.ndarray | None = None) -> np.ndarray:
    """Plot the log-likelihood and each parameter of `iterated_filtering` against the iteration.

    Each start has a line, and the best start is in colour. This function takes and returns an array
    of `Axes`, one for each panel.
    """
    panels = {"log-likelihood": fit.log_likelihood_traces.cpu().numpy()}
    for name, values in fit.traces.items():
        for index in np.ndindex(*values.shape[2:]):
            panels[name + str(list(index) or "")] = values.cpu().numpy()[(..., *index)]
    if axes is None:
        columns = 2 if len(panels) in (2, 4) else 3
        rows = math.ceil(len(panels) / columns)
        pyplot = import_optional("matplotlib.pyplot", "plot")
        axes = pyplot.subplots(rows, columns, figsize=(9, 2.4 * rows), layout="constrained")[1]
        for spare in axes.flat[len(panels) :]:
            spare.set_visible(False)
    if np.size(axes) < len(panels):
        raise ValueError(f"axes must hold {len(panels)} panels, for {', '.join(panels)}")
    for ax, (name, lines) in zip(np.ravel(axes), panels.items(), strict=False):
        steps = np.arange(1, len(lines) + 1)
        ax.plot(steps, lines, color="0.7", linewidth=0.6)
        ax.plot(steps, lines[:, int(fit.log_likelihoods.argmax())], linewidth=1.3)
        ax.set(title=name, xlabel="iteration")
    totals = panels["log-likelihood"][np.isfinite(panels["log-likelihood"])]
    if len(totals) > 1:  # The first iterations may be far below all the rest.
        low, high = np.quantile(totals, [0.05, 1])
        np.ravel(axes)[0].set_ylim(low - 1, high + 0.05 * (high - low) + 1)
    return axes


def profile(result: "Profile", *, ax: "Axes | None" = None) -> "Axes":
    """Plot the points of a profile likelihood, the smoothed curve and the confidence interval."""
    ax, (grid, curve) = _axes(ax), result.curve
    values, scores, errors = (
        x.cpu().numpy() for x in (result.values, result.log_likelihoods, result.standard_errors)
    )
    shown = scores >= curve.min(initial=np.inf) - 3
    ax.errorbar(values[shown], scores[shown], errors[shown], fmt="o", color="0.35", markersize=4)
    (line,) = ax.plot(grid, curve, linewidth=1.2, label="smoothed profile")
    ax.axhline(result.cutoff, color="0.5", linestyle=":", linewidth=1)
    span = np.clip(result.interval, values[0], values[-1])
    ax.axvspan(
        *span, color=line.get_color(), alpha=0.15, lw=0, label=f"{result.level:.0%} interval"
    )
    ax.set(xlabel=result.name, ylabel="log-likelihood")
    ax.legend()
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    pyplot = import_optional("matplotlib.pyplot", "plot")
    return pyplot.subplots(figsize=(8, 3.5), layout="constrained")[1]


def _steps(result: object, length: int) -> np.ndarray:
    index = getattr(result, "index", None)
    return _plottable(range(length) if index is None else index)


def _plottable(index: Sequence[object]) -> np.ndarray:
    return np.asarray(index.to_timestamp() if hasattr(index, "to_timestamp") else index)


def _parts(component: Component) -> tuple[str | int, ...]:
    return component if isinstance(component, tuple) else (component,)


def _period(periods: State | None, values: State, component: Component, lead: int) -> float:
    """Return the period of the selected component of `values`, or 0 if it has none."""
    if periods is None:
        return 0.0

    def broadcast(x: Tensor, period: Tensor | None) -> np.ndarray:
        return np.broadcast_to(
            0.0 if period is None else period.cpu().numpy(), x.shape[lead:]
        ).copy()

    return float(_pick(map_with_periods(broadcast, values, periods), component, 0))


def _unwrap(line: np.ndarray, period: float) -> np.ndarray:
    """Unwrap a periodic line, so that it has no jumps."""
    return np.unwrap(line, period=period) if period else line


def _nearest_turn(values: np.ndarray, centres: np.ndarray, period: float) -> np.ndarray:
    """Shift `values` by whole periods, to lie nearest to `centres`."""
    return values - period * np.round((values - centres) / period) if period else values


def _by_name(y: Observations) -> Mapping[str, Array]:
    """Return `y` by name: the entries of a dict, the columns of a frame, or else "data"."""
    if isinstance(y, Mapping):
        return y
    naming = column_names_of(y, one_row=False)
    if naming is None or len(naming.names) == 1:
        return {"data": y}
    return dict(zip(naming.names, as_tensor(y, "y").T, strict=True))


def _pick(values: State, component: Component, lead: int) -> np.ndarray:
    """Select the scalar `component` of `values`, and keep the first `lead` dimensions."""
    parts = _parts(component)
    while isinstance(values, dict):
        if not parts and len(values) == 1:
            parts = (*values,)
        if not parts or parts[0] not in values:
            raise ValueError(f"the state is a dict: start component= with one of {list(values)}")
        values, parts = values[parts[0]], parts[1:]
    array = as_tensor(values, "values").detach().cpu().numpy()
    picked = array[(slice(None),) * lead + cast(tuple[int, ...], parts)]
    if picked.size != np.prod(picked.shape[:lead]):
        raise ValueError(f"pick one number from the shape {array.shape[lead:]} with component=")
    return picked.reshape(picked.shape[:lead])
