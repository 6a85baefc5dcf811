"""Named parameters as points of an unconstrained space."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to

from ..engine.plan import Plan
from ..filters.base import ParticleFilter
from ..laws.densities import log_density
from ..results.sample import WeightedSample
from ..tensors.arrays import Array
from ..tensors.context import validation
from ..tensors.transforms import refuse_vmap
from ..tensors.weights import NEG_INF

INVALID = (ValueError, torch.linalg.LinAlgError)
"""What a model raises for parameters that it cannot take."""


class Packing:
    """Between a dict of tensors shaped like `example` and one vector, with any dimensions first."""

    def __init__(self, example: Mapping[str, Tensor]) -> None:
        self.shapes = {name: value.shape for name, value in example.items()}
        self.dtypes = {name: value.dtype for name, value in example.items()}

    def pack(self, values: Mapping[str, Tensor]) -> Tensor:
        """`(..., d)`."""
        parts = [
            values[name].reshape(*values[name].shape[: values[name].dim() - len(shape)], -1)
            for name, shape in self.shapes.items()
        ]
        return torch.cat(parts, -1)

    def unpack(self, vector: Tensor) -> dict[str, Tensor]:
        """The inverse of `pack`."""
        parts = vector.split([shape.numel() for shape in self.shapes.values()], -1)
        return {
            name: part.reshape(vector.shape[:-1] + shape).to(self.dtypes[name])
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }


class Space:
    """The unconstrained space of some priors. Its points are rows of a `(count, d)` tensor."""

    def __init__(self, priors: Mapping[str, Distribution]) -> None:
        if not isinstance(priors, Mapping) or not priors:
            raise TypeError(f"priors must be a dict of distributions by name, got {priors!r}")
        for name, prior in priors.items():
            if not isinstance(prior, Distribution) or prior.support.is_discrete:  # type: ignore
                raise ValueError(f"the prior of {name!r} must be a continuous distribution")
        refuse_vmap()
        self.priors = dict(priors)
        self.maps = {name: biject_to(prior.support) for name, prior in priors.items()}
        self.packing = Packing(self._free(()))

    def draw(self, size: int) -> Tensor:
        """Points drawn from the priors."""
        return self.packing.pack(self._free((size,)))

    def point(self, values: Mapping[str, Array], size: int) -> Tensor:
        """Points from parameters, given once or for each of `size`."""
        if set(values) != set(self.priors):
            raise ValueError(f"expected the parameters {sorted(self.priors)}, got {sorted(values)}")
        free = {}
        for name, like in self.parameters(self.draw(size)).items():
            value = torch.as_tensor(values[name], dtype=like.dtype, device=like.device)
            if not self.priors[name].support.check(value.expand_as(like)).all():  # type: ignore
                raise ValueError(f"{name} = {values[name]!s} is outside the support of its prior")
            free[name] = self.maps[name].inv(value.expand_as(like))
        return self.packing.pack(free)

    def parameters(self, points: Tensor) -> dict[str, Tensor]:
        """The parameters at `points`."""
        return {name: self.maps[name](x) for name, x in self.packing.unpack(points).items()}

    def log_prior(self, points: Tensor) -> Tensor:
        """The log density of the priors in this space."""
        total = torch.zeros_like(points[:, 0])
        for name, free in self.packing.unpack(points).items():
            value = self.maps[name](free)
            with validation(False):
                terms = log_density(self.priors[name], value)
            for term in (terms, self.maps[name].log_abs_det_jacobian(free, value)):
                total = total + term.reshape(len(points), -1).sum(-1)
        return total.where(total.isfinite(), NEG_INF)

    def _free(self, shape: tuple[int, ...]) -> dict[str, Tensor]:
        return {name: self.maps[name].inv(p.sample(shape)) for name, p in self.priors.items()}


class Draws(Space):
    """The space of a posterior sample, whose points are its parameters as they are."""

    def __init__(self, sample: WeightedSample) -> None:
        self.packing = Packing({name: x[0] for name, x in sample.particles.items()})
        self._sample = sample

    def draw(self, size: int) -> Tensor:
        return self.packing.pack(self._sample.sample(size))

    def parameters(self, points: Tensor) -> dict[str, Tensor]:
        return self.packing.unpack(points)


def space_of(priors: Mapping[str, Distribution] | Space) -> Space:
    """The space of some priors, unless they are one already."""
    return priors if isinstance(priors, Space) else Space(priors)


def require_unbiased(pf: ParticleFilter, sampler: str) -> None:
    """Refuse a filter whose likelihood estimate is biased."""
    plan = Plan.of(pf)
    if not plan.unbiased:
        cure = "Use resampler='independent_weighted', or a classical one such as 'systematic'."
        if not plan.recipe.unbiased:
            cure = "Use another filter, or fit with this one by iterated_filtering."
        raise ValueError(
            f"{sampler} is exact only with an unbiased likelihood estimate, and that of {pf!r} is "
            f"biased. {cure}"
        )
