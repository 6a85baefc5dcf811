"""Conversion of estimates to pandas frames."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..tensors.checks import import_optional
from ..tensors.pytree import State

if TYPE_CHECKING:
    from pandas import DataFrame


def as_frame(estimates: Mapping[str, State | None], index: Iterable[object]) -> "DataFrame":
    """Return a pandas frame with a row for each step and a column for each scalar estimate.

    Every tensor in `estimates` has time as dimension 0.
    """
    pandas = import_optional("pandas", "pandas")
    columns = {}

    def add(name: str, values: State | None) -> None:
        if isinstance(values, Mapping):
            for key, inner in values.items():
                add(f"{name}.{key}", inner)
        elif values is not None:
            array = values.detach().cpu().numpy()
            for position in np.ndindex(array.shape[1:]):
                suffix = f"[{','.join(map(str, position))}]" if position else ""
                columns[name + suffix] = array[(slice(None), *position)]

    for name, values in estimates.items():
        add(name, values)
    return pandas.DataFrame(columns, index=index)
