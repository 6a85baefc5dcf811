"""Where a prepared filter gets its parameters: from the caller, or by name from its model."""

from collections.abc import Callable, Mapping
from operator import is_
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from ..compiler.torch_compat import storage_of
from ..core.backend import Parameters
from ..core.config import FilterLike, copy_with
from ..errors import ModelError
from ..tensors.arrays import Array
from ..tensors.snapshot import Snapshot
from ..tensors.torch_compat import (
    registered_tensors,
    shallow_copy_module,
    tensor_tables,
)
from .fixed_attributes import FixedAttributes, storages_of
from .prepared import stale_error

Given = Mapping[str, Array] | None
"""The `params` of a call."""


class ParameterSource(Protocol):
    """Gives the parameters of each call, and the filter for them.

    Attributes:
        example: The parameters when the filter was prepared.
    """

    example: Parameters

    def read(self, given: Given) -> Parameters:
        """Return the parameters for a call, or raise if the filter has changed in another way."""

    def build(self, parameters: Parameters) -> FilterLike:
        """Return the filter with these parameters."""

    def may_change(self, x: Tensor) -> bool:
        """Return whether a tensor is meant to change between calls, as one that is trained is."""

    def accept_changes(self) -> None:
        """Accept what the model has done to itself in a call, such as filling a cache."""


class BuildArguments:
    """The `ParameterSource` of `torchsmc.prepare`: the arguments of a function."""

    def __init__(self, build: Callable[[Parameters], FilterLike], params: Given) -> None:
        if not callable(build):
            raise TypeError(f"build must be a function from parameters to a filter, got {build!r}")
        self._build = build
        self.example = {name: _as_parameter(x) for name, x in _require_mapping(params).items()}

    def read(self, given: Given) -> Parameters:
        """See `ParameterSource`. A parameter may have more leading dimensions than its example."""
        if given is None:
            return self.example
        if _require_mapping(given).keys() != self.example.keys():
            raise ValueError(
                f"params has the names {sorted(given)}, but this filter was prepared with "
                f"{sorted(self.example)}"
            )
        parameters = {}
        for name, example in self.example.items():
            x = parameters[name] = _as_parameter(given[name], example)
            own_shape = x.shape[max(0, x.dim() - example.dim()) :]
            if own_shape != example.shape or x.dtype != example.dtype or x.device != example.device:
                raise ValueError(_misfit(f"params[{name!r}]", x, example))
        return parameters

    def build(self, parameters: Parameters) -> FilterLike:
        """See `ParameterSource`."""
        pf = self._build(dict(parameters))
        if isinstance(pf, type) or not hasattr(pf, "recipe"):
            raise TypeError(
                f"build must return a filter, such as BootstrapFilter(model, 500), not {pf!r}"
            )
        return pf

    def may_change(self, x: Tensor) -> bool:
        """See `ParameterSource`."""
        return x.requires_grad

    def accept_changes(self) -> None:
        """See `ParameterSource`. Each call has a model of its own."""


