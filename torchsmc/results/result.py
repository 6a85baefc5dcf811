"""The result of running a filter over a series."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..data.timeline import Timeline
from ..tensors.pytree import State, UserState, tree_map
from ..tensors.torch_compat import has_values
from .frames import as_frame
from .state import FilterState

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, kw_only=True)
class FilterResult:
    """The estimates at every step of a run, from the weighted sample for p(x_t | y_0, ..., y_t).

    If the state is a dict, each estimate of the state is a dict with the same keys.

    Attributes:
        mean: `(T, *batch, *event)`.
        variance: `(T, *batch, *event)`.
        ess: The effective sample size, `(T, *batch)`.
        log_likelihood_increments: log p(y_t | y_0, ..., y_{t-1}), `(T, *batch)`.
        state: The state after the last observation.
        covariance: `(T, *batch, *event, *event)`, with `covariance=True`.
        quantiles: `(T, Q, *batch, *event)`, if `run` was given Q quantile levels.
        quantile_levels: Those Q levels.
        expectations: `(T, *batch, ...)` for each function given to `run`, under the same key.
        particles: `(T, N, *batch, *event)`, with `history=True`.
        log_weights: `(T, N, *batch)`, normalised, with `history=True`.
        ancestors: `(T, N, *batch)`, with `history=True`. Particle i of step t descends from
            particle `ancestors[t, i]` of step t - 1. Row 0 is meaningless unless the run was
            resumed. A `BlockFilter` has no ancestors.
        index: The row labels of `y` if it has any, else the step numbers. For a `TimeSeries`, its
            `Timeline`.
        block_ess: For a `BlockFilter` with B blocks, each block's ESS, `(T, *batch, B)`. `ess` is
            then the minimum over the blocks.
        block_log_likelihood_increments: Each block's term of the increments, `(T, *batch, B)`.
    """

    mean: UserState
    variance: UserState
    ess: Tensor
    log_likelihood_increments: Tensor
    state: FilterState
    index: Sequence[object]
    quantiles: UserState = None
    quantile_levels: tuple[float, ...] = field(default=())
    expectations: UserState = None
    particles: UserState = None
    log_weights: Tensor | None = None
    ancestors: Tensor | None = None
    covariance: UserState = None
    block_ess: Tensor | None = None
    block_log_likelihood_increments: Tensor | None = None

    @property
    def log_likelihood(self) -> Tensor:
        """The estimate of log p(y), of shape `batch`. A resumed run counts from step 0."""
        return self.state.log_likelihood

    @property
    def block_log_likelihood(self) -> Tensor | None:
        """For a `BlockFilter` with B blocks, each one's term of `log_likelihood`, `(*batch, B)`."""
        return self.state.block_log_likelihood

    def to_frame(self) -> "DataFrame":
        """Return a pandas frame with a row for each step, labelled as the rows of `y` were.

        A column's name gives its estimate, dict key and position: `mean`, `mean.S`, `mean[0]`.
        For a `TimeSeries` that is a panel, there is a row for each unit and time.
        """
        estimates = {"mean": self.mean, "variance": self.variance}
        for position, level in enumerate(self.quantile_levels):
            estimates[f"q{level:g}"] = tree_map(lambda x, at=position: x[:, at], self.quantiles)
        estimates |= {"covariance": self.covariance, "expectation": self.expectations}
        estimates |= {"ess": self.ess, "log_likelihood_increment": self.log_likelihood_increments}
        estimates["block_ess"] = self.block_ess
        estimates["block_log_likelihood_increment"] = self.block_log_likelihood_increments
        return as_frame(estimates, self.index, self.ess.dim() - 1)

    def __repr__(self) -> str:
        size, *batch = self.state.log_weights.shape
        head = f"FilterResult: {len(self.ess)} steps, {size} particles"
        head += f", batch {tuple(batch)}" if batch else ""
        if not has_values(self.ess):
            return head
        ess = self.ess.nan_to_num(math.inf)  # It is NaN past a unit's end.
        row, *element = map(int, torch.unravel_index(ess.argmin(), ess.shape))
        is_timeline = isinstance(self.index, Timeline)
        where = self.index.describe(row, *element[-1:]) if is_timeline else self.index[row]  # type: ignore
        lines = {
            "log-likelihood": _format_values(self.log_likelihood, 3),
            "ESS": f"median {self.ess.nanmedian():.1f}, lowest {ess.min():.1f} at {where}",
            "last mean": _format_values(self.state.mean),
            "last sd": _format_values(tree_map(Tensor.sqrt, self.state.variance)),
        }
        return "\n".join([head, *(f"  {name:<16}{text}" for name, text in lines.items())])


def _format_values(values: State, digits: int = 4) -> str:
    if not isinstance(values, Tensor):
        return ", ".join(f"{key} {_format_values(value)}" for key, value in values.items())
    flat = values.detach().cpu().numpy().reshape(-1) if values.dim() else values.cpu().numpy()
    return np.array2string(flat, precision=digits, threshold=6, edgeitems=2, max_line_width=200)
