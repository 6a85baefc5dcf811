"""Plots of the particles themselves."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ..results.result import FilterResult
from ..tensors.pytree import UserState
from .axes import axes_or_new, name_axes, space_ticks, times_of
from .components import Component, name_of, nearest_turn, parts_of, period_of, pick, unwrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_LINEAGES = 300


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
    ax, state = axes_or_new(ax), result.state
    periods = [period_of(state.periods, result.mean, c, 1) for c in components]
    axes = list(zip(components, periods, strict=True))
    track = [unwrap(pick(result.mean, c, 1), period) for c, period in axes]
    across, up = (
        nearest_turn(pick(state.particles, c, 1), line[-1], period)
        for (c, period), line in zip(axes, track, strict=True)
    )
    batch_index = tuple(part for part in parts_of(components[0]) if not isinstance(part, str))
    weights = pick(state.log_weights.exp(), batch_index[: state.log_weights.dim() - 1], 1)
    if truth is not None:
        ax.plot(
            *(unwrap(pick(truth, c, 1), period) for c, period in axes),
            "--",
            color="0.3",
            label="truth",
        )
    ax.plot(*track, linewidth=1.2, label="filtered mean")
    sizes = 1 + 30 * weights / max(weights.max(), 1e-30)
    ax.scatter(across, up, s=sizes, color="C1", alpha=0.4, linewidths=0, label="particles")
    name_axes(ax, *(name_of(component, "state") for component in components))
    ax.legend()
    return ax


def genealogy(
    result: FilterResult, *, component: Component = (), ax: "Axes | None" = None
) -> "Axes":
    """Plot all particles of a run with `history=True`, and the lineages of the last ones."""
    if result.ancestors is None:
        raise ValueError("a genealogy needs a run with history=True, of a filter without blocks")
    ax, values = axes_or_new(ax), pick(result.particles, component, 2)
    if period := period_of(result.state.periods, result.mean, component, 1):
        centres = unwrap(pick(result.mean, component, 1), period)
        values = nearest_turn(values, centres[:, None], period)
    batch_index = tuple(part for part in parts_of(component) if not isinstance(part, str))
    ancestors = pick(result.ancestors, batch_index[: result.ancestors.dim() - 2], 2)
    steps, time_name = times_of(result.index)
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
    name_axes(ax, time_name, name_of(component, "state"))
    space_ticks(ax)
    ax.legend()
    return ax
