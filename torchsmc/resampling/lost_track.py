"""Detects an observation that lies far beyond every candidate of I-SIR.

A classical filter shows this by a low ESS. The weights of I-SIR are always equal, so they cannot.
"""

from torch import Tensor

LOST_TRACK_MARGIN = 25.0
"""A Gaussian log-likelihood falls by this much at seven standard deviations."""

REMOTE_LOG_LIKELIHOOD = -100.0
"""A log-likelihood this low means fourteen standard deviations, unless y has very many values."""


def lost_track_evidence(log_sums: Tensor, log_first: Tensor) -> Tensor:
    """Return, for each batch element, a number that is positive if the track is lost.

    There are two signs. The best row exceeds the typical row by a wide margin. And that margin is a
    good part of the typical row's gain over a single candidate. A sharp likelihood that peaks among
    the candidates gives the first sign but not the second, since a typical row then comes close to
    the peak. Under a broad likelihood the rows differ less. So if the typical row is below
    `REMOTE_LOG_LIKELIHOOD`, the first sign is relaxed and the second is made stricter.

    Args:
        log_sums: The log of each row's sum S, `(M, *batch)`.
        log_first: The log weight of each row's first candidate, `(M, *batch)`.
    """
    typical = log_sums.mean(0)
    margin = log_sums.amax(0) - typical
    gain = typical - log_first.mean(0)
    relaxed = (gain / 2).clamp(LOST_TRACK_MARGIN / 5, LOST_TRACK_MARGIN)
    required = relaxed.where(typical < REMOTE_LOG_LIKELIHOOD, LOST_TRACK_MARGIN)
    return (margin - required.maximum(gain / 4)).nan_to_num(0.0, 0.0, 0.0)


def rows_are_close(log_sums: Tensor) -> bool:
    """Whether all row sums are nonzero and too close to show a lost track. It reads the device."""
    low, high = log_sums.detach().aminmax()
    return high.item() - low.item() < LOST_TRACK_MARGIN / 5
