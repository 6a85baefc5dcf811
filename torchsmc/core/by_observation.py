"""Turns the reports of a time loop's rows into results, which have a row for each observation."""

from collections.abc import Iterator
from operator import itemgetter

import torch
from torch import Tensor

from ..data.series import Series
from ..tensors.particles import nan_where_weights_vanish, tree_stack
from ..tensors.pytree import tree_map
from .step import StepReport

_ESTIMATES = ("mean", "variance", "covariance", "expectations", "ess", "block_ess")


def by_observation(
    chunks: Iterator[tuple[range, StepReport]], series: Series
) -> Iterator[tuple[range, StepReport]]:
    """Turn chunks of rows into chunks of observations.

    Over the sub-steps of each, the increments are summed and the ancestors composed.
    """
    grid = series.data.grid
    if grid is None or not grid.has_substeps:
        yield from chunks
        return
    pending: Tensor | float = 0.0  # The increments of sub-steps whose observation is yet to come.
    lineage = None  # Their composed ancestors.
    for rows, reports in chunks:
        window = slice(rows.start, rows.stop)
        is_observed = grid.remaining[window] == 0
        kept = is_observed.nonzero()[:, 0]
        increments, first = reports.pop("increment"), grid.steps[rows.start]
        owners = (grid.t[window] - first).to(increments.device)
        sums = increments.new_zeros(len(kept) + 1, *increments.shape[1:])
        sums[0] = pending
        sums = sums.index_add(0, owners, increments)
        pending = sums[-1]
        lineages = []
        for row, ancestors in enumerate(reports.pop("ancestors", ())):
            lineage = ancestors if lineage is None else lineage.gather(0, ancestors)
            if is_observed[row]:
                lineages.append(lineage)
                lineage = None
        if len(kept):
            reports = tree_map(itemgetter(kept), reports) | {"increment": sums[:-1]}
            reports |= {"ancestors": torch.stack(lineages)} if lineages else {}
            first -= series.data.start
            yield range(first, first + len(kept)), reports


def stack_summaries(reports: list[StepReport]) -> StepReport:
    """Stack the summaries of some rows. What a sub-step lacks is filled in, to be dropped later."""
    fullest = max(reports, key=len)
    return tree_stack([fullest | report for report in reports])


def blank_past_the_end(reports: StepReport, ended: Tensor | None) -> StepReport:
    """Return the reports of a series with NaN for the estimates of the units that have `ended`."""
    if ended is None:
        return reports
    for name in reports.keys() & {*_ESTIMATES, "quantiles"}:
        is_present = ~ended[:, None] if name == "quantiles" else ~ended
        reports[name] = nan_where_weights_vanish(reports[name], is_present)
    return reports