class ModelTensors:
    """The `ParameterSource` of `pf.prepare`: the parameters and buffers of the filter's model.

    A tensor that needs no gradient is a constant of the programs until it is first seen to change.
    That keeps a large table from being copied at every call.
    """

    def __init__(self, pf: FilterLike) -> None:
        self._pf = pf
        self._attributes = FixedAttributes(pf)
        self._tables = tensor_tables(pf.model) if isinstance(pf.model, Module) else []
        self._slots: dict[str, tuple[dict[str, Any], str]] = {}
        self.example: Parameters = {}
        self._devices: dict[str, torch.device] = {}
        self._add_new_tensors()
        self._hold_constant({k: x for k, x in self._tensors().items() if not x.requires_grad})

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._pf,)

    def read(self, given: Given) -> Parameters:
        """See `ParameterSource`."""
        if given is not None:
            raise TypeError(
                "a filter from pf.prepare reads its model's own parameters, and takes no params. "
                "Pass other data as y=, or use torchsmc.prepare(build, params, y)."
            )
        if (path := self._attributes.changed_path()) is not None:
            raise stale_error(path)
        self._add_new_tensors()
        tensors = self._tensors()
        if not self._are_constant(tensors):
            constants = self._constants.items()
            self._hold_constant({k: x for k, x in constants if self._is_constant(k, tensors[k])})
        parameters = {name: x for name, x in tensors.items() if name not in self._constants}
        for name, x in parameters.items():
            example, device = self.example[name], self._devices[name]
            if x.shape != example.shape or x.dtype != example.dtype or x.device != device:
                raise ModelError(_misfit(f"model.{name}", x, example, device))
        return parameters

    def build(self, parameters: Parameters) -> FilterLike:
        """See `ParameterSource`. The user's model is never written to."""
        tensors = self._tensors()
        if all(x is tensors[name] for name, x in parameters.items()):
            return self._pf
        model = shallow_copy_module(self._pf.model)
        for name, (table, key) in registered_tensors(model).items():
            table[key] = parameters.get(name, table[key])
        return copy_with(self._pf, model=model)

    def may_change(self, x: Tensor) -> bool:
        """See `ParameterSource`."""
        constant = {*map(storage_of, self._constants.values())}
        return x.requires_grad or storage_of(x) in storages_of(self._attributes.modules) - constant

    def accept_changes(self) -> None:
        """See `ParameterSource`."""
        if self._attributes.changed_path() is not None:
            self._attributes = FixedAttributes(self._pf)

    def _add_new_tensors(self) -> None:
        """Start to follow any tensor that has been registered, or has taken the place of a None."""
        count = sum(x is not None for table in self._tables for x in table.values())
        if count == len(self._slots):
            return
        for name, (table, key) in registered_tensors(self._pf.model).items():
            if name not in self._slots:
                self.example[name] = torch.empty_like(table[key], device="meta")
                self._devices[name] = table[key].device
                self._slots[name] = table, key

    def _tensors(self) -> Parameters:
        tensors = {name: table.get(key) for name, (table, key) in self._slots.items()}
        for name, x in tensors.items():
            if x is None:
                raise ModelError(f"model.{name} has been removed since this filter was prepared")
        return tensors  # type: ignore[return-value]

    def _hold_constant(self, constants: Parameters) -> None:
        self._constants = constants
        self._snapshot = Snapshot(constants.values())
        self._snapshots = {name: Snapshot([x]) for name, x in constants.items()}

    def _are_constant(self, tensors: Parameters) -> bool:
        now = [tensors[name] for name in self._constants]
        is_same = all(map(is_, now, self._constants.values()))
        return is_same and not (any(x.requires_grad for x in now) or self._snapshot.has_changed())

    def _is_constant(self, name: str, x: Tensor) -> bool:
        is_written = self._snapshots[name].has_changed()
        return x is self._constants[name] and not (x.requires_grad or is_written)


def _require_mapping(params: Given) -> Mapping[str, Array]:
    if not isinstance(params, Mapping):
        raise TypeError(
            f"params must be a dict of tensors, got {type(params).__name__}. Pass other data as y=."
        )
    return params


def _as_parameter(x: Array, example: Tensor | None = None) -> Tensor:
    """Return a tensor as it is. Other numbers take the precision and the device of `example`."""
    if isinstance(x, Tensor):
        return x
    if example is not None:
        dtype = example.dtype if example.is_floating_point() else None  # A fraction is not cut off.
        return torch.as_tensor(x, dtype=dtype, device=example.device)
    is_typed = isinstance(x, np.ndarray)
    return torch.as_tensor(x, dtype=None if is_typed else torch.get_default_dtype())


def _misfit(name: str, x: Tensor, example: Tensor, device: torch.device | None = None) -> str:
    """Return a message that says how a parameter differs from its example."""
    pairs = {
        "dtype": (x.dtype, example.dtype),
        "device": (x.device, device or example.device),
        "shape": (tuple(x.shape), tuple(example.shape)),
    }
    what, (found, wanted) = next(item for item in pairs.items() if item[1][0] != item[1][1])
    return f"{name} has the {what} {found}, but this filter was prepared with {wanted}"
