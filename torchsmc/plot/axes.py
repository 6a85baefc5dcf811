"""New axes, grids of them, and the axis of time."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.timeline import Timeline
from ..tensors.checks import import_optional

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_PANELS = 24


def axes_or_new(ax: "Axes | None", size: tuple[float, float] = (8, 3.5)) -> "Axes":
    """Return `ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    pyplot = import_optional("matplotlib.pyplot", "plot")
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def grid_or_new(axes: Any, names: Sequence[object], most: int = MAX_PANELS) -> np.ndarray:
    """Return `axes` if it has a panel for each name, or a new grid with up to `most` panels."""
    count = min(len(names), most)
    if axes is not None:
        if np.size(axes) < count:
            raise ValueError(f"axes must hold {count} panels, for {', '.join(map(str, names))}")
        return axes
    columns = 2 if count == 4 else min(count, 3 if count <= 12 else 4)
    rows = math.ceil(count / columns)
    pyplot = import_optional("matplotlib.pyplot", "plot")
    figure, axes = pyplot.subplots(rows, columns, figsize=(9, 0.6 + 2 * rows), layout="constrained")
    axes = np.atleast_1d(axes)
    for spare in axes.flat[count:]:
        spare.set_visible(False)
    if count < len(names):
        figure.suptitle(f"The first {count} of {len(names)}")
    return axes


def small_multiples(
    axes: Any, units: Sequence[object], draw: Callable[["Axes", int], object]
) -> np.ndarray:
    """Call `draw(ax, position)` for each unit of a panel. The figure gets a single legend."""
    axes = grid_or_new(axes, units)
    panels = np.ravel(axes)[: min(len(units), MAX_PANELS)]
    for position, ax in enumerate(panels):
        draw(ax, position)
        ax.set_title(str(units[position]), fontsize="medium")
        ax.get_legend().remove()
        if ax.get_subplotspec() and not ax.get_subplotspec().is_first_col():
            ax.set_ylabel("")
    figure, (handles, labels) = panels[0].figure, panels[0].get_legend_handles_labels()
    figure.legends.clear()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    return axes


def name_axes(ax: "Axes", x: str, y: str) -> None:
    """Name those of the two axes that have no name yet."""
    ax.set(xlabel=ax.get_xlabel() or x, ylabel=ax.get_ylabel() or y)


def times_of(index: Any, unit: int | None = None) -> tuple[np.ndarray, str]:
    """Return row labels as Matplotlib takes them, and their name. A panel's are those of `unit`."""
    name = getattr(index, "name", None)
    if isinstance(index, Timeline):
        if index.units and unit is None:
            return np.arange(len(index)), "row"
        name = index.time_name if index.has_times else None
        if index.clock.zone:
            index = index.to_pandas(index.units[unit or 0] if index.units else None)
        elif index.units:
            index = index.stamps[index.is_present[:, unit], unit]
    if getattr(index, "tz", None) is not None:
        index = index.tz_localize(None)  # The axis shows the local time.
    times = np.asarray(index.to_timestamp() if hasattr(index, "to_timestamp") else index)
    if times.dtype.kind == "m":
        hours = times / np.timedelta64(1, "h")
        return (hours / 24, "days") if hours.max() > 72 else (hours, "hours")
    return times, str(name or {"M": "date", "i": "step"}.get(times.dtype.kind, "time"))


def space_ticks(ax: "Axes") -> None:
    """Give the horizontal axis as many ticks as there is room for, with dates in a short form."""
    dates, ticker = (import_optional(f"matplotlib.{name}", "plot") for name in ("dates", "ticker"))
    room = max(3, round(ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi * 1.3))
    locator: Any = ax.xaxis.get_major_locator()
    kind = type(locator).__name__  # A locator that the user chose is left as it is.
    if kind == "AutoDateLocator":
        locator = dates.AutoDateLocator(minticks=2, maxticks=room + 2)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    elif kind == "StrCategoryLocator":
        ax.xaxis.set_major_locator(ticker.MaxNLocator(room * 2 // 3, integer=True))
    elif kind == "AutoLocator":
        locator.set_params(integer=True)
