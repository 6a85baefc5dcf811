"""Freezes the attributes of a `PyroModule`."""

from typing import TypeVar

import pyro
from pyro.nn import PyroModule
from torch import Tensor, nn

from ..tensors.pyro_compat import lazy_attributes, sampling_once

Module = TypeVar("Module", bound=nn.Module)


def freeze_module(module: Module) -> Module:
    """Return a shallow copy in which each `PyroSample` and `PyroParam` has been read exactly once.

    Reading one is a Pyro statement, and a filter reads its model at every step. An attribute that
    holds a result of `pyro.param` is read again from the store, since it may be out of date. A
    module with none of these is returned as it is.
    """
    if not any(
        isinstance(inner, PyroModule) or _param_store_attributes(inner)
        for inner in module.modules()
    ):
        return module
    copy = object.__new__(type(module))
    fields = vars(module)
    with sampling_once(module):
        for name in fields["_modules"]:
            getattr(module, name)
        lazy = lazy_attributes(module)
        lazy += [name for name in fields["_parameters"] if not name.endswith("_unconstrained")]
        lazy += _declared_on_class(type(module))
        values = {name: getattr(module, name) for name in lazy}
        values |= {name: pyro.param(key) for name, key in _param_store_attributes(module).items()}
        children = {
            name: freeze_module(child) if isinstance(child, nn.Module) else child
            for name, child in fields["_modules"].items()
        }
    vars(copy).update(fields, **values, _modules=children)
    return copy


def tensor_attributes(module: nn.Module) -> dict[str, Tensor]:
    """Return the tensors that a module keeps as plain attributes or as buffers."""
    held = vars(module) | vars(module)["_buffers"]
    return {name: value for name, value in held.items() if isinstance(value, Tensor)}


def _param_store_attributes(module: nn.Module) -> dict[str, str]:
    """Map each attribute that holds a result of `pyro.param` to its name in the parameter store."""
    store, names = pyro.get_param_store(), {}
    for name, value in tensor_attributes(module).items():
        source = getattr(value, "unconstrained", None)
        if source is not None and (key := store.param_name(source())) is not None:
            names[name] = key
    return names


def _declared_on_class(kind: type) -> list[str]:
    """Return the names of the methods decorated with `@PyroSample` or `@PyroParam`."""
    return [
        name
        for base in kind.__mro__
        for name, value in vars(base).items()
        if type(value).__name__ in ("PyroSample", "PyroParam")
    ]
