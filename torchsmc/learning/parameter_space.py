"""Named parameters as points of an unconstrained vector space."""

from collections.abc import Collection, Iterator, Mapping

import torch
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    Distribution,
    Transform,
    TransformedDistribution,
    biject_to,
)

from ..distributions.densities import log_density
from ..distributions.supports import support_depends_on_parameters
from ..results.sample import WeightedSample
from ..tensors.arrays import Array
from ..tensors.context import set_validation
from ..tensors.func_transforms import check_not_vmapped
from ..tensors.pytree import device_of
from ..tensors.weights import NEG_INF
from .priors import Priors, dependent_log_density, draw_dependent, example_priors, is_dependent

INVALID_PARAMETER_ERRORS = (ValueError, torch.linalg.LinAlgError)
"""The errors that a model raises for parameters that it cannot take."""


class Packing:
    """Flattens dicts of tensors shaped like `example` into vectors. Batch dimensions come first."""

    def __init__(self, example: Mapping[str, Tensor]) -> None:
        self.shapes = {name: value.shape for name, value in example.items()}
        self.dtypes = {name: value.dtype for name, value in example.items()}

    def pack(self, values: Mapping[str, Tensor]) -> Tensor:
        """Concatenate the values into vectors, `(..., d)`."""
        parts = []
        for name, shape in self.shapes.items():
            batch = values[name].shape[: values[name].dim() - len(shape)]
            parts.append(values[name].reshape(*batch, -1))
        return torch.cat(parts, -1)

    def unpack(self, vector: Tensor) -> dict[str, Tensor]:
        """Invert `pack`."""
        parts = vector.split([shape.numel() for shape in self.shapes.values()], -1)
        return {
            name: part.reshape(vector.shape[:-1] + shape).to(self.dtypes[name])
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }

    def coordinates(self, device: torch.device) -> dict[str, Tensor]:
        """Return the index in a vector of each entry of each value."""
        sizes = [shape.numel() for shape in self.shapes.values()]
        parts = torch.arange(sum(sizes), device=device).split(sizes)
        return {name: x.view(self.shapes[name]) for name, x in zip(self.shapes, parts, strict=True)}


