"""Checks that need values: reductions over particles or batch elements, and float32 rounding."""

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
from .dry_run import DryRun, ShapeError, result_or_error
from .rounding import magnitude_if_noise_is_lost, moment, rounding_warning


def run_numeric_checks(dry_run: DryRun) -> None:
    """Run this module's checks, unless the tensors have no values or validation is off.

    They are also skipped when a run continues from a state.
    """
    signature = dry_run.signature
    if dry_run.data.start or not dry_run.validate or not all(map(has_values, leaves(dry_run.x))):
        return
    batched = tree_map(lambda x, part: x.numel() > part.shape.numel(), dry_run.x, signature.state)
    for method in ["likelihood", "transition"] if signature.complete else ["likelihood"]:
        spec = signature.scripts.get(method)
        is_deterministic = method not in signature.random and not (spec and spec.read)
        if any(leaves(batched)) and is_deterministic:
            _check_batch_independent(dry_run, method)
        if method in dry_run.without_particle_dim and is_deterministic:
            _check_not_reduced(dry_run, method)
        if signature.dtype == torch.float32:
            _check_resolution(dry_run, method)
    if signature.dtype == torch.float32 and signature.complete and not signature.remarks:
        particles = dry_run.states(torch.Size([1]) + signature.batch)
        step = dry_run.data.step(min(1, dry_run.data.length - 1))
        step = step._replace(
            inputs=to_dtype_and_device(step.inputs, signature.dtype, signature.device)
        )
        if warning := rounding_warning(BoundModel(dry_run.model, signature), particles, step):
            signature.remarks.append(warning)


def _check_not_reduced(dry_run: DryRun, method: str) -> None:
    """Raise if a result that has no particle dimension depends on the particles."""
    x = dry_run.states(torch.Size([2]) + dry_run.signature.batch)
    moved = tree_map(lambda leaf: leaf * 1.1 if leaf.is_floating_point() else leaf, x)
    before, after = (iter_tensors(_distributions(dry_run, method, states)) for states in (x, moved))
    for old, new in zip(before, after, strict=False):
        shared = old.shape[:1] != (2,) or old.dim() <= len(dry_run.signature.batch)
        if shared and not torch.allclose(old, new, equal_nan=True):
            problem = f"{method} reduces over the particles, as a sum or norm without dim=-1 does"
            raise ModelError(str(ShapeError(problem)))


def _check_batch_independent(dry_run: DryRun, method: str) -> None:
    """Raise if a change to one batch element's state changes another element's distribution."""
    batch = dry_run.signature.batch
    before = _means(dry_run, method, dry_run.states(batch))
    for element in (0, batch.numel() - 1):
        x = dry_run.states(batch)
        for leaf in leaves(x):
            if leaf.is_floating_point():
                leaf.view(batch.numel(), -1)[element] *= 0.9
        for old, new in zip(before, _means(dry_run, method, x), strict=False):
            same = torch.isclose(old, new, equal_nan=True).all(-1)
            same[element] = True
            if not same.all():
                problem = (
                    f"{method} mixes the elements of the batch {tuple(batch)}, which are separate "
                    f"filters; initial declares {dry_run.describe(batch)} with that batch shape"
                )
                raise ModelError(str(ShapeError(problem)))


def _means(dry_run: DryRun, method: str, x: State) -> list[Tensor]:
    batch, means = dry_run.signature.batch, []
    for part in _distributions(dry_run, method, x):
        if (mean := moment(part, "mean")) is not None:
            means.append(mean.expand(batch + part.event_shape).reshape(batch.numel(), -1))
    return means


def _check_resolution(dry_run: DryRun, method: str) -> None:
    """Record a warning if the noise of `method` is too small for float32 beside its mean."""
    for part in _distributions(dry_run, method, dry_run.states(dry_run.signature.batch)):
        if (size := magnitude_if_noise_is_lost(part)) is not None:
            dry_run.signature.remarks.append(
                f"float32 cannot resolve the noise of {method} beside values near {size:.3g}. "
                + ROUNDING_ADVICE
            )


def _distributions(dry_run: DryRun, method: str, x: State) -> list[Distribution]:
    """Return the distributions that `method` returns for `x`, or none if it raises."""
    returned = result_or_error(lambda: dry_run.call(method, x))
    return [part for part in leaves(returned) if is_distribution(part)]
