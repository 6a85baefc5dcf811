"""Lays out the sub-steps of a series as rows, so that no time loop needs to know about times.

Each observation gets as many rows as the unit with the most sub-steps needs, and is on the last of
them. A unit that needs fewer is idle on the first ones, as it is on every row past its end. So all
units share `step.t`, and a proposal sees y at the sub-step that ends at y.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..tensors.context import widest_float
from ..tensors.pytree import State, leaves, tree_map
from .time_series import TimeSeries

_SLACK = 1e-6  # A gap may exceed a multiple of max_dt by this fraction, as rounding makes it.
_TIME_RESOLUTION = 1e-3  # float32 must resolve `step.time` to this fraction of a typical step.


@dataclass(frozen=True, eq=False)
class Spacing:
    """When the observations are. Each tensor is on the CPU, and is `(T,)` or `(T, units)`.

    Attributes:
        times: The time of each observation, in float64. None if the rows are plain steps.
        gaps: The length of the interval that ends at each observation.
        ended: The mask of the rows past their unit's end.
        tied: The mask of the rows with no gap, and with the inputs of the row before.
        max_dt: The longest sub-step.
        covariates_at: Returns the covariates at given times.
    """

    times: Tensor | None
    gaps: Tensor
    ended: Tensor
    tied: Tensor
    max_dt: float | None
    covariates_at: Callable[[Tensor], dict[str, Tensor]]

    @classmethod
    def of(cls, series: TimeSeries, is_resumed: bool) -> "Spacing | None":
        """Return the spacing of a series, or None if it is one series of plain steps."""
        times, gaps, lengths = series.times, series.gaps, series.lengths
        if times is None and lengths is None:
            return None
        ended = torch.from_numpy(~series.timeline.is_present)
        gaps = torch.ones_like(ended, dtype=torch.float64) if gaps is None else gaps
        tied = (gaps == 0) & ~ended
        if tied.any():
            tied &= ~_has_new_inputs(series.inputs, tied.shape, is_resumed)
        return cls(times, gaps, ended, tied, series.max_dt, series.covariates_at)

    def rows(self, start: int, stop: int | None) -> "Spacing":
        """Return the spacing of the observations from `start` up to `stop`."""
        names = ("times", "gaps", "ended", "tied")
        return replace(self, **tree_map(lambda x: x[start:stop], {x: vars(self)[x] for x in names}))

    @cached_property
    def counts(self) -> Tensor:
        """The number of sub-steps that lead to each observation."""
        ratios = self.gaps / (self.max_dt or torch.inf)
        return (ratios * (1 - _SLACK)).ceil().clamp(min=1).long().masked_fill(self.ended, 0)

    @cached_property
    def needs_float64(self) -> bool:
        """Whether the times are too large for float32 to tell one step from the next."""
        steps = (self.gaps / self.counts)[(self.gaps > 0) & ~self.ended]
        if self.times is None or not len(steps):
            return self.times is not None and bool((self.times.float() != self.times).any())
        error = self.times.abs().max() * torch.finfo(torch.float32).eps
        return bool(error > _TIME_RESOLUTION * steps.median())

    def has_lead(self, start: int) -> bool:
        """Return whether the initial state is earlier than the first row, which is step `start`."""
        return start == 0 and self.times is not None and bool((self.gaps[0] > 0).any())

    def has_substeps(self, start: int) -> bool:
        """Return whether the grid has more rows than there are observations."""
        return self.has_lead(start) or bool((self.counts > 1).any())

    def kind(self) -> Hashable:
        """Return a key that is equal for two spacings whose steps hold the same kinds of tensor."""
        if self.times is None:
            return None
        covariates = tree_map(lambda x: (x.shape[1:], x.dtype), self.covariates_at(self.times[:1]))
        return self.times.shape[1:], self.needs_float64, repr(covariates)

    def grid(self, start: int) -> "Grid":
        """Return the rows of the time loop. `start` is the index of the first observation."""
        has_lead = self.has_lead(start)
        widths = self.counts.reshape(len(self.counts), -1).amax(1).clamp(min=1)
        widths[0] += has_lead  # The row that draws the initial state.
        owners = torch.repeat_interleave(widths)
        remaining = (widths.cumsum(0) - 1)[owners] - torch.arange(len(owners), device="cpu")
        counts, tied = self.counts[owners], self.tied[owners]
        to_go = remaining[:, None] if counts.dim() > 1 else remaining
        idle = to_go >= counts
        tied &= ~idle
        if start == 0:
            idle[0] = tied[0] = False
        extras = {"idle": idle} if idle.any() else {}
        if self.times is not None:
            dt = self.gaps[owners] / counts.clamp(min=1)
            time = self.times[owners] - to_go.minimum(counts) * dt
            # A resting unit moves by the shortest step, which is the safest, and that is discarded.
            spare = dt[dt > 0].min() if (dt > 0).any() else 1.0
            dt = dt.where(~idle, spare)
            if start == 0:
                dt[0] = 0.0
            extras |= {"time": time, "dt": dt, "substep": (counts - 1 - to_go).clamp(min=0)}
            extras["row"] = torch.arange(len(owners), device="cpu")
            if tied.any():
                extras |= {"tied": tied, "moving_dt": dt.where(~tied, spare)}
        return Grid(start + owners, remaining, extras, self.needs_float64)


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows of a time loop: one for each sub-step.

    Attributes:
        t: For each row, the index of the observation that it leads to. It stays on the CPU.
        remaining: For each row, how many more lead to that observation. It stays on the CPU.
        extras: The extras of each row's `Step`, stacked.
        needs_float64: As for `Spacing`.
    """

    t: Tensor
    remaining: Tensor
    extras: dict[str, Tensor]
    needs_float64: bool = False

    @classmethod
    def plain(cls, start: int, length: int) -> "Grid":
        """Return a grid with one row for each observation, and no times."""
        t = torch.arange(start, start + length, device="cpu")
        return cls(t, torch.zeros_like(t), {})

    @cached_property
    def steps(self) -> Sequence[int]:
        """`t` as Python numbers."""
        return self.t.tolist()

    @cached_property
    def observed(self) -> Tensor:
        """The row of each observation."""
        return (self.remaining == 0).nonzero()[:, 0]

    @property
    def has_substeps(self) -> bool:
        """Whether any row has no observation."""
        return len(self.observed) < len(self.t)

    def rows(self, start: int, stop: int | None) -> "Grid":
        """Return the rows from `start` up to `stop`."""
        window = slice(start, stop)
        extras = tree_map(lambda x: x[window], self.extras)
        return Grid(self.t[window], self.remaining[window], extras, self.needs_float64)

    def to(self, dtype: torch.dtype, device: torch.device) -> "Grid":
        """Return the grid with its extras in a model's dtype, and on its device."""

        def cast(name: str, x: Tensor) -> Tensor:
            if name == "time" and self.needs_float64:
                return x.to(device, widest_float(device))
            return x.to(device, dtype if x.is_floating_point() else x.dtype)

        return replace(self, extras={name: cast(name, x) for name, x in self.extras.items()})


def _has_new_inputs(inputs: State, shape: torch.Size, is_resumed: bool) -> Tensor:
    """Return the mask of the rows whose inputs may differ from those of the row before."""
    found = torch.zeros(shape, dtype=torch.bool, device="cpu")
    for x in leaves(inputs):
        lead = shape if x.shape[: len(shape)] == shape else (len(x), *[1] * (len(shape) - 1))
        x = x.detach().cpu().nan_to_num().reshape(*lead, -1)
        found[1:] |= (x[1:] != x[:-1]).any(-1)
        found[0] |= is_resumed
    return found
