"""Normalising flows, whose inverse may be slow or unknown.

The density of a flow's own draw needs no inverse, since the draw passed through every preimage.
"""

from collections.abc import Iterator

from torch import Tensor
from torch.distributions import ComposeTransform, Transform, TransformedDistribution

from ..errors import ModelError
from ..tensors.side_table import SideTable

_LATEST_DRAW: SideTable[list[Tensor]] = SideTable(list)


class _NoInverseError(ModelError, NotImplementedError):
    """A density needs an inverse that a transform lacks."""


def flatten_transforms(transforms: list[Transform]) -> Iterator[Transform]:
    """Yield the transforms in the order of their use, with compositions taken apart."""
    for transform in transforms:
        if isinstance(transform, ComposeTransform):
            yield from flatten_transforms(transform.parts)
        else:
            yield transform


def is_flow(distribution: TransformedDistribution) -> bool:
    """Return whether any transform comes from outside PyTorch, whose own all have an inverse."""
    modules = (type(x).__module__ for x in flatten_transforms(distribution.transforms))
    return any(module != Transform.__module__ for module in modules)


def push_forward(distribution: TransformedDistribution, base_draw: Tensor) -> Tensor:
    """Apply the transforms to a draw from the base distribution, and remember each preimage."""
    values = [base_draw]
    for transform in flatten_transforms(distribution.transforms):
        values.append(transform(values[-1]))
    _LATEST_DRAW[distribution][:] = values
    return values[-1]


def known_preimages(distribution: TransformedDistribution, value: Tensor) -> list[Tensor]:
    """Return the input of each transform if `value` is the latest draw, and else an empty list."""
    if distribution not in _LATEST_DRAW:
        return []
    *preimages, drawn = _LATEST_DRAW[distribution]
    return preimages if drawn is value else []


def invert(transform: Transform, value: Tensor) -> Tensor:
    """Return `transform.inv(value)`, or raise a `ModelError` if the transform has no inverse."""
    try:
        return transform.inv(value)
    except (KeyError, NotImplementedError) as error:  # Pyro's flows raise the first.
        raise _NoInverseError(
            f"{type(transform).__name__} has no inverse, so the density of its flow is known only "
            "at the flow's own draws. Use it as a proposal, or as the transition of a "
            "BootstrapFilter."
        ) from error
