"""Fixes the attributes of a `PyroModule`. Its private names are used here and nowhere else."""

from contextlib import nullcontext
from typing import Any

from pyro.nn import PyroModule
from torch import nn


def frozen(module: Any) -> Any:
    """A shallow copy in which each `PyroSample` and `PyroParam` has been read exactly once.

    Reading one is a Pyro statement, and a filter reads its model at every step.
    """
    if not any(isinstance(inner, PyroModule) for inner in module.modules()):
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
        children = {
            name: frozen(child) if isinstance(child, nn.Module) else child
            for name, child in fields["_modules"].items()
        }
    vars(copy).update(fields, **values, _modules=children)
    return copy


def _declared_on_class(kind: type) -> list[str]:
    """The attributes written as methods under `@PyroSample` or `@PyroParam`."""
    return [
        name
        for base in kind.__mro__
        for name, value in vars(base).items()
        if type(value).__name__ in ("PyroSample", "PyroParam")
    ]
