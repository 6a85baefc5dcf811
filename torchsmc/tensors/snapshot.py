"""Notices that tensors have been changed in place."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from .torch_compat import version_counters

_MAX_COMPARED_BYTES = 2**14


class Snapshot:
    """Remembers enough of some tensors to tell, cheaply, whether one has changed since.

    The bytes of a small tensor on the CPU are compared. Any other is judged by its version counter,
    which misses a write through `.data` or NumPy.
    """

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        self._tensors = list({id(x): x for x in tensors if x.layout == torch.strided}.values())
        self._small = [_as_array(x) for x in self._tensors if _is_compared(x)]
        self._large = [x for x in self._tensors if not _is_compared(x)]
        self._taken = self._take()

    def has_changed(self) -> bool:
        """Return whether a tensor has other values, other memory or another `requires_grad`."""
        return self._take() != self._taken

    def _take(self) -> list[object]:
        return [
            *map(Tensor.data_ptr, self._tensors),
            *[x.requires_grad for x in self._tensors],
            *map(np.ndarray.tobytes, self._small),
            *map(version_counters, self._large),
        ]


def _is_compared(x: Tensor) -> bool:
    return x.is_cpu and x.nbytes <= _MAX_COMPARED_BYTES


def _as_array(x: Tensor) -> np.ndarray:
    """Return an array that shares the tensor's memory. NumPy has no bfloat16."""
    return (x.detach().view(torch.int16) if x.dtype == torch.bfloat16 else x).numpy(force=True)
