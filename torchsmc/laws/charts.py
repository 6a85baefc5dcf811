"""Coordinates in which a continuous distribution is a standard normal, exactly or roughly."""

from typing import Any

import torch
import torch.distributions as dist
from torch import Size, Tensor
from torch.distributions.transforms import ComposeTransform, identity_transform

from ..tensors.linalg import invert_lower
from ..tensors.tree import compact
from .draws import draw
from .supports import support_of

GAUSSIANS = (dist.MultivariateNormal, dist.LowRankMultivariateNormal)
HEAVY = (dist.StudentT, dist.Cauchy, dist.Laplace)
_PILOTS = 12


def bare(law: Any) -> Any:
    """A distribution without the `Independent` around it."""
    return bare(law.base_dist) if isinstance(law, dist.Independent) else law


def unconstraining(law: Any) -> Any:
    """The map from the reals onto a law's support. None if there is none, or it is a circle."""
    if not hasattr(law, "batch_shape") or isinstance(bare(law), dist.VonMises):
        return None
    if isinstance(bare(law), dist.MixtureSameFamily):
        parts = bare(law).component_distribution
        return None if has_own_edge(parts) else unconstraining(parts)
    try:
        return dist.biject_to(support_of(law))
    except NotImplementedError:
        return None


def has_own_edge(law: Any) -> bool:
    """Whether the support of a law has bounds that may differ between its particles."""
    support = support_of(law)
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    bounds = (getattr(support, name, None) for name in ("lower_bound", "upper_bound"))
    return any(isinstance(x, Tensor) and x.dim() > len(law.event_shape) for x in bounds)


class Chart:
    """x = onto(centre + scale z), for particles of some `shape`. It carries no gradient.

    Attributes:
        size: How many numbers z has.
        is_exact: Whether z is a standard normal.
        is_heavy: Whether it is not, though the law is on the whole line.
    """

    def __init__(self, law: Any, shape: Size) -> None:
        base, self.onto, self.shape, self.is_exact = bare(law), identity_transform, shape, True
        if isinstance(base, dist.TransformedDistribution) and all(
            t.bijective for t in base.transforms
        ):
            inner = bare(base.base_dist)
            if isinstance(inner, (dist.Normal, *GAUSSIANS)):
                self.onto, base = ComposeTransform(base.transforms), inner
        self._is_matrix = isinstance(base, GAUSSIANS)
        if self._is_matrix:
            centre, scale = base.loc, compact(base.scale_tril, 2)
        elif isinstance(base, (dist.Normal, *HEAVY)):
            self.is_exact = isinstance(base, dist.Normal)
            centre, scale = base.loc, base.scale if self.is_exact else 1.4 * base.scale
        else:  # Any choice leaves the weights right, so a few draws will do.
            self.onto, self.is_exact = unconstraining(law), False
            pilots = self.onto.inv(draw(law, (_PILOTS, *shape)))
            centre, scale = pilots.mean(0), 1.2 * pilots.std(0) + 1e-12
        self._centre, self._scale = (x.detach() if x.requires_grad else x for x in (centre, scale))
        self._event = Size(self.onto.inverse_shape(shape + law.event_shape)[len(shape) :])
        self.is_heavy = not self.is_exact and unconstraining(base) == identity_transform
        self.size = self._event.numel()

    def state(self, z: Tensor) -> Tensor:
        """The x of z, `(*shape, size)`."""
        return self.onto(self._free(z))

    def standard(self, x: Tensor) -> Tensor:
        """The z of x."""
        gap = self.onto.inv(x) - self._centre
        z = times(invert_lower(self._scale), gap) if self._is_matrix else gap / self._scale
        return z.reshape(*self.shape, self.size)

    def log_volume(self, z: Tensor) -> Tensor:
        """log |dx / dz|."""
        scales = self._scale.diagonal(0, -2, -1) if self._is_matrix else self._scale
        terms = [scales.abs().log().expand(self.shape + self._event)]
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

    def _free(self, z: Tensor) -> Tensor:
        z = z.reshape(self.shape + self._event)
        return self._centre + (times(self._scale, z) if self._is_matrix else self._scale * z)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """`matrix @ vector`, for many small ones."""
    return (matrix * vector[..., None, :]).sum(-1)
