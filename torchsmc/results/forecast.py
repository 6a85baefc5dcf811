"""The result of a forecast."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Size, Tensor

from ..data.columns import ColumnLabels
from ..data.timeline import Label, Timeline, as_labels, positions_of
from ..tensors.pytree import UserState, leaves, tree_map
from .frames import as_frame
from .sample import sample_by_step

if TYPE_CHECKING:
    from pandas import DataFrame


class _Futures(NamedTuple):
    states: UserState
    observations: UserState


class Forecast(_Futures):
    """A named tuple of equally weighted simulated futures. Row 0 is the first forecast step.

    Attributes:
        states: `(num_steps, num_samples, *batch, *event)`.
        observations: `(num_steps, num_samples, *batch, *obs_event)`, or a dict of such tensors.
        periods: The periods of any periodic coordinates, under `"states"` and `"observations"`.
        index: The dates or times of the rows, as for a `FilterResult`. None if they are unknown.
        units: The names along the last batch dimension, if the data had any.
    """

    periods: dict[str, UserState] | None = None
    index: Any = None  # type: ignore[assignment]
    units: tuple[Label, ...] | None = None
    _batch_dims: int = 1
    _counts_from_1: bool = False  # Whether frames and plots number the steps, despite `index`.

    def select(self, units: Iterable[Label]) -> "Forecast":
        """Return the forecast of the named units of a panel, in the order given."""
        names = as_labels(units)
        positions = positions_of(names, self.units)
        dim = 1 + self._batch_dims
        taken = map_draws(self, lambda x: x.movedim(dim, 0)[positions].movedim(0, dim))
        taken.units = names
        if isinstance(self.index, Timeline) and self.index.units:
            taken.index = self.index.take_units(positions, names)
        return taken

    def to_frame(
        self, index: Iterable[object] | None = None, quantiles: Sequence[float] = (0.05, 0.95)
    ) -> "DataFrame":
        """Return a pandas frame of the means, variances and quantiles, with a row for each step.

        The frame covers both the states and the observations. After a `TimeSeries` its rows are
        labelled by time, and in a panel by unit too. After a plain `y` they count from 1. `index`
        gives other labels, one for each step: `future.to_frame(future.index)` has the dates.
        """
        draws = self._asdict()
        first = leaves(self.observations)[0]
        steps, size = first.shape[:2]
        like = next((x for x in leaves(draws) if x.is_floating_point()), torch.zeros(()))
        log_weights = like.new_zeros(steps, size, device=first.device)
        sample = sample_by_step(draws, log_weights, self.periods)
        estimates = {"mean": sample.mean, "variance": sample.variance}
        estimates |= {f"q{level:g}": sample.quantile(level) for level in quantiles}
        columns = {}
        for part, values in draws.items():
            has_nan = tree_map(lambda x: x.isnan().any(1), values)
            for name, estimate in estimates.items():
                columns[f"{part[:-1]}.{name}"] = tree_map(
                    lambda x, mask: x.masked_fill(mask, torch.nan), estimate[part], has_nan
                )
        labels = range(1, steps + 1) if self.index is None or self._counts_from_1 else self.index
        return as_frame(columns, labels if index is None else index, self._batch_dims)


def label_forecast(
    forecast: Forecast, index: object, columns: ColumnLabels | None, batch: Size
) -> None:
    """Give a forecast the labels of its rows, and the names of its units if `columns` has them."""
    axis = columns.units if columns else None
    forecast.index, forecast._batch_dims = index, len(batch)
    if axis is not None and axis.labels is not None and batch[-1:] == (len(axis.labels),):
        forecast.units = axis.labels


def map_draws(
    forecast: Forecast, function: Callable[[Tensor], Tensor], dims_removed: int = 0
) -> Forecast:
    """Apply `function` to each tensor, and keep the labels. It may remove batch dimensions."""
    mapped = Forecast(*(tree_map(function, part) for part in forecast))
    vars(mapped).update(vars(forecast), _batch_dims=forecast._batch_dims - dims_removed)
    return mapped
