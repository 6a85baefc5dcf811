"""What a result keeps so that `resume=` can go on from it. It holds no model, so it pickles."""

from dataclasses import dataclass

from torch import Tensor

from ..results.state import FilterState
from ..tensors.streams import Stream
from .fingerprint import Fingerprint


@dataclass(frozen=True, eq=False, kw_only=True)
class CloudBookmark:
    """Where SMC^2 stands after an observation.

    Attributes:
        fingerprint: Of the data up to there.
        points: The parameter particles, `(M, d)`.
        log_weights: Theirs, `(M,)`.
        log_likelihoods: The estimates of their filters, `(M,)`.
        share: The points whose filters this rank held.
        filters: The state of those, with them as its first batch dimension.
        stream: That rank's random numbers.
        collapsed: The first step at which the weight fell on a few points, if it has.
    """

    sampler = "smc2"

    fingerprint: Fingerprint
    points: Tensor
    log_weights: Tensor
    log_likelihoods: Tensor
    share: slice
    filters: FilterState
    stream: Stream
    collapsed: int | None
