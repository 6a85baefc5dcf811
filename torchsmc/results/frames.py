"""Conversion of estimates to pandas frames."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..data.timeline import Timeline
from ..tensors.checks import import_optional
from ..tensors.pytree import State

if TYPE_CHECKING:
    from pandas import DataFrame


def as_frame(
    estimates: Mapping[str, State | None], index: Iterable[object], batch_dims: int = 1
) -> "DataFrame":
    """Return a pandas frame with a row for each step and a column for each scalar estimate.

    Every tensor in `estimates` has time as dimension 0. If `index` is the timeline of a panel, the
    frame is long: it has a row for each unit and time. The units are then the last of the
    `batch_dims` dimensions that follow time.
    """
    pandas = import_optional("pandas", "pandas")
    is_present = index.is_present if isinstance(index, Timeline) and index.units else None
    columns = {}

    def add(name: str, values: State | None) -> None:
        if isinstance(values, Mapping):
            for key, inner in values.items():
                add(f"{name}.{key}", inner)
        elif values is not None:
            array = values.detach().cpu().numpy()
            if is_present is not None:
                array = np.moveaxis(array, batch_dims, 0)[is_present.T]
            for position in np.ndindex(array.shape[1:]):
                suffix = f"[{','.join(map(str, position))}]" if position else ""
                columns[name + suffix] = array[(slice(None), *position)]

    for name, values in estimates.items():
        add(name, values)
    return pandas.DataFrame(columns, index.to_pandas() if isinstance(index, Timeline) else index)
