"""Estimates as pandas frames."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..tensors.checks import import_optional
from ..tensors.pytree import State

if TYPE_CHECKING:
    from pandas import DataFrame


def as_frame(estimates: Mapping[str, State], index: Iterable[object]) -> "DataFrame":
    """A pandas frame with one column for each number that `estimates` holds for a step."""
    pandas, columns = import_optional("pandas", "pandas"), {}

    def add(name: str, values: State) -> None:
        if isinstance(values, dict):
            for key, inner in values.items():
                add(f"{name}.{key}", inner)
        elif values is not None:
            array = values.detach().cpu().numpy()
            for place in np.ndindex(array.shape[1:]):
                suffix = f"[{','.join(map(str, place))}]" if place else ""
                columns[name + suffix] = array[(slice(None), *place)]

    for name, values in estimates.items():
        add(name, values)
    return pandas.DataFrame(columns, index=index)
