"""Faults that shapes do not show: particles or filters that mix, and digits lost to rounding."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ...errors import ModelError
from ...tensors.private import has_values
from ...tensors.tree import State, leaves, tensors_in, tree_map
from ..bound import is_distribution
from .trial import ShapeError, Trial

_CURE = (
    "Call .double() on y and on every tensor of the model (model.double() reaches only parameters "
    "and buffers), or measure from a nearer origin."
)


def check_numbers(trial: Trial) -> None:
    """Run the checks that need values, where the tensors have some."""
    layout = trial.layout
    if trial.data.start or not trial.validate or not all(map(has_values, leaves(trial.x))):
        return
    batched = tree_map(lambda x, part: x.numel() > part.shape.numel(), trial.x, layout.state)
    for method in ["likelihood", "transition"] if layout.complete else ["likelihood"]:
        if any(leaves(batched)) and method not in layout.random:
            _check_members_apart(trial, method)
        if method in trial.shapeless and method not in layout.random:
            _check_not_reduced(trial, method)
        if layout.dtype == torch.float32:
            _check_resolution(trial, method)
    for name, tree in {"y": trial.data.y, "inputs": trial.data.inputs}.items():
        for rows in leaves(tree) if layout.dtype == torch.float32 else ():
            _check_cast(trial, name, rows)


def _check_not_reduced(trial: Trial, method: str) -> None:
    """A result with no particle dimension should not depend on the particles."""
    x = trial.states(torch.Size([2]) + trial.layout.batch)
    moved = tree_map(lambda leaf: leaf * 1.1 if leaf.is_floating_point() else leaf, x)
    before, after = (tensors_in(_distributions(trial, method, states)) for states in (x, moved))
    for old, new in zip(before, after, strict=False):
        shared = old.shape[:1] != (2,) or old.dim() <= len(trial.layout.batch)
        if shared and not torch.allclose(old, new, equal_nan=True):
            problem = f"{method} reduces over the particles, as a sum or norm without dim=-1 does"
            raise ModelError(str(ShapeError(problem)))


def _check_cast(trial: Trial, name: str, rows: Tensor) -> None:
    """Rounding to float32 should be small beside the changes from row to row."""
    if rows.dtype == torch.float64 and len(rows) > 1 and has_values(rows):
        change = rows.diff(dim=0).abs().nanmean(0)
        if ((change > 0) & ((rows.float() - rows).abs().nanmean(0) > 0.01 * change)).any():
            trial.layout.remarks.append(
                f"the model works in float32, which cannot resolve the changes in {name}. {_CURE}"
            )


def _check_members_apart(trial: Trial, method: str) -> None:
    """Move the state of one batch member, and see whether another's law moves."""
    batch = trial.layout.batch
    before = _means(trial, method, trial.states(batch))
    for member in (0, batch.numel() - 1):
        x = trial.states(batch)
        for leaf in leaves(x):
            if leaf.is_floating_point():
                leaf.view(batch.numel(), -1)[member] *= 0.9
        for old, new in zip(before, _means(trial, method, x), strict=False):
            same = torch.isclose(old, new, equal_nan=True).all(-1)
            same[member] = True
            if not same.all():
                problem = (
                    f"{method} mixes the members of the batch {tuple(batch)}, which are separate "
                    f"filters; initial declares {trial.describe(batch)} with that batch shape"
                )
                raise ModelError(str(ShapeError(problem)))


def _means(trial: Trial, method: str, x: State) -> list[Tensor]:
    batch, means = trial.layout.batch, []
    for part in _distributions(trial, method, x):
        if (mean := _moment(part, "mean")) is not None:
            means.append(mean.expand(batch + part.event_shape).reshape(batch.numel(), -1))
    return means


def _check_resolution(trial: Trial, method: str) -> None:
    for part in _distributions(trial, method, trial.states(trial.layout.batch)):
        mean, spread = _moment(part, "mean"), _moment(part, "stddev")
        if mean is None or spread is None:
            continue
        lost = (spread > 0) & (spread < mean.abs() * torch.finfo(torch.float32).eps)
        if (lost & mean.isfinite() & (mean.abs() > 1e3)).any():
            trial.layout.remarks.append(
                f"float32 cannot resolve the noise of {method} beside values near "
                f"{float(mean.abs().max()):.3g}. {_CURE}"
            )


def _distributions(trial: Trial, method: str, x: State) -> list[Any]:
    with suppress(Exception):  # A made-up state need not be one that the model accepts.
        return [part for part in leaves(trial.call(method, x)) if is_distribution(part)]
    return []


def _moment(distribution: Any, name: str) -> Tensor | None:
    with suppress(NotImplementedError, AttributeError, RuntimeError):
        return getattr(distribution, name)
    return None
