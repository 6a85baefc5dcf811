"""Detects state changes that float32 rounds away, such as one fewer in a count of millions."""

from contextlib import suppress

import torch
from torch import Tensor

from ...data.rounding import ROUNDING_ADVICE
from ...data.series import Step
from ...distributions.families import is_distribution
from ...distributions.recording import CallRecorder, RecordedCall
from ...distributions.supports import support_of
from ...tensors.context import model_context
from ...tensors.pytree import State, leaves, tree_map
from ...tensors.rng_streams import new_stream
from ...tensors.torch_compat import has_values
from ..adapter import BoundModel
from ..method_output import components_of
from ..program_distribution import ProgramDistribution
from .dry_run import DryRun

FLOAT32_INTEGER_LIMIT = 2**24
"""Above this, float32 cannot represent every integer."""

_STREAM = new_stream(2, "probe")
_SAMPLE_SIZE = 2**10  # Values of each part to propagate, enough to include a rare change.
_SUMS = frozenset(
    form.format(name)
    for name in ("add", "sub")
    for form in ("{}", "{}_", "r{}", "__{}__", "__r{}__", "__i{}__")
)


def check_rounding(dry_run: DryRun) -> None:
    """Record a warning if float32 loses the noise of a method, or the changes of the state."""
    signature = dry_run.signature
    for method in ("likelihood", "transition"):
        for part in filter(is_distribution, leaves(dry_run.distributions.get(method))):
            if (size := magnitude_if_noise_is_lost(part)) is not None:
                signature.remarks.append(
                    f"float32 cannot resolve the noise of {method} beside values near {size:.3g}. "
                    + ROUNDING_ADVICE
                )
    if signature.complete and not signature.remarks:
        particles = dry_run.states(torch.Size([1]) + signature.batch)
        model = BoundModel(dry_run.model, signature)
        if warning := rounding_warning(model, particles, dry_run.step(1)):
            signature.remarks.append(warning)


def may_lose_precision(distribution: object) -> bool:
    """Return whether a method's result holds numbers so large that float32 may round changes."""
    for part in components_of(distribution):
        centre = moment(part, "mean") if is_distribution(part) else part
        if isinstance(centre, Tensor) and centre.dtype == torch.float32:
            size = centre.abs().max().item()
            if size >= FLOAT32_INTEGER_LIMIT or (
                size > 1e3 and magnitude_if_noise_is_lost(part) is not None
            ):
                return True
    return False


def magnitude_if_noise_is_lost(distribution: object) -> float | None:
    """Return the largest |mean| if float32 cannot resolve the noise beside it, and else None."""
    mean, stddev = moment(distribution, "mean"), moment(distribution, "stddev")
    if mean is None or stddev is None:
        return None
    lost = (stddev > 0) & (stddev < mean.abs() * torch.finfo(torch.float32).eps)
    return float(mean.abs().max()) if (lost & mean.isfinite() & (mean.abs() > 1e3)).any() else None


def moment(distribution: object, name: str) -> Tensor | None:
    """Return the "mean" or the "stddev" of a distribution, or None if it has none."""
    try:
        return getattr(distribution, name)
    except (NotImplementedError, AttributeError, RuntimeError):
        return None


@torch.no_grad()
def rounding_warning(model: BoundModel, particles: State, step: Step) -> str | None:
    """Return a warning if float32 rounds a transition from these particles, and else None.

    A large state is harmless if its changes are large too, so the transition is run to find out.
    """
    signature = model.signature
    float32_leaves = [x for x in leaves(particles) if x.dtype == torch.float32 and has_values(x)]
    size = max((x.abs().amax().item() for x in float32_leaves), default=0.0)
    if not FLOAT32_INTEGER_LIMIT <= size < torch.inf:
        return None
    count = max(2, _SAMPLE_SIZE // signature.batch.numel())
    x = tree_map(lambda leaf: leaf[torch.arange(count, device=leaf.device) % len(leaf)], particles)
    parts = []
    with (
        model_context(signature.dtype, signature.device, _STREAM),
        model.separate_checks(),
        CallRecorder(only=_SUMS, copied=_SUMS) as sums,
        suppress(Exception),
    ):
        transition = model.prior(x, step._replace(t=max(step.t, 1))).parts
        if isinstance(transition, ProgramDistribution):
            transition.execute(transition.batch_shape)
        parts = components_of(transition)
    if not (any(map(_is_rounded_sum, sums.calls)) or any(map(_loses_counts, parts))):
        return None
    return (
        f"float32 cannot hold the state: near {size:.3g} its changes are rounded. {ROUNDING_ADVICE}"
    )


def _loses_counts(part: object) -> bool:
    """Return whether float32 loses a distribution's noise, or cannot hold its counts exactly."""
    if not is_distribution(part):
        return False
    mean = moment(part, "mean")
    is_count = getattr(support_of(part), "is_discrete", False)
    return magnitude_if_noise_is_lost(part) is not None or (
        is_count and mean is not None and bool((mean.abs() >= FLOAT32_INTEGER_LIMIT).any())
    )


def _is_rounded_sum(call: RecordedCall) -> bool:
    """Return whether an addition or subtraction is in float32, and rounds one of its terms."""
    if len(call.args) != 2 or call.kwargs or not call.outputs:
        return False
    terms = [torch.as_tensor(x, device=call.outputs[0].device) for x in call.args]
    is_float32 = call.outputs[0].dtype == torch.float32
    return is_float32 and (_is_rounded(*terms) or _is_rounded(*terms[::-1]))


def _is_rounded(large: Tensor, small: Tensor) -> bool:
    """Return whether adding `small` to `large` loses any of an integer, or 10% of other values."""
    large, small = torch.broadcast_tensors(large.float(), small.float())
    beside = (large.abs() >= FLOAT32_INTEGER_LIMIT) & (small.abs() < FLOAT32_INTEGER_LIMIT / 256)
    large, small = large[beside], small[beside]
    error = ((large + small) - large - small).abs().sum()
    is_integer = bool((small == small.round()).all())
    return bool(error > (0 if is_integer else 0.1) * small.abs().sum())
