"""Lists all that a function can read, so that it need not be called to see that nothing changed.

Only plain data and plain code are understood. Anything else might read a clock, a file or a store
of parameters, so it ends the attempt.
"""

import builtins
import dis
from abc import ABCMeta
from collections import OrderedDict
from functools import lru_cache, partial
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter

_MOST_MARKS, _MOST_NUMBERS = 5000, 2**16
_NUMBERS = frozenset({int, float, bool})
_FIXED = frozenset({type(None), type(...), str, range, torch.dtype, torch.device})
_SEQUENCES = frozenset({list, tuple, set, frozenset, torch.Size})
_PURE_PYTHON = (
    *("torchsmc.", "torch.distributions.", "torch.nn.", "torch.functional.", "torch._tensor."),
    *("torch.autograd.grad_mode.", "pyro.distributions."),
)
_PURE_C = {"math", "torch", "torch._C._nn", "torch._C._linalg", "torch._C._special"}
_PURE_BUILTINS = {
    *(abs, all, any, bool, dict, divmod, enumerate, float, int, isinstance, len, list, map, max),
    *(min, object, pow, range, reversed, round, slice, sorted, str, sum, super, tuple, zip),
    *(AssertionError, NotImplementedError, ValueError, torch.Size, Tensor),
}
_UNLISTED = {"__dict__", "__globals__", "__getattribute__", "from_file", "grad", "base", "_base"}
_BOOKKEEPING = {"__dict__", "__weakref__", "__annotations__", "_abc_impl"}
_HOLDERS = {
    MethodType: ("__func__", "__self__"),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    property: ("fget",),
    partial: ("func", "args", "keywords"),
    slice: ("start", "stop", "step"),
}


class _Opaque(Exception):
    pass


def reach(*roots: Any) -> list[Any] | None:
    """Equal at two times only if all within reach of `roots` is the same. None if that is unknown.

    It keeps none of the user's objects alive.
    """
    walk = _Walk()
    try:
        walk.each(roots)
        walk.modules()
    except Exception:
        return None
    return walk.marks


class _Walk:
    def __init__(self) -> None:
        self.marks: list[Any] = []
        self._seen: dict[int, tuple[int, Any]] = {}
        self._attributes: set[str] = set()
        self._modules: list[tuple[ModuleType, set[str]]] = []

    def each(self, parts: Any) -> None:
        self.marks.append(len(parts))
        if len(self.marks) + len(parts) > _MOST_MARKS:
            raise _Opaque
        for x in parts:
            if type(x) in _NUMBERS:
                self.marks.append(repr(x))
            elif type(x) in _FIXED:
                self.marks.append((x,))
            elif id(x) in self._seen:
                self.marks.append([self._seen[id(x)][0]])
            else:
                self._seen[id(x)] = len(self._seen), x
                self._one(x)

    def modules(self) -> None:
        """Of each module, whatever has the name of an attribute in any code that was met."""
        before = None
        while before != (before := len(self.marks)):
            for module, done in list(self._modules):
                if names := sorted((self._attributes - done) & vars(module).keys()):
                    done.update(names)
                    self._named({name: vars(module)[name] for name in names})

    def _named(self, parts: Any) -> None:
        self.each(parts.keys())
        self.each(parts.values())

    def _one(self, x: Any) -> None:
        kind = type(x)
        self.marks.append(kind.__name__)
        if kind in _SEQUENCES:
            self.each(x)
        elif kind in (dict, OrderedDict):
            self._named(x)
        elif kind in (Tensor, Parameter, np.ndarray) or isinstance(x, np.number):
            self._numbers(x)
        elif kind is FunctionType:
            self._function(x)
        elif kind is ModuleType:
            if "__getattr__" in vars(x) and x.__name__ not in ("torch", "numpy", "torchsmc"):
                raise _Opaque
            self._modules.append((x, set()))
        elif kind is BuiltinFunctionType and (x in _PURE_BUILTINS or x.__module__ in _PURE_C):
            self.marks.append(x)
        elif kind is np.ufunc and vars(np).get(name := x.__name__) is x:
            self.marks.append(name)
        elif kind in _HOLDERS:
            self.each([getattr(x, name) for name in _HOLDERS[kind]])
        elif isinstance(x, type):
            self._class(x)
        elif not _PURE_BUILTINS.isdisjoint(kind.__mro__[:-1]) or hasattr(kind, "__slots__"):
            raise _Opaque  # It holds more than its `__dict__`.
        else:
            self.each([kind])
            self._named(vars(x))

    def _numbers(self, x: Any) -> None:
        array = x.detach().numpy() if isinstance(x, Tensor) else x
        if array.size > _MOST_NUMBERS or array.dtype.hasobject or getattr(x, "__dict__", None):
            raise _Opaque
        self.marks += [array.shape, array.dtype.str, getattr(x, "requires_grad", 0)]
        self.marks.append(array.tobytes())

    def _function(self, x: Any) -> None:
        self.marks.append(x.__code__)
        cells = [cell.cell_contents for cell in x.__closure__ or ()]
        self.each([*cells, x.__defaults__, x.__kwdefaults__, vars(x)])
        if not f"{x.__globals__.get('__name__')}.".startswith(_PURE_PYTHON):
            names, attributes = _names(x.__code__)
            self._attributes |= attributes
            scopes = (x.__globals__ if name in x.__globals__ else vars(builtins) for name in names)
            self.each([scope[name] for scope, name in zip(scopes, names, strict=True)])

    def _class(self, x: type) -> None:
        if x in _PURE_BUILTINS:
            self.marks.append(x)
            return
        if f"{x.__module__}.".startswith(_PURE_PYTHON):
            self.marks += [x, *vars(x).values()]
        elif type(x) not in (type, ABCMeta):
            raise _Opaque
        else:
            self._named({name: v for name, v in vars(x).items() if name not in _BOOKKEEPING})
        self.each(x.__bases__)


@lru_cache(1024)
def _names(code: CodeType) -> tuple[list[str], set[str]]:
    """The globals and the attributes that some code reads, with that of the functions inside it."""
    uses = [(x.opname, x.argval) for x in dis.get_instructions(code)]
    names = {name for use, name in uses if "GLOBAL" in use or use == "LOAD_NAME"}
    attributes = {name for use, name in uses if "ATTR" in use or "METHOD" in use}
    if attributes & _UNLISTED or any(use in ("IMPORT_NAME", "MATCH_CLASS") for use, _ in uses):
        raise _Opaque
    for inside in (_names(x) for x in code.co_consts if isinstance(x, CodeType)):
        names, attributes = names | {*inside[0]}, attributes | inside[1]
    return sorted(names), attributes
