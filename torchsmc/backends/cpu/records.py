"""From the kernel's records, `(steps, members, numbers)`, to the engine's reports."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...compiler.ir.smc_step import KernelConfig
from ...core.block_step import seen_blocks
from ...core.degeneracy import LOST_TRACK
from ...core.move import count_seen
from ...core.step import StepReport
from ...data.series import Observation
from ...data.signature import ModelSignature, TensorSpec
from ...distributions.validation import RangeCheck
from ...model.adapter import BoundModel
from ...tensors.pytree import State, tree_map
from .kernel import launch_args
from .programs import Program


def column_of(records: np.ndarray, slot: int, batch: torch.Size) -> Tensor:
    """One number of each record, `(steps, *batch)`."""
    return torch.from_numpy(records[..., slot].copy().reshape(-1, *batch))


def increments_of(model: BoundModel, records: np.ndarray, seen: Tensor | None) -> Tensor:
    """Those of the log-likelihood. With nothing `seen`, what is left is only rounding."""
    increments = column_of(records, launch_args.INCREMENT, model.signature.batch)
    if seen is None:
        return increments
    counts = count_seen(model, Observation(seen, seen))
    counts = counts[(slice(None), *[None] * (increments.dim() - counts.dim()))]
    return increments.where((counts > 0) | ~increments.isfinite(), 0.0)


def blocks_of(
    records: np.ndarray, form: KernelConfig, signature: ModelSignature, seen: Tensor | None
) -> StepReport:
    """The increments and ESS of a filter's blocks, `(steps, *batch, B)`."""
    pairs = records[..., form.first_flag - 2 * len(form.unit_blocks) : form.first_flag]
    increments, ess = (
        torch.from_numpy(pairs[..., which::2].copy()).view(len(records), *signature.batch, -1)
        for which in (0, 1)
    )
    if seen is not None:
        is_seen = seen_blocks(signature, seen)
        is_seen = is_seen[:, *[None] * (increments.dim() - is_seen.dim())]
        increments = increments.where(is_seen | ~increments.isfinite(), 0.0)
    return {
        "block_log_likelihood_increments": increments.to(signature.dtype),
        "block_ess": ess.to(signature.dtype),
    }


def witnesses_of(
    records: np.ndarray,
    programs: Sequence[Program],
    schedule: np.ndarray,
    form: KernelConfig,
    batch: torch.Size,
) -> dict[object, Tensor]:
    """Witnesses of the faults in some records, where step i ran `programs[schedule[i]]`."""
    found: dict[object, Tensor] = {}
    if records[..., launch_args.LOST].any():
        found[LOST_TRACK] = column_of(records, launch_args.LOST, batch)
    for step in np.flatnonzero(records[..., form.first_flag].any(1)).tolist():
        for slot, key in enumerate(programs[schedule[step]].faults, form.first_flag + 1):
            raised = torch.from_numpy(records[step, :, slot] > 0).view(batch)
            check_value = found.setdefault(key, torch.zeros(len(records), *batch, device="cpu"))
            check_value[step].masked_fill_(
                raised, 1.0 if isinstance(key, RangeCheck) else torch.nan
            )
    return found


def moments_of(
    records: np.ndarray, which: int, form: KernelConfig, signature: ModelSignature
) -> State:
    """The means (0) or the variances (1) in records, `(*records.shape[:-2], *batch, *event)`."""
    place = launch_args.SUMMARY + which * form.num_moments

    def cut(part: TensorSpec) -> Tensor:
        nonlocal place
        values = records[..., place : place + part.shape.numel()]
        place += part.shape.numel()
        is_f64 = form.is_f64 or part.dtype == torch.float64
        values = values.astype(np.float64 if is_f64 else np.float32)
        return torch.from_numpy(values.reshape(records.shape[:-2] + signature.batch + part.shape))

    return tree_map(cut, signature.state)
