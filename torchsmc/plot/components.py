"""Selects the one number of a state that a plot shows, and unwraps it if it is an angle."""

from typing import cast

import numpy as np
from torch import Tensor

from ..tensors.arrays import as_tensor
from ..tensors.circular import map_with_periods
from ..tensors.pytree import State

Component = str | int | tuple[str | int, ...]


def pick(values: State, component: Component, lead: int, hint: str = "") -> np.ndarray:
    """Select the scalar `component` of `values`, and keep the first `lead` dimensions."""
    array, indices = array_and_indices(values, component)
    picked = array[(slice(None),) * lead + indices]
    if picked.size != np.prod(picked.shape[:lead]):
        shape = array.shape[lead:]
        raise ValueError(f"pick one number from the shape {shape} with component={hint}")
    return picked.reshape(picked.shape[:lead])


def array_and_indices(values: State, component: Component) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return the array under the keys of `component`, and the indices that follow those keys."""
    parts = parts_of(component)
    while isinstance(values, dict):
        if len(values) == 1 and not (parts and isinstance(parts[0], str)):
            parts = (*values, *parts)
        if not parts or parts[0] not in values:
            raise ValueError(f"the state is a dict: start component= with one of {list(values)}")
        values, parts = values[parts[0]], parts[1:]
    return as_tensor(values, "values").detach().cpu().numpy(), cast(tuple[int, ...], parts)


def unselected_dims(values: State, component: Component, lead: int) -> tuple[int, ...]:
    """Return the sizes, after the first `lead`, of the dimensions that `component` leaves open."""
    array, indices = array_and_indices(values, component)
    return array.shape[lead : array.ndim - len(indices)]


def with_batch_index(component: Component, index: int) -> Component:
    """Return `component` with one more index, in front of those that it has."""
    parts = parts_of(component)
    keys = [part for part in parts if isinstance(part, str)]
    return (*keys, index, *parts[len(keys) :])


def name_of(component: Component, default: str) -> str:
    """Return the label of an axis that shows this component: `position[0]`."""
    keys = [part for part in parts_of(component) if isinstance(part, str)]
    indices = list(parts_of(component)[len(keys) :])
    return (".".join(keys) or default) + str(indices or "")


def parts_of(component: Component) -> tuple[str | int, ...]:
    return component if isinstance(component, tuple) else (component,)


def period_of(periods: State | None, values: State, component: Component, lead: int) -> float:
    """Return the period of the selected component of `values`, or 0 if it has none."""
    if periods is None:
        return 0.0

    def broadcast(x: Tensor, period: Tensor | None) -> np.ndarray:
        return np.broadcast_to(
            0.0 if period is None else period.cpu().numpy(), x.shape[lead:]
        ).copy()

    return float(pick(map_with_periods(broadcast, values, periods), component, 0))


def unwrap(line: np.ndarray, period: float) -> np.ndarray:
    """Unwrap a periodic line, so that it has no jumps."""
    return np.unwrap(line, period=period) if period else line


def nearest_turn(values: np.ndarray, centres: np.ndarray, period: float) -> np.ndarray:
    """Shift `values` by whole periods, to lie nearest to `centres`."""
    return values - period * np.round((values - centres) / period) if period else values
