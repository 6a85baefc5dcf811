"""Coordinates in which a continuous distribution is a standard normal, exactly or roughly."""

import torch
import torch.distributions as dist
from torch import Size, Tensor
from torch.distributions import Distribution, Transform
from torch.distributions.transforms import ComposeTransform, identity_transform

from ..tensors.linalg import HALF_LOG_TWO_PI, invert_lower
from ..tensors.pytree import unbroadcast
from .families import unwrap_independent
from .point_masses import find_point_masses, is_delta
from .sampling import draw
from .supports import support_of

GAUSSIANS = (dist.MultivariateNormal, dist.LowRankMultivariateNormal)
HEAVY = (dist.StudentT, dist.Cauchy, dist.Laplace)
_PILOTS = 12


class UnknownSupport(ComposeTransform):
    """The identity, as the map of a `Delta`. Like a plain value, that tells nothing of a range."""


def bijection_to_support(distribution: Distribution) -> Transform | None:
    """The map from the reals onto a law's support. None if there is none, or it is a circle."""
    if not hasattr(distribution, "batch_shape") or isinstance(
        unwrap_independent(distribution), dist.VonMises
    ):
        return None
    if is_delta(inner := unwrap_independent(distribution)):
        return UnknownSupport([])
    if isinstance(inner, dist.MixtureSameFamily):
        parts = inner.component_distribution
        return None if has_batched_bounds(parts) else bijection_to_support(parts)
    try:
        return dist.biject_to(support_of(distribution))
    except NotImplementedError:
        return None


def has_batched_bounds(distribution: Distribution) -> bool:
    """Whether the support of a law has bounds that may differ between its particles."""
    support = support_of(distribution)
    while isinstance(support, dist.constraints.independent):
        support = support.base_constraint
    bounds = (getattr(support, name, None) for name in ("lower_bound", "upper_bound"))
    return any(isinstance(x, Tensor) and x.dim() > len(distribution.event_shape) for x in bounds)


class Standardisation:
    """x = onto(centre + scale z), for particles of some `shape`.

    It carries no gradient, unless it is `attached` to the parameters of the law.

    Attributes:
        size: How many numbers z has.
        is_exact: Whether z is a standard normal.
        is_heavy: Whether it is not, though the law is on the whole line.
        is_fixed: Which numbers of z have no effect, since a normal law has no spread there.
        is_lost: For a law that is not normal, the particles that it gives no spread to chart.
    """

    def __init__(self, distribution: Distribution, shape: Size, attached: bool = False) -> None:
        self.onto, base = _unwrapped(distribution)
        self.shape = shape
        self.is_exact = True
        self._is_matrix = isinstance(base, GAUSSIANS)
        if isinstance(base, GAUSSIANS):
            centre, scale = base.loc, unbroadcast(base.scale_tril, 2)
        elif isinstance(base, (dist.Normal, *HEAVY)):
            self.is_exact = isinstance(base, dist.Normal)
            centre, scale = base.loc, base.scale if self.is_exact else 1.4 * base.scale
        else:  # Every choice leaves the weights right, so a few draws will do.
            self.onto = bijection_to_support(distribution) or identity_transform
            self.is_exact = False
            pilots = self.onto.inv(draw(distribution, (_PILOTS, *shape)))
            centre, scale = pilots.mean(0), 1.2 * pilots.std(0) + 1e-12
            scale = scale.where(pilots.amax(0) > pilots.amin(0), 0.0)
        self._centre = centre.detach() if centre.requires_grad and not attached else centre
        self._scale = scale.detach() if scale.requires_grad and not attached else scale
        self._event = Size(self.onto.inverse_shape(shape + distribution.event_shape)[len(shape) :])
        self.is_heavy_tailed = (
            not self.is_exact and bijection_to_support(base) == identity_transform
        )
        self.size = self._event.numel()
        atoms = find_point_masses(base) if self.is_exact else None
        self._is_atom = torch.zeros((), dtype=torch.bool) if atoms is None else atoms[0]
        self.is_fixed = self._flat(self._is_atom)
        self.is_degenerate = None if self.is_exact else ~self._flat(self._scale > 0).all(-1)

    def state(self, z: Tensor) -> Tensor:
        """The x of z, `(*shape, size)`."""
        return self.onto(self._free(z))

    def standardise(self, x: Tensor) -> Tensor:
        """The z of x."""
        gap = self.onto.inv(x) - self._centre
        if self._is_matrix:
            filler = torch.diag_embed(self._is_atom.expand(self._scale.shape[:-1]).to(gap.dtype))
            return self._flat(small_matvec(invert_lower(self._scale + filler), gap))
        return self._flat(gap / self._scale.where(~self._is_atom, 1.0))

    def log_volume(self, z: Tensor) -> Tensor:
        """log |dx / dz|. For a fixed number, it is what gives a z of 0 the log density 0."""
        scales = self._scale.diagonal(0, -2, -1) if self._is_matrix else self._scale
        logs = scales.abs().log().where(~self._is_atom, -HALF_LOG_TWO_PI)
        terms = [logs.expand(self.shape + self._event)]
        if self.onto is not identity_transform:
            terms.append(self.onto.log_abs_det_jacobian(free := self._free(z), self.onto(free)))
        return sum(x.reshape(*self.shape, -1).sum(-1) for x in terms)  # type: ignore[return-value]

    def prior(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """About the log density of z, and a precision for each coordinate that gives its slope.

        One that `is_heavy_tailed` is taken for Student's t, so that it can jump.
        """
        if self.is_heavy_tailed:
            return -2.5 * (z * z / 4).log1p().sum(-1), 5 / (4 + z * z)
        return -0.5 * (z * z).sum(-1), torch.ones_like(z)

    def _flat(self, x: Tensor) -> Tensor:
        return x.expand(self.shape + self._event).reshape(*self.shape, self.size)

    def _free(self, z: Tensor) -> Tensor:
        z = z.reshape(self.shape + self._event)
        return self._centre + (small_matvec(self._scale, z) if self._is_matrix else self._scale * z)


def is_location_scale(distribution: Distribution) -> bool:
    """Whether its chart is made from its parameters, rather than from some draws."""
    return isinstance(_unwrapped(distribution)[1], (dist.Normal, *GAUSSIANS, *HEAVY))


def _unwrapped(distribution: Distribution) -> tuple[Transform, Distribution]:
    """The image of a Gaussian as the map and the Gaussian. Any other law is its own image."""
    base = unwrap_independent(distribution)
    if isinstance(base, dist.TransformedDistribution) and all(t.bijective for t in base.transforms):
        inner = unwrap_independent(base.base_dist)
        if isinstance(inner, (dist.Normal, *GAUSSIANS)):
            return ComposeTransform(base.transforms), inner
    return identity_transform, base


def small_matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """`matrix @ vector`, for many small ones."""
    return (matrix * vector[..., None, :]).sum(-1)
