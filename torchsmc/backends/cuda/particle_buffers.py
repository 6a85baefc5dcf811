"""The ring buffers in which the CUDA kernel keeps particles. They are PyTorch's own memory."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...compiler.ir import step_layout
from ...compiler.ir.smc_step import KernelConfig
from ...data.signature import ModelSignature, TensorSpec
from ...tensors.pytree import State, tree_map

WARP = 32
"""The threads that run in lockstep. Columns and blocks are padded to a multiple of it."""


class DeviceBuffer:
    """The `Generations` of the CUDA kernel.

    Attributes:
        stride: The bytes in a float32 column.
        rings: The bytes, `(batch_size, depth, bytes of a generation)`.
    """

    def __init__(
        self, signature: ModelSignature, kernel_config: KernelConfig, size: int, depth: int
    ) -> None:
        self.signature = signature
        self.kernel_config = kernel_config
        self.size = size
        self.depth = depth
        self.batch_size = signature.batch.numel()
        self.stride = 4 * WARP * math.ceil(size / WARP)
        last_column, last_is_f64 = kernel_config.columns[-1]
        shape = (self.batch_size, depth, (last_column + 1 + last_is_f64) * self.stride)
        with torch.inference_mode(False):  # A prepared filter writes to it in any mode.
            self.rings = torch.zeros(shape, dtype=torch.uint8, device=signature.device)
            self._ancestors = self._columns(step_layout.ANCESTORS, 1, torch.int32)
            self._log_weights = self._columns(
                step_layout.LOG_WEIGHTS, 1, _float(kernel_config.is_f64)
            )
            self._state = self._state_columns()

    def put(self, slot: int, particles: State | None, log_weights: Tensor | None) -> None:
        """See `Generations`."""

        def copy_in(view: Tensor, x: Tensor) -> None:
            view[slot].copy_(x.detach().reshape(view.shape[1:]))

        if log_weights is None:
            self._log_weights[slot].fill_(-math.log(self.size))
        else:
            copy_in(self._log_weights, log_weights)
        if particles is not None:
            tree_map(copy_in, self._state, particles)

    def read_slots(self, slots: Sequence[int]) -> tuple[State, Tensor, Tensor]:
        """See `Generations`."""
        unwrapped = min(len(slots), self.depth - slots[0])

        def copy_out(spec: TensorSpec, view: Tensor) -> Tensor:
            out = view.new_empty((len(slots), *view.shape[1:]), dtype=spec.dtype)
            out[:unwrapped].copy_(view[slots[0] : slots[0] + unwrapped])
            if unwrapped < len(slots):
                out[unwrapped:].copy_(view[: len(slots) - unwrapped])
            return out.view(len(slots), self.size, *self.signature.batch, *spec.shape)

        return (
            tree_map(copy_out, self.signature.state, self._state),
            copy_out(TensorSpec(torch.Size(), self.signature.dtype), self._log_weights),
            copy_out(TensorSpec(torch.Size(), torch.int64), self._ancestors),
        )

    def at(self, slot: int) -> tuple[State, Tensor]:
        """See `Generations`."""
        particles, log_weights, _ = self.read_slots([slot])
        return tree_map(lambda x: x[0], particles), log_weights[0]

    def _state_columns(self) -> State:
        """Return a view of the columns of each leaf of the state."""
        coordinate = 0

        def view(spec: TensorSpec) -> Tensor:
            nonlocal coordinate
            column, is_f64 = self.kernel_config.columns[coordinate]
            coordinate += spec.shape.numel()
            return self._columns(column, spec.shape.numel(), _float(is_f64))

        return tree_map(view, self.signature.state)

    def _columns(self, column: int, count: int, dtype: torch.dtype) -> Tensor:
        """Return a view of `count` columns from `column` on, `(depth, size, batch_size, count)`."""
        stop = column + count * dtype.itemsize // 4
        raw = self.rings[..., column * self.stride : stop * self.stride].view(dtype)
        return raw.unflatten(-1, (count, -1))[..., : self.size].permute(1, 3, 0, 2)


def _float(is_f64: bool) -> torch.dtype:
    return torch.float64 if is_f64 else torch.float32
