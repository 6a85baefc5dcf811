"""Changes of a state that float32 rounds away: a count of millions that does not fall by one."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from ...data.rounding import ROUNDING_ADVICE
from ...data.series import Step
from ...distributions.families import is_distribution
from ...distributions.supports import support_of
from ...tensors.context import model_context
from ...tensors.pytree import State, leaves, tree_map
from ...tensors.rng_streams import new_stream, use_stream
from ...tensors.torch_compat import has_values
from ..adapter import BoundModel
from ..method_output import pieces_of
from ..program_distribution import ProgramDistribution
from .dry_run import attempt

FLOAT32_INTEGER_LIMIT = 2**24
"""From here on, float32 lacks some whole numbers."""

_STREAM = new_stream(2, "probe")
_SAMPLE = 2**10  # Numbers of each part to move, so that a rare change is among them.
_SUMS = ("add", "radd", "iadd", "sub", "rsub", "isub")


def may_lose_precision(distribution: object) -> bool:
    """Whether what a method returned holds numbers so large that float32 may not resolve it."""
    for part in pieces_of(distribution):
        centre = moment(part, "mean") if is_distribution(part) else part
        if isinstance(centre, Tensor) and centre.dtype == torch.float32:
            size = centre.abs().max().item()
            if size >= FLOAT32_INTEGER_LIMIT or (size > 1e3 and unresolved(part) is not None):
                return True
    return False


def unresolved(distribution: object) -> float | None:
    """The size of the values beside which float32 loses the noise of a distribution, if any."""
    mean, spread = moment(distribution, "mean"), moment(distribution, "stddev")
    if mean is None or spread is None:
        return None
    lost = (spread > 0) & (spread < mean.abs() * torch.finfo(torch.float32).eps)
    return float(mean.abs().max()) if (lost & mean.isfinite() & (mean.abs() > 1e3)).any() else None


def moment(distribution: object, name: str) -> Tensor | None:
    """The mean or the stddev of a distribution, if it has one."""
    try:
        return getattr(distribution, name)
    except (NotImplementedError, AttributeError, RuntimeError):
        return None


@torch.no_grad()
def rounding_warning(model: BoundModel, particles: State, step: Step) -> str | None:
    """A warning if these particles are so large that a transition from them is rounded.

    A large state whose changes are large too is no fault, so the transition is tried.
    """
    signature = model.signature
    narrow = [x for x in leaves(particles) if x.dtype == torch.float32 and has_values(x)]
    size = max((x.abs().amax().item() for x in narrow), default=0.0)
    if not FLOAT32_INTEGER_LIMIT <= size < torch.inf:
        return None
    count = max(2, _SAMPLE // signature.batch.numel())
    x = tree_map(lambda leaf: leaf[torch.arange(count, device=leaf.device) % len(leaf)], particles)
    sums = _Sums()
    with (
        model_context(signature.dtype, signature.device),
        use_stream(_STREAM, signature.device),
        model.separate_checks(),
        sums,
    ):
        found = attempt(lambda: _transition(model, x, step._replace(t=max(step.t, 1))))
    parts = [] if isinstance(found, Exception) else found
    if not (sums.lost or any(map(_loses_counts, parts))):
        return None
    return (
        f"float32 cannot hold the state: near {size:.3g} its changes are rounded. {ROUNDING_ADVICE}"
    )


def _transition(model: BoundModel, x: State, step: Step) -> list[Distribution | Tensor]:
    distribution = model.prior(x, step)
    if isinstance(distribution.parts, ProgramDistribution):
        distribution.parts.execute(distribution.parts.batch_shape)
    return pieces_of(distribution.parts)


def _loses_counts(part: object) -> bool:
    if not is_distribution(part):
        return False
    mean = moment(part, "mean")
    is_count = getattr(support_of(part), "is_discrete", False)
    return unresolved(part) is not None or (
        is_count and mean is not None and bool((mean.abs() >= FLOAT32_INTEGER_LIMIT).any())
    )


class _Sums(TorchFunctionMode):
    """Notices a sum in which a large number takes a whole one inexactly, or loses most of any."""

    lost = False

    def __torch_function__(
        self, func: Callable[..., object], types: object, args: Any = (), kwargs: Any = None
    ) -> object:
        if getattr(func, "__name__", "").strip("_") in _SUMS and len(args) == 2 and not kwargs:
            terms = [torch.as_tensor(x) for x in args]
            if torch.result_type(*terms) == torch.float32:
                self.lost = self.lost or _is_rounded(*terms) or _is_rounded(*terms[::-1])
        return func(*args, **(kwargs or {}))


def _is_rounded(large: Tensor, small: Tensor) -> bool:
    large, small = torch.broadcast_tensors(large.float(), small.float())
    beside = (large.abs() >= FLOAT32_INTEGER_LIMIT) & (small.abs() < FLOAT32_INTEGER_LIMIT / 256)
    large, small = large[beside], small[beside]
    error = ((large + small) - large - small).abs().sum()
    is_whole = bool((small == small.round()).all())
    return bool(error > (0 if is_whole else 0.1) * small.abs().sum())
