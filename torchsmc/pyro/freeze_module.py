"""Fixes the attributes of a `PyroModule`. Its private names are used here and nowhere else."""

from contextlib import nullcontext
from typing import TypeVar

import pyro
from pyro.nn import PyroModule
from torch import Tensor, nn

Module = TypeVar("Module", bound=nn.Module)


def frozen(module: Module) -> Module:
    """A shallow copy in which each `PyroSample` and `PyroParam` has been read exactly once.

    Reading one is a Pyro statement, and a filter reads its model at every step. A value of
    `pyro.param` that a module keeps as an attribute is read again, since it may be an old one.
    """
    if not any(isinstance(inner, PyroModule) or _kept_params(inner) for inner in module.modules()):
        return module
    copy = object.__new__(type(module))
    fields = vars(module)
    with fields.get("_pyro_context") or nullcontext():  # Within it a name is sampled only once.
        for name in fields["_modules"]:
            getattr(module, name)
        lazy = [*fields.get("_pyro_samples", ()), *fields.get("_pyro_params", ())]
        lazy += [name for name in fields["_parameters"] if not name.endswith("_unconstrained")]
        lazy += _declared_on_class(type(module))
        values = {name: getattr(module, name) for name in lazy}
        values |= {name: pyro.param(key) for name, key in _kept_params(module).items()}
        children = {
            name: frozen(child) if isinstance(child, nn.Module) else child
            for name, child in fields["_modules"].items()
        }
    vars(copy).update(fields, **values, _modules=children)
    return copy


def held_tensors(module: nn.Module) -> dict[str, Tensor]:
    """The tensors that a module keeps as plain attributes or as buffers."""
    held = vars(module) | vars(module)["_buffers"]
    return {name: value for name, value in held.items() if isinstance(value, Tensor)}


def _kept_params(module: nn.Module) -> dict[str, str]:
    """The attributes that hold what `pyro.param` returned, each with its name in the store."""
    store, names = pyro.get_param_store(), {}
    for name, value in held_tensors(module).items():
        source = getattr(value, "unconstrained", None)
        if source is not None and (key := store.param_name(source())) is not None:
            names[name] = key
    return names


def _declared_on_class(kind: type) -> list[str]:
    """The attributes written as methods under `@PyroSample` or `@PyroParam`."""
    return [
        name
        for base in kind.__mro__
        for name, value in vars(base).items()
        if type(value).__name__ in ("PyroSample", "PyroParam")
    ]
