"""Finds the row at which a forecast of past data starts, and the labels from that row on."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..tensors.checks import check_count
from .timeline import Timeline


def row_of(start: Any, labels: Any, first: int, last: int) -> int:
    """Return `start` if it is an integer, and otherwise the first row whose label is not earlier.

    Raises:
        ValueError: Unless the row is from `first` to `last`.
    """
    if hasattr(start, "__index__"):
        row = check_count("start", start, least=-len(labels))
    else:
        if isinstance(labels, Timeline) and not labels.units:
            labels = labels.to_pandas()
        try:
            row = int(labels.searchsorted(start))
        except (AttributeError, TypeError, ValueError) as error:
            raise TypeError(
                f"start must be the number of a row, or a time of one dated series, got {start!r}"
            ) from error
    if not first <= row <= last:
        found = f"{start}" if hasattr(start, "__index__") else f"{start!r}, which is row {row}"
        raise ValueError(
            f"start must be a row from {first} to {last}, as y has {len(labels)} rows; got {found}"
        )
    return row


def labels_from(labels: Sequence[object], start: int, stop: int | None = None) -> Sequence[object]:
    """Return the labels of the rows from `start` up to `stop`."""
    if not isinstance(labels, Timeline):
        return labels[start:stop]
    stamps, lengths = labels.stamps[start:stop], labels.lengths
    lengths = None if lengths is None else (lengths - start).clip(0, len(stamps))
    return replace(labels, stamps=stamps, start=None, lengths=lengths)
