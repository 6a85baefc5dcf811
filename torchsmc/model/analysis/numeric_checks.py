"""Faults that shapes do not show: particles or filters that mix, and digits lost to rounding."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...data.rounding import ROUNDING_ADVICE
from ...distributions.families import is_distribution
from ...errors import ModelError
from ...tensors.arrays import to_dtype_and_device
from ...tensors.pytree import State, iter_tensors, leaves, tree_map
from ...tensors.torch_compat import has_values
from ..adapter import BoundModel
from .dry_run import ShapeError, Trial, attempt
from .rounding import moment, rounding_warning, unresolved


def check_numbers(trial: Trial) -> None:
    """Run the checks that need values, where the tensors have some."""
    signature = trial.signature
    if trial.data.start or not trial.validate or not all(map(has_values, leaves(trial.x))):
        return
    batched = tree_map(lambda x, part: x.numel() > part.shape.numel(), trial.x, signature.state)
    for method in ["likelihood", "transition"] if signature.complete else ["likelihood"]:
        script = signature.scripts.get(method)
        is_steady = method not in signature.random and not (script and script.read)
        if any(leaves(batched)) and is_steady:
            _check_members_apart(trial, method)
        if method in trial.shapeless and is_steady:
            _check_not_reduced(trial, method)
        if signature.dtype == torch.float32:
            _check_resolution(trial, method)
    if signature.dtype == torch.float32 and signature.complete and not signature.remarks:
        particles = trial.states(torch.Size([1]) + signature.batch)
        step = trial.data.step(min(1, trial.data.length - 1))
        step = step._replace(
            inputs=to_dtype_and_device(step.inputs, signature.dtype, signature.device)
        )
        if remark := rounding_warning(BoundModel(trial.model, signature), particles, step):
            signature.remarks.append(remark)


def _check_not_reduced(trial: Trial, method: str) -> None:
    """A result with no particle dimension should not depend on the particles."""
    x = trial.states(torch.Size([2]) + trial.signature.batch)
    moved = tree_map(lambda leaf: leaf * 1.1 if leaf.is_floating_point() else leaf, x)
    before, after = (iter_tensors(_distributions(trial, method, states)) for states in (x, moved))
    for old, new in zip(before, after, strict=False):
        shared = old.shape[:1] != (2,) or old.dim() <= len(trial.signature.batch)
        if shared and not torch.allclose(old, new, equal_nan=True):
            problem = f"{method} reduces over the particles, as a sum or norm without dim=-1 does"
            raise ModelError(str(ShapeError(problem)))


def _check_members_apart(trial: Trial, method: str) -> None:
    """Move the state of one batch member, and see whether another's law moves."""
    batch = trial.signature.batch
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
    batch, means = trial.signature.batch, []
    for part in _distributions(trial, method, x):
        if (mean := moment(part, "mean")) is not None:
            means.append(mean.expand(batch + part.event_shape).reshape(batch.numel(), -1))
    return means


def _check_resolution(trial: Trial, method: str) -> None:
    for part in _distributions(trial, method, trial.states(trial.signature.batch)):
        if (size := unresolved(part)) is not None:
            trial.signature.remarks.append(
                f"float32 cannot resolve the noise of {method} beside values near {size:.3g}. "
                + ROUNDING_ADVICE
            )


def _distributions(trial: Trial, method: str, x: State) -> list[Distribution]:
    return [
        part for part in leaves(attempt(lambda: trial.call(method, x))) if is_distribution(part)
    ]