class ParameterSpace:
    """The unconstrained space of some priors. Its points are the rows of a `(count, d)` tensor.

    Args:
        priors: The priors.
        confined: The parameters that must stay where their prior's density is positive, though
            no density is evaluated. A transformed distribution declares a wider support.

    Attributes:
        priors: The prior of each parameter. A prior that depends on other parameters is evaluated
            at fixed values of those, which gives its shape and its support.
        dependent: For each such prior, the function from the earlier parameters to it.
        transforms: For each parameter, the bijection from unconstrained values to its support.
        packing: Converts between a point and the unconstrained values by name.
        device: The device of the points.
    """

    def __init__(self, priors: Priors, confined: Collection[str] = ()) -> None:
        if not isinstance(priors, Mapping) or not priors:
            raise TypeError(f"priors must be a dict of distributions by name, got {priors!r}")
        check_not_vmapped()
        self.dependent = {name: p for name, p in priors.items() if is_dependent(p)}
        self.priors = example_priors(priors)
        self.transforms = {
            name: _onto_range(prior) if name in confined else biject_to(prior.support)
            for name, prior in self.priors.items()
        }
        self.packing = Packing(self._draw_unconstrained(()))
        self.device = device_of(self.priors)

    def draw(self, size: int) -> Tensor:
        """Draw `size` points from the priors."""
        return self.packing.pack(self._draw_unconstrained((size,)))

    def to_points(self, values: Mapping[str, Array], size: int) -> Tensor:
        """Convert parameters to `size` points. Each value is given once, or for each point."""
        if set(values) != set(self.priors):
            raise ValueError(f"expected the parameters {sorted(self.priors)}, got {sorted(values)}")
        unconstrained = {}
        for name, like in self.parameters(self.draw(size)).items():
            value = torch.as_tensor(values[name], dtype=like.dtype, device=like.device)
            value = value.expand_as(like)
            unconstrained[name] = self.transforms[name].inv(value)
            is_inside = self.priors[name].support.check(value)  # type: ignore[union-attr]
            if not is_inside.all() or unconstrained[name].isnan().any():
                raise ValueError(f"{name} = {values[name]!s} is outside the support of its prior")
        return self.packing.pack(unconstrained)

    def parameters(self, points: Tensor) -> dict[str, Tensor]:
        """Convert points to parameters."""
        return {name: self.transforms[name](x) for name, x in self.packing.unpack(points).items()}

    def log_prior(self, points: Tensor) -> Tensor:
        """Return the log prior density in the unconstrained space, with its Jacobian."""
        return self.log_prior_by_series(points, torch.Size())[:, 0]

    def log_prior_by_series(self, points: Tensor, batch: torch.Size) -> Tensor:
        """Split `log_prior` into a column for each of a `batch` of series, and one for the rest."""
        names = self.batched_like(batch)
        by_series = points.new_zeros(len(points), batch.numel())
        rest = points.new_zeros(len(points))
        for name, term in self.log_prior_terms(points):
            if name in names:
                by_series = by_series + term.reshape(*by_series.shape, -1).sum(-1)
            else:
                rest = rest + term.reshape(len(rest), -1).sum(-1)
        return torch.cat([by_series, rest[:, None]], 1).nan_to_num(NEG_INF, NEG_INF, NEG_INF)

    def batched_like(self, batch: torch.Size) -> list[str]:
        """Return the parameters whose prior's batch shape starts with `batch`."""
        return [name for name, x in self.priors.items() if x.batch_shape[: len(batch)] == batch]

    def log_prior_terms(self, points: Tensor) -> Iterator[tuple[str, Tensor]]:
        """Yield each term of `log_prior` with its parameter's name, as `(count, *batch, ...)`."""
        values: dict[str, Tensor] = {}
        for name, unconstrained in self.packing.unpack(points).items():
            value = self.transforms[name](unconstrained)
            with set_validation(False):
                if name in self.dependent:
                    density = dependent_log_density(self.dependent[name], values, value)
                else:
                    density = log_density(self.priors[name], value)
            yield name, density
            yield name, self.transforms[name].log_abs_det_jacobian(unconstrained, value)
            values[name] = value

    def _draw_unconstrained(self, shape: tuple[int, ...]) -> dict[str, Tensor]:
        values: dict[str, Tensor] = {}
        for name, prior in self.priors.items():
            if name in self.dependent:
                values[name] = draw_dependent(self.dependent[name], values, shape)
            else:
                values[name] = prior.sample(shape)
        return {name: self.transforms[name].inv(value) for name, value in values.items()}


class PosteriorSpace(ParameterSpace):
    """A space that draws from a posterior sample. Its points are untransformed parameters.

    If the data are on an accelerator, the sample follows them there.
    """

    def __init__(self, sample: WeightedSample, data_device: torch.device | None = None) -> None:
        if data_device is not None and data_device.type != "cpu":
            particles = {name: x.to(data_device) for name, x in sample.particles.items()}
            sample = WeightedSample(particles, sample.log_weights.to(data_device))
        self.packing = Packing({name: x[0] for name, x in sample.particles.items()})
        self.device = sample.log_weights.device
        self._sample = sample

    def draw(self, size: int) -> Tensor:
        return self.packing.pack(self._sample.sample(size))

    def parameters(self, points: Tensor) -> dict[str, Tensor]:
        return self.packing.unpack(points)


def _onto_range(prior: Distribution) -> Transform:
    """Return a bijection from the reals onto the values that `prior` can take."""
    if not (
        isinstance(prior, TransformedDistribution)
        and type(prior).support is TransformedDistribution.support
        and support_depends_on_parameters(prior)
        and all(transform.bijective for transform in prior.transforms)
    ):
        return biject_to(prior.support)
    return ComposeTransform([_onto_range(prior.base_dist), *prior.transforms])


def as_space(priors: Priors | ParameterSpace) -> ParameterSpace:
    """Return the space of some priors. A space is returned unchanged."""
    return priors if isinstance(priors, ParameterSpace) else ParameterSpace(priors)
