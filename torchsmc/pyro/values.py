"""The values of a `ParticleHMM`, in which the time dimension comes after the batch."""

from collections.abc import Mapping

from pyro.distributions import constraints
from torch import Tensor

from ..data.labels import labels_of
from ..data.series import Data
from ..data.signature import ModelSignature
from ..tensors.arrays import Array, Observations, as_tensor


class RealOrMissing(constraints.Constraint):
    """The constraint that allows finite numbers and NaN."""

    def check(self, value: Tensor) -> Tensor:
        return ~value.isinf()


def as_value(given: Observations, signature: ModelSignature) -> Tensor:
    """Convert observations to a tensor of shape `(*batch, duration, *obs_event)`.

    Named parts are concatenated in the model's order.
    """
    if isinstance(given, Mapping):
        given = {name: _time_first(name, part, signature) for name, part in given.items()}
    elif signature.observed is None or not labels_of(given):
        return as_tensor(given, "value")
    y = Data.read(given).in_site_order(signature).y
    assert y is not None
    return y.movedim(0, -1 - len(signature.observation_shape))


def _time_first(name: str, part: Array, signature: ModelSignature) -> Array:
    """Move the time dimension of one named part to the front.

    Labelled data have time first already. A name that no site has is left for a later check to
    reject.
    """
    if labels_of(part) or signature.observed is None or name not in signature.observed:
        return part
    tensor = as_tensor(part, f"value[{name!r}]")
    batch_dims = tensor.dim() - 1 - len(signature.observed[name].shape)
    return tensor.movedim(batch_dims, 0) if batch_dims > 0 else tensor
