"""Drawing an independent value for each particle from a distribution that broadcasts to them."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import (
    Categorical,
    Distribution,
    Independent,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
    TransformedDistribution,
)

from ..tensors.linalg import matvec
from ..tensors.shapes import unbroadcast
from ..tensors.weights import draw_index
from .flows import is_flow, push_forward


def draw(distribution: Distribution, shape: tuple[int, ...]) -> Tensor:
    """Draw a tensor of shape `(*shape, *event)`, reparameterised if the distribution allows."""
    kind = type(distribution)
    sampler = kind.rsample if distribution.has_rsample else kind.sample
    return _SAMPLERS.get(sampler, _generic)(distribution, shape)


def _generic(distribution: Distribution, shape: tuple[int, ...]) -> Tensor:
    """Draw from any distribution, passing the dimensions that its batch lacks as a sample shape.

    This avoids `expand`, which a distribution need not implement.
    """
    batch = (1,) * (len(shape) - len(distribution.batch_shape)) + tuple(distribution.batch_shape)
    lacking = [dim for dim, size in enumerate(shape) if batch[dim] != size]
    sizes = torch.Size(shape[dim] for dim in lacking)
    value = (distribution.rsample if distribution.has_rsample else distribution.sample)(sizes)
    value = value.reshape(sizes + batch + distribution.event_shape)
    for position, dim in enumerate(lacking):
        value = value.transpose(position, len(lacking) + dim)
    return value.reshape(shape + distribution.event_shape)


def _normal(distribution: Normal, shape: tuple[int, ...]) -> Tensor:
    noise = torch.randn(shape, device=distribution.loc.device)
    return torch.addcmul(distribution.loc, distribution.scale, noise)


def _multivariate_normal(distribution: MultivariateNormal, shape: tuple[int, ...]) -> Tensor:
    factor = unbroadcast(distribution.scale_tril, 2)
    noise = torch.randn(shape + distribution.event_shape, dtype=factor.dtype, device=factor.device)
    return distribution.loc + matvec(factor, noise)


def _categorical(distribution: Categorical, shape: tuple[int, ...]) -> Tensor:
    return draw_index(distribution.probs.detach().expand(*shape, -1).movedim(-1, 0))


def _independent(distribution: Independent, shape: tuple[int, ...]) -> Tensor:
    reinterpreted = distribution.event_shape[: distribution.reinterpreted_batch_ndims]
    return draw(distribution.base_dist, (*shape, *reinterpreted))


def _mixture(distribution: MixtureSameFamily, shape: tuple[int, ...]) -> Tensor:
    """Draw from a mixture, first expanding mixing weights that lack the components' batch shape.

    PyTorch cannot draw from such a mixture as it is.
    """
    if distribution.mixture_distribution.batch_shape != distribution.batch_shape:
        distribution = distribution.expand(distribution.batch_shape)
    return _generic(distribution, shape)


def _transformed(distribution: TransformedDistribution, shape: tuple[int, ...]) -> Tensor:
    if not is_flow(distribution):
        return _generic(distribution, shape)
    return push_forward(distribution, draw(distribution.base_dist, shape))


# Keyed by method, so that a subclass's own sampler is not bypassed.
_SAMPLERS: dict[object, Callable[..., Tensor]] = {
    Normal.rsample: _normal,
    MultivariateNormal.rsample: _multivariate_normal,
    Categorical.sample: _categorical,
    Independent.rsample: _independent,
    Independent.sample: _independent,
    MixtureSameFamily.sample: _mixture,
    TransformedDistribution.rsample: _transformed,
}
