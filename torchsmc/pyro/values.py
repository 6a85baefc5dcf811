"""The values of a `ParticleHMM`, in which the time dimension comes after the batch."""

import copy
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from pyro.distributions import constraints
from torch import Tensor

from ..data.labels import labels_of
from ..data.series import Data
from ..data.signature import ModelSignature
from ..data.time_series import TimeSeries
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
    elif not isinstance(given, TimeSeries) and (signature.observed is None or not labels_of(given)):
        return as_tensor(given, "value")
    y = Data.read(given).in_site_order(signature).y
    assert y is not None
    return y.movedim(0, -1 - len(signature.observation_shape))


def is_at_times_of(value: TimeSeries, series: TimeSeries | None) -> bool:
    """Return whether a value has the times and units of `series`. None stands for plain steps."""
    if series is None:
        return value.times is None and value.units is None and value.inputs is None
    ours, theirs = value.timeline, series.timeline
    return np.array_equal(ours.stamps, theirs.stamps) and ours.units == theirs.units


def with_readings(series: TimeSeries, y: Tensor) -> TimeSeries:
    """Return the first rows of a series with other readings, whose batch may be larger."""
    other = copy.copy(series) if len(y) == len(series) else series[: len(y)]
    other.y, other.timeline = y, replace(other.timeline, observed=None)
    return other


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
