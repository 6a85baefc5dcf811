"""The values of a `ParticleHMM`, in which time comes after the batch."""

from collections.abc import Mapping

from pyro.distributions import constraints
from torch import Tensor

from ..data.labels import labels_of
from ..data.series import Data
from ..data.signature import Layout
from ..tensors.arrays import Array, Observations, as_tensor


class RealOrMissing(constraints.Constraint):
    """Finite numbers, and NaN."""

    def check(self, value: Tensor) -> Tensor:
        return ~value.isinf()


def as_value(given: Observations, layout: Layout) -> Tensor:
    """`(*batch, duration, *obs_event)`, with any named parts side by side in the model's order."""
    if isinstance(given, Mapping):
        given = {name: _time_first(name, part, layout) for name, part in given.items()}
    elif layout.observed is None or not labels_of(given):
        return as_tensor(given, "value")
    y = Data.read(given).ordered(layout).y
    assert y is not None
    return y.movedim(0, -1 - len(layout.observation_shape))


def _time_first(name: str, part: Array, layout: Layout) -> Array:
    """Labelled data have time first already. A name that no site has is refused later."""
    if labels_of(part) or layout.observed is None or name not in layout.observed:
        return part
    tensor = as_tensor(part, f"value[{name!r}]")
    batch_dims = tensor.dim() - 1 - len(layout.observed[name].shape)
    return tensor.movedim(batch_dims, 0) if batch_dims > 0 else tensor
