"""Named parameters as points of an unconstrained space."""

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor
from torch.distributions import biject_to

from ..core.config import FilterConfig
from ..distributions.densities import log_density
from ..filters.base import ParticleFilter
from ..results.sample import WeightedSample
from ..tensors.arrays import Array
from ..tensors.context import set_validation
from ..tensors.func_transforms import check_not_vmapped
from ..tensors.weights import NEG_INF
from .priors import Priors, dependent_draws, dependent_log_density, example_priors, is_dependent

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
    """The unconstrained space of some priors. Its points are rows of a `(count, d)` tensor.

    Attributes:
        priors: By name. One that depends on other parameters is here as it is for some fixed
            values of those, which tells its shape and its support.
        dependent: For those, the function from the parameters before it to its prior.
    """

    def __init__(self, priors: Priors) -> None:
        if not isinstance(priors, Mapping) or not priors:
            raise TypeError(f"priors must be a dict of distributions by name, got {priors!r}")
        check_not_vmapped()
        self.dependent = {name: p for name, p in priors.items() if is_dependent(p)}
        self.priors = example_priors(priors)
        self.maps = {name: biject_to(prior.support) for name, prior in self.priors.items()}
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
        for _, term in self.log_prior_terms(points):
            total = total + term.reshape(len(points), -1).sum(-1)
        return total.where(total.isfinite(), NEG_INF)

    def log_prior_terms(self, points: Tensor) -> Iterator[tuple[str, Tensor]]:
        """What `log_prior` sums, by name. Each is `(count, *batch of its prior, ...)`."""
        values: dict[str, Tensor] = {}
        for name, free in self.packing.unpack(points).items():
            value = self.maps[name](free)
            with set_validation(False):
                if name in self.dependent:
                    density = dependent_log_density(self.dependent[name], values, value)
                else:
                    density = log_density(self.priors[name], value)
            yield name, density
            yield name, self.maps[name].log_abs_det_jacobian(free, value)
            values[name] = value

    def _free(self, shape: tuple[int, ...]) -> dict[str, Tensor]:
        values: dict[str, Tensor] = {}
        for name, prior in self.priors.items():
            if name in self.dependent:
                values[name] = dependent_draws(self.dependent[name], values, shape)
            else:
                values[name] = prior.sample(shape)
        return {name: self.maps[name].inv(value) for name, value in values.items()}


class Draws(Space):
    """The space of a posterior sample, whose points are its parameters as they are."""

    def __init__(self, sample: WeightedSample) -> None:
        self.packing = Packing({name: x[0] for name, x in sample.particles.items()})
        self._sample = sample

    def draw(self, size: int) -> Tensor:
        return self.packing.pack(self._sample.sample(size))

    def parameters(self, points: Tensor) -> dict[str, Tensor]:
        return self.packing.unpack(points)


def space_of(priors: Priors | Space) -> Space:
    """The space of some priors, unless they are one already."""
    return priors if isinstance(priors, Space) else Space(priors)


def require_unbiased(pf: ParticleFilter, sampler: str) -> None:
    """Refuse a filter whose likelihood estimate is biased."""
    config = FilterConfig.of(pf)
    if not config.unbiased:
        cure = "Use resampler='independent_weighted', or a classical one such as 'systematic'."
        if not config.recipe.unbiased:
            cure = "Use another filter, or fit with this one by iterated_filtering."
        raise ValueError(
            f"{sampler} is exact only with an unbiased likelihood estimate, and that of {pf!r} is "
            f"biased. {cure}"
        )
