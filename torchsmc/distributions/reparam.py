"""Changes of variables that make a continuous distribution exactly or roughly standard normal."""

import torch
import torch.distributions as dist
from torch import Size, Tensor
from torch.distributions import Distribution, Transform
from torch.distributions.transforms import ComposeTransform, identity_transform

from ..tensors.linalg import HALF_LOG_TWO_PI, invert_lower
from ..tensors.shapes import unbroadcast
from .families import GAUSSIANS, unwrap, unwrap_independent
from .point_masses import find_point_masses, is_delta
from .sampling import draw
from .supports import bounds_of, support_of, without_event_dims

HEAVY_TAILED = (dist.StudentT, dist.Cauchy, dist.Laplace)
_PILOT_DRAWS = 12


class UnknownSupport(ComposeTransform):
    """The identity map, used for a `Delta`. Like a plain value, a `Delta` implies no support."""


def bijection_to_support(distribution: Distribution) -> Transform | None:
    """Return the bijection from the reals onto the distribution's support.

    Return None if there is no such bijection, or if the support is a circle.
    """
    if not hasattr(distribution, "batch_shape"):
        return None
    inner = unwrap(distribution).base
    if isinstance(inner, dist.VonMises):
        return None
    if is_delta(inner):
        return UnknownSupport([])
    if isinstance(inner, dist.MixtureSameFamily):
        components = inner.component_distribution
        return None if has_batched_bounds(components) else bijection_to_support(components)
    try:
        return dist.biject_to(support_of(distribution))
    except NotImplementedError:
        return None


def has_batched_bounds(distribution: Distribution) -> bool:
    """Return whether the bounds of the support may differ across the distribution's batch."""
    bounds = bounds_of(without_event_dims(support_of(distribution)))
    return any(isinstance(x, Tensor) and x.dim() > len(distribution.event_shape) for x in bounds)


class Standardisation:
    """The change of variables x = transform(centre + scale z), with z roughly standard normal.

    Args:
        distribution: The distribution of x.
        shape: The shape of the particles, without the event.
        attached: Whether gradients flow to the parameters of the distribution.

    Attributes:
        size: The number of coordinates of z.
        is_exact: Whether z is exactly standard normal.
        is_heavy_tailed: Whether z is not normal, although the support is the whole real line.
        is_fixed: A mask of the coordinates of z that have no effect, because the distribution is
            normal with zero scale there.
        is_degenerate: A mask of the particles that have zero scale in some coordinate, and so
            cannot be standardised. None if `is_exact`.
    """

    def __init__(self, distribution: Distribution, shape: Size, attached: bool = False) -> None:
        self._transform, base = _split_transform(distribution)
        self.shape = shape
        self.is_exact = True
        self._is_matrix = isinstance(base, GAUSSIANS)
        if isinstance(base, GAUSSIANS):
            centre, scale = base.loc, unbroadcast(base.scale_tril, 2)
        elif isinstance(base, (dist.Normal, *HEAVY_TAILED)):
            self.is_exact = isinstance(base, dist.Normal)
            centre = base.loc
            scale = base.scale if self.is_exact else 1.4 * base.scale
        else:  # The weights are valid for any centre and scale, so a few pilot draws suffice.
            self._transform = bijection_to_support(distribution) or identity_transform
            self.is_exact = False
            pilots = self._transform.inv(draw(distribution, (_PILOT_DRAWS, *shape)))
            centre, scale = pilots.mean(0), 1.2 * pilots.std(0) + 1e-12
            scale = scale.where(pilots.amax(0) > pilots.amin(0), 0.0)
        self._centre = centre.detach() if centre.requires_grad and not attached else centre
        self._scale = scale.detach() if scale.requires_grad and not attached else scale
        self._event = Size(
            self._transform.inverse_shape(shape + distribution.event_shape)[len(shape) :]
        )
        self.is_heavy_tailed = (
            not self.is_exact and bijection_to_support(base) == identity_transform
        )
        self.size = self._event.numel()
        atoms = find_point_masses(base) if self.is_exact else None
        self._is_atom = torch.zeros((), dtype=torch.bool) if atoms is None else atoms[0]
        self.is_fixed = self._flatten(self._is_atom)
        self.is_degenerate = None if self.is_exact else ~self._flatten(self._scale > 0).all(-1)

    def state(self, z: Tensor) -> Tensor:
        """Map z, of shape `(*shape, size)`, to the state x."""
        return self._transform(self._unconstrained(z))

    def standardise(self, x: Tensor) -> Tensor:
        """Map the state x to z."""
        centred = self._transform.inv(x) - self._centre
        if self._is_matrix:
            filler = torch.diag_embed(
                self._is_atom.expand(self._scale.shape[:-1]).to(centred.dtype)
            )
            return self._flatten(small_matvec(invert_lower(self._scale + filler), centred))
        return self._flatten(centred / self._scale.where(~self._is_atom, 1.0))

    def log_volume(self, z: Tensor) -> Tensor:
        """Return log |det dx / dz|.

        A fixed coordinate contributes the constant that gives z = 0 a log density of 0.
        """
        scales = self._scale.diagonal(0, -2, -1) if self._is_matrix else self._scale
        logs = scales.abs().log().where(~self._is_atom, -HALF_LOG_TWO_PI)
        terms = [logs.expand(self.shape + self._event)]
        if self._transform is not identity_transform:
            unconstrained = self._unconstrained(z)
            state = self._transform(unconstrained)
            terms.append(self._transform.log_abs_det_jacobian(unconstrained, state))
        return sum(x.reshape(*self.shape, -1).sum(-1) for x in terms)  # type: ignore[return-value]

    def prior(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the approximate log density of z, and a precision for each coordinate.

        The gradient of the log density is -precision * z. If `is_heavy_tailed`, the density is
        Student's t with 4 degrees of freedom, which allows large jumps.
        """
        if self.is_heavy_tailed:
            return -2.5 * (z * z / 4).log1p().sum(-1), 5 / (4 + z * z)
        return -0.5 * (z * z).sum(-1), torch.ones_like(z)

    def _flatten(self, x: Tensor) -> Tensor:
        return x.expand(self.shape + self._event).reshape(*self.shape, self.size)

    def _unconstrained(self, z: Tensor) -> Tensor:
        z = z.reshape(self.shape + self._event)
        scaled = small_matvec(self._scale, z) if self._is_matrix else self._scale * z
        return self._centre + scaled


def is_location_scale(distribution: Distribution) -> bool:
    """Return whether `Standardisation` uses the distribution's parameters, not pilot draws."""
    return isinstance(_split_transform(distribution)[1], (dist.Normal, *GAUSSIANS, *HEAVY_TAILED))


def _split_transform(distribution: Distribution) -> tuple[Transform, Distribution]:
    """Split a transformed Gaussian into its transform and the Gaussian.

    Any other distribution is returned with the identity transform.
    """
    base = unwrap_independent(distribution)
    if isinstance(base, dist.TransformedDistribution) and all(t.bijective for t in base.transforms):
        inner = unwrap_independent(base.base_dist)
        if isinstance(inner, (dist.Normal, *GAUSSIANS)):
            return ComposeTransform(base.transforms), inner
    return identity_transform, base


def small_matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """Return `matrix @ vector`, for a large batch of small matrices."""
    return (matrix * vector[..., None, :]).sum(-1)
