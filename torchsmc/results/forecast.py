"""What a forecast returns."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch

from ..tensors.pytree import State, leaves, tree_map
from .frames import as_frame
from .sample import sample_by_step

if TYPE_CHECKING:
    from pandas import DataFrame


class _Futures(NamedTuple):
    states: State
    observations: State


class Forecast(_Futures):
    """Equally weighted futures, as a named tuple. Row 0 is the step after their start.

    Attributes:
        states: `(num_steps, num_samples, *batch, *event)`.
        observations: `(num_steps, num_samples, *batch, *obs_event)`, or a dict of those by name.
        periods: Those of the `"states"` and `"observations"` that are periodic.
    """

    periods: dict[str, State] | None = None

    def to_frame(
        self, index: Iterable[object] | None = None, quantiles: Sequence[float] = (0.05, 0.95)
    ) -> "DataFrame":
        """The mean, variance and quantiles of both as a pandas frame, with a row for each step.

        `index` labels the rows, with dates for instance. By default they count from 1.
        """
        draws, first = self._asdict(), leaves(self.observations)[0]
        steps, size = first.shape[:2]
        like = next((x for x in leaves(draws) if x.is_floating_point()), torch.zeros(()))
        equal = like.new_zeros(steps, size, device=first.device)
        sample, columns = sample_by_step(draws, equal, self.periods), {}
        estimates = {"mean": sample.mean, "variance": sample.variance}
        estimates |= {f"q{level:g}": sample.quantile(level) for level in quantiles}
        for part, values in draws.items():
            dead = tree_map(lambda x: x.isnan().any(1), values)
            for name, estimate in estimates.items():
                columns[f"{part[:-1]}.{name}"] = tree_map(
                    lambda x, mask: x.masked_fill(mask, torch.nan), estimate[part], dead
                )
        return as_frame(columns, range(1, steps + 1) if index is None else index)
