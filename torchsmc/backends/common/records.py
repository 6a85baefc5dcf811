"""Converts the kernel's records, `(steps, batch_size, fields)`, into step reports."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...compiler.ir import step_layout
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
from .programs import Program


def read_field(records: np.ndarray, field: int, batch: torch.Size) -> Tensor:
    """Return one field of every record, `(steps, *batch)`."""
    return torch.from_numpy(records[..., field].copy().reshape(-1, *batch))


def read_increments(model: BoundModel, records: np.ndarray, seen: Tensor | None) -> Tensor:
    """Return the increments of the log-likelihood, `(steps, *batch)`.

    A finite increment at a step with no observation is only rounding error, so it is set to zero.
    """
    increments = read_field(records, step_layout.INCREMENT, model.signature.batch)
    increments = increments.to(model.signature.device)
    if seen is None:
        return increments
    counts = count_seen(model, Observation(seen, seen))
    counts = counts[(slice(None), *[None] * (increments.dim() - counts.dim()))]
    return increments.where((counts > 0) | ~increments.isfinite(), 0.0)


def read_block_reports(
    records: np.ndarray, kernel_config: KernelConfig, signature: ModelSignature, seen: Tensor | None
) -> StepReport:
    """Return the increments and ESS of a block filter's blocks, `(steps, *batch, blocks)`."""
    pairs = records[
        ...,
        kernel_config.first_flag - 2 * len(kernel_config.unit_blocks) : kernel_config.first_flag,
    ]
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


def read_check_values(
    records: np.ndarray,
    programs: Sequence[Program],
    schedule: np.ndarray,
    kernel_config: KernelConfig,
    batch: torch.Size,
) -> dict[object, Tensor]:
    """Return a value for each check that failed, `(steps, *batch)`, as the eager back end would.

    Step i must have run `programs[schedule[i]]`.
    """
    found: dict[object, Tensor] = {}
    if records[..., step_layout.LOST].any():
        found[LOST_TRACK] = read_field(records, step_layout.LOST, batch)
    for step in np.flatnonzero(records[..., kernel_config.first_flag].any(1)).tolist():
        for field, key in enumerate(
            programs[schedule[step]].error_sources, kernel_config.first_flag + 1
        ):
            raised = torch.from_numpy(records[step, :, field] > 0).view(batch)
            check_value = found.setdefault(key, torch.zeros(len(records), *batch, device="cpu"))
            failure = 1.0 if isinstance(key, RangeCheck) else torch.nan
            check_value[step].masked_fill_(raised, failure)
    return found


def read_moments(
    records: np.ndarray, which: int, kernel_config: KernelConfig, signature: ModelSignature
) -> State:
    """Return the means (`which` is 0) or variances (1), `(*records.shape[:-2], *batch, *event)`."""
    start = step_layout.SUMMARY + which * kernel_config.num_moments

    def read_leaf(spec: TensorSpec) -> Tensor:
        nonlocal start
        values = records[..., start : start + spec.shape.numel()]
        start += spec.shape.numel()
        is_f64 = kernel_config.is_f64 or spec.dtype == torch.float64
        values = values.astype(np.float64 if is_f64 else np.float32)
        return torch.from_numpy(values.reshape(records.shape[:-2] + signature.batch + spec.shape))

    return tree_map(read_leaf, signature.state)
