"""The result of a forecast."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch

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
    """

    periods: dict[str, UserState] | None = None

    def to_frame(
        self, index: Iterable[object] | None = None, quantiles: Sequence[float] = (0.05, 0.95)
    ) -> "DataFrame":
        """Return a pandas frame of the means, variances and quantiles, with a row for each step.

        The frame covers both the states and the observations. `index` labels the rows, with dates
        for instance. By default the rows count from 1.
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
        return as_frame(columns, range(1, steps + 1) if index is None else index)
