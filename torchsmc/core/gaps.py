"""The check that partly missing rows have not left a proposal or a lookahead unused."""

import torch
from torch import Tensor

from ..data.series import Series
from ..tensors.torch_compat import has_values
from .recipe import Recipe
from .symptoms import Symptom

UNUSED_PROPOSAL = "unused proposal"
"""The kind of the warning, in a log of those that have been given."""

_MIN_PARTIAL_ROWS = 5
_PARTIAL_PER_COMPLETE = 9


class GapMonitor:
    """Counts partly missing rows, at which a proposal or a lookahead is not called."""

    def __init__(self) -> None:
        self._steps = range(0)
        self._counts: Tensor | None = None  # Of partial rows and of empty rows: (2, *batch).

    def add(self, recipe: Recipe, series: Series, event_dims: int) -> Symptom | None:
        """Count the rows of `series`, and return a symptom if hardly any so far was complete.

        Steps that were skipped since the last call, by an online fast path, were complete.
        """
        start = series.data.start
        if start < self._steps.stop or not self._steps:
            self._steps, self._counts = range(start, start), None
        self._steps = range(self._steps.start, start + len(series))
        if series.seen is None or not has_values(series.seen):
            return None
        if not (unused := unused_at_gaps(recipe)):
            return None
        seen = series.seen[..., None].flatten(-1 - event_dims)
        has_some = seen.any(-1)
        counts = torch.stack([(has_some & ~seen.all(-1)).sum(0), (~has_some).sum(0)]).cpu()
        if self._counts is not None and self._counts.shape == counts.shape:
            counts = counts + self._counts
        self._counts = counts
        partial, empty = counts
        complete = len(self._steps) - partial - empty
        is_rare = (partial >= _MIN_PARTIAL_ROWS) & (partial >= _PARTIAL_PER_COMPLETE * complete)
        if not is_rare.any():
            return None
        which = f" in {int(is_rare.sum())} of {is_rare.numel()} series" if is_rare.dim() else ""
        return Symptom(
            UNUSED_PROPOSAL,
            f"the {unused} was never or hardly ever used{which}, up to step {{t}}. It needs a "
            "whole row of y, and nine rows in ten or more are partly missing, so those steps were "
            "the bootstrap filter's. Drop any column that is never observed, or use GuidedFilter "
            "with proposal='auto', which uses the part of y that is there.",
        )


def unused_at_gaps(recipe: Recipe) -> str:
    """Return the names of what the recipe skips at a partly missing row, or an empty string."""
    is_own = not recipe.handles_gaps and recipe.lookahead is None and not recipe.methods
    proposes = is_own or "proposal" in recipe.methods or "optimal_proposal" in recipe.methods
    if recipe.lookahead is None:
        return "proposal" if proposes else ""
    return "proposal, with its lookahead," if proposes else "lookahead"
