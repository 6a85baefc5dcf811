"""Tells cheaply whether a function still does what it did when it was traced."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter

from .nests import flatten
from .numbers import Number
from .tracing import Trace

_NUMBERS = frozenset({int, float, bool})
_GRAD = Tensor.grad.__get__  # type: ignore[union-attr]
_FIXED = (str, range, torch.Size, torch.dtype, torch.device, torch.layout, torch.memory_format)


def fingerprint(found: Trace, inputs: list[Tensor]) -> list[Any]:
    """Equal for two traces on a CPU only if they did the same to the same numbers, inputs aside."""
    known: dict[int, Any] = {id(x): [place] for place, x in enumerate(inputs)}
    marks: list[Any] = []
    made = list(inputs)

    def mark(parts: Any) -> None:
        for x in parts:
            if id(x) in known:
                marks.append(known[id(x)])
            elif type(x) in _NUMBERS:
                marks.append(repr(x))
            elif type(x) is Number:
                marks.append(type(x.value))
            elif isinstance(x, Tensor):
                # A Parameter may have been made from a tensor of the trace, out of its sight.
                twins = [y for y in made if y.is_set_to(x)] if isinstance(x, Parameter) else ()
                held = x.shape, x.dtype, x.requires_grad, x.numpy(force=True).tobytes()
                marks.append(known[id(twins[0])] if twins else held)
            elif x is None or x is Ellipsis or isinstance(x, _FIXED):
                marks.append(x)
            elif isinstance(x, list | tuple | dict):
                marks.append((type(x), len(x)))
                mark(x.items() if isinstance(x, dict) else x)
            elif isinstance(x, slice):
                mark((":", x.start, x.stop, x.step))
            elif isinstance(x, np.ndarray | np.generic):
                marks.append((type(x), x.shape, x.dtype, x.tobytes()))
            else:
                marks.append(object())

    for function, args, kwargs, result in found.outline or ():
        if function == _GRAD:  # It does not follow from the tensor that it is read off.
            continue
        marks.append(function)
        mark((*args, kwargs) if kwargs else args)
        for x in [result] if type(result) is Tensor else flatten(result):
            known[id(x)] = [len(marks), x.dtype]
            made.append(x)
    mark([found.result])
    return [object()] if found.outline is None else marks
