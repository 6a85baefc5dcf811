"""Coordinates in which a continuous distribution is a standard normal, exactly or roughly."""

import torch
import torch.distributions as dist
from torch import Size, Tensor
from torch.distributions import Distribution, Transform
from torch.distributions.transforms import ComposeTransform, identity_transform

from ..tensors.linalg import HALF_LOG_TWO_PI, invert_lower
from ..tensors.pytree import compact
from .families import bare
from .point_masses import atoms_of, is_delta
from .sampling import draw
from .supports import support_of

GAUSSIANS = (dist.MultivariateNormal, dist.LowRankMultivariateNormal)
HEAVY = (dist.StudentT, dist.Cauchy, dist.Laplace)
_PILOTS = 12


class Anywhere(ComposeTransform):
    """The identity, as the map of a `Delta`. Like a plain value, that tells nothing of a range."""


def unconstraining(law: Distribution) -> Transform | None:
    """The map from the reals onto a law's support. None if there is none, or it is a circle."""
    if not hasattr(law, "batch_shape") or isinstance(bare(law), dist.VonMises):
        return None
    if is_delta(inner := bare(law)):
        return Anywhere([])
    if isinstance(inner, dist.MixtureSameFamily):
        parts = inner.component_distribution
        return None if has_own_edge(parts) else unconstraining(parts)
    try:
        return dist.biject_to(support_of(law))
    except NotImplementedError:
        return None


def has_own_edge(law: Distribution) -> bool:
    """Whether the support of a law has bounds that may differ between its particles."""
    support = support_of(law)
    while isinstance(support, dist.constraints.independent):
        support = support.base_constraint
    bounds = (getattr(support, name, None) for name in ("lower_bound", "upper_bound"))
    return any(isinstance(x, Tensor) and x.dim() > len(law.event_shape) for x in bounds)


class Chart:
    """x = onto(centre + scale z), for particles of some `shape`.

    It carries no gradient, unless it is `attached` to the parameters of the law.

    Attributes:
        size: How many numbers z has.
        is_exact: Whether z is a standard normal.
        is_heavy: Whether it is not, though the law is on the whole line.
        is_fixed: Which numbers of z have no effect, since a normal law has no spread there.
        is_lost: For a law that is not normal, the particles that it gives no spread to chart.
    """

    def __init__(self, law: Distribution, shape: Size, attached: bool = False) -> None:
        self.onto, base = _unwrapped(law)
        self.shape = shape
        self.is_exact = True
        self._is_matrix = isinstance(base, GAUSSIANS)
        if isinstance(base, GAUSSIANS):
            centre, scale = base.loc, compact(base.scale_tril, 2)
        elif isinstance(base, (dist.Normal, *HEAVY)):
            self.is_exact = isinstance(base, dist.Normal)
            centre, scale = base.loc, base.scale if self.is_exact else 1.4 * base.scale
        else:  # Every choice leaves the weights right, so a few draws will do.
            self.onto = unconstraining(law) or identity_transform
            self.is_exact = False
            pilots = self.onto.inv(draw(law, (_PILOTS, *shape)))
            centre, scale = pilots.mean(0), 1.2 * pilots.std(0) + 1e-12
            scale = scale.where(pilots.amax(0) > pilots.amin(0), 0.0)
        self._centre = centre.detach() if centre.requires_grad and not attached else centre
        self._scale = scale.detach() if scale.requires_grad and not attached else scale
        self._event = Size(self.onto.inverse_shape(shape + law.event_shape)[len(shape) :])
        self.is_heavy = not self.is_exact and unconstraining(base) == identity_transform
        self.size = self._event.numel()
        atoms = atoms_of(base) if self.is_exact else None
        self._is_atom = torch.zeros((), dtype=torch.bool) if atoms is None else atoms[0]
        self.is_fixed = self._flat(self._is_atom)
        self.is_lost = None if self.is_exact else ~self._flat(self._scale > 0).all(-1)

    def state(self, z: Tensor) -> Tensor:
        """The x of z, `(*shape, size)`."""
        return self.onto(self._free(z))

    def standard(self, x: Tensor) -> Tensor:
        """The z of x."""
        gap = self.onto.inv(x) - self._centre
        if self._is_matrix:
            filler = torch.diag_embed(self._is_atom.expand(self._scale.shape[:-1]).to(gap.dtype))
            return self._flat(times(invert_lower(self._scale + filler), gap))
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

        One that `is_heavy` is taken for Student's t, so that it can jump.
        """
        if self.is_heavy:
            return -2.5 * (z * z / 4).log1p().sum(-1), 5 / (4 + z * z)
        return -0.5 * (z * z).sum(-1), torch.ones_like(z)

    def _flat(self, x: Tensor) -> Tensor:
        return x.expand(self.shape + self._event).reshape(*self.shape, self.size)

    def _free(self, z: Tensor) -> Tensor:
        z = z.reshape(self.shape + self._event)
        return self._centre + (times(self._scale, z) if self._is_matrix else self._scale * z)


def has_location(law: Distribution) -> bool:
    """Whether its chart is made from its parameters, rather than from some draws."""
    return isinstance(_unwrapped(law)[1], (dist.Normal, *GAUSSIANS, *HEAVY))


def _unwrapped(law: Distribution) -> tuple[Transform, Distribution]:
    """The image of a Gaussian as the map and the Gaussian. Any other law is its own image."""
    base = bare(law)
    if isinstance(base, dist.TransformedDistribution) and all(t.bijective for t in base.transforms):
        inner = bare(base.base_dist)
        if isinstance(inner, (dist.Normal, *GAUSSIANS)):
            return ComposeTransform(base.transforms), inner
    return identity_transform, base


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """`matrix @ vector`, for many small ones."""
    return (matrix * vector[..., None, :]).sum(-1)
