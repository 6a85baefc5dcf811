"""Between the engine's tensors and the kernel's rows and records."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...binding.bound import BoundModel
from ...data.layout import Part
from ...data.series import Gaps, Observation, Series
from ...laws.ranges import Range
from ...tensors.tree import State, leaves, tree_map
from ..alarms import LOST
from ..kernel import job
from ..move import count_seen
from .cloud import Cloud
from .tracing import Traced


def rows_of(series: Series, gaps: Gaps, trace: Traced, used: Sequence[int]) -> np.ndarray:
    """What a program fetches at each step: y, its gaps, the inputs, and the rules where `used`."""
    stop, start = used[-1] + 1, series.data.start
    parts = [series.y, *leaves(None if gaps is Gaps.NONE else series.seen)]
    parts = [x[:stop].detach().numpy() for x in parts + leaves(series.data.inputs)]
    timed = np.zeros((stop, len(trace.rules) + 1))
    for column, rule in enumerate(trace.rules):
        timed[used, column] = [rule.function(start + row) for row in used]
    return np.concatenate([*(x.reshape(stop, -1) for x in parts), timed], 1)


def increments_of(model: BoundModel, records: np.ndarray, seen: Tensor | None) -> Tensor:
    """Those of the log-likelihood. With nothing `seen`, what is left is only rounding."""
    increments = torch.from_numpy(records[..., job.INCREMENT].copy()).view(-1, *model.layout.batch)
    if seen is None:
        return increments
    counts = count_seen(model, Observation(seen, seen))
    counts = counts[(slice(None), *[None] * (increments.dim() - counts.dim()))]
    return increments.where((counts > 0) | ~increments.isfinite(), 0.0)


def witnesses_of(cloud: Cloud, records: np.ndarray, traces: Sequence[Traced]) -> dict[Any, Tensor]:
    """Witnesses of the faults in the records of some steps, given the trace of each step."""
    found: dict[Any, Tensor] = {}
    shape = (len(records), *cloud.layout.batch)
    if records[..., job.LOST].any():
        found[LOST] = torch.tensor(records[..., job.LOST]).view(shape)
    for step in np.flatnonzero(records[..., cloud.flags].any(1)).tolist():
        for slot, key in enumerate(traces[step].program.faults, cloud.flags + 1):
            raised = torch.from_numpy(records[step, :, slot] > 0).view(shape[1:])
            witness = found.setdefault(key, torch.zeros(shape))[step]
            witness.masked_fill_(raised, 1.0 if isinstance(key, Range) else torch.nan)
    return found


def moments_of(cloud: Cloud, records: np.ndarray, which: int) -> State:
    """The means (0) or the variances (1) in records, `(*records.shape[:-2], *batch, *event)`."""
    place, layout = job.SUMMARY + which * cloud.coordinates, cloud.layout

    def cut(part: Part) -> Tensor:
        nonlocal place
        wide = cloud.form.wide or part.dtype == torch.float64
        values, place = records[..., place : place + part.shape.numel()], place + part.shape.numel()
        values = values.astype(np.float64 if wide else np.float32)
        return torch.from_numpy(values.reshape(records.shape[:-2] + layout.batch + part.shape))

    return tree_map(cut, layout.state)
