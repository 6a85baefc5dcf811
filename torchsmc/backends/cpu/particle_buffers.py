"""The ring buffers in which the CPU kernel keeps particles, and copies to and from tensors."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...compiler.ir import step_layout
from ...compiler.ir.smc_step import KernelConfig
from ...data.signature import ModelSignature, TensorSpec
from ...tensors.pytree import State, tree_map
from ..numerics.vectors import LANES
from .vm.frame import TILE_SIZE

CACHE_LINE = 64


class ParticleBuffer:
    """A ring buffer of generations for each batch element.

    Args:
        signature: The model's signature.
        kernel_config: It gives the column of each coordinate of the state.
        size: The number of particles.
        depth: The number of slots in a ring. A slot holds one generation.
        candidates: The number of candidates in a row of independent resampling.

    Attributes:
        stride: The bytes in a float32 column.
        num_columns: The size of a generation, in float32 columns.
        rings: The bytes, `(batch_size, depth, num_columns * stride)`.
        block_tables: The bytes of a block filter's log weights, `(batch_size, blocks, bytes)`.
    """

    def __init__(
        self,
        signature: ModelSignature,
        kernel_config: KernelConfig,
        size: int,
        depth: int,
        candidates: int,
    ) -> None:
        self.signature = signature
        self.kernel_config = kernel_config
        self.size = size
        self.depth = depth
        self.batch_size = signature.batch.numel()
        longest = max(size, min(candidates, TILE_SIZE))  # A tile of candidates reads this far.
        self.stride = 4 * LANES * math.ceil(longest / LANES)
        last_column, last_is_f64 = kernel_config.columns[-1]
        self.num_columns = last_column + 1 + last_is_f64
        self.rings = _aligned_zeros(self.batch_size, depth, self.num_columns * self.stride)
        block_bytes = kernel_config.columns_per_block * self.stride
        self.block_tables = _aligned_zeros(
            self.batch_size, len(kernel_config.unit_blocks), block_bytes
        )

    def put(self, slot: int, particles: State | None, log_weights: Tensor | None) -> None:
        """Write particles and log weights to a slot.

        If `particles` is None, the slot keeps its own. If `log_weights` is None, they are equal.
        """
        if log_weights is None:
            self._log_weights()[:, slot] = -math.log(self.size)
        else:
            self._copy_in(slot, self._log_weights(), log_weights[None])
        if particles is not None:
            tree_map(lambda view, x: self._copy_in(slot, view, x[None]), self._state(), particles)

    def fill(self, first: int, particles: State, log_weights: Tensor, ancestors: Tensor) -> None:
        """Write consecutive slots from `first` on, given tensors stacked as by `read_slots`."""
        tree_map(partial(self._copy_in, first), self._state(), particles)
        self._copy_in(first, self._log_weights(), log_weights)
        self._copy_in(first, self.ancestors(), ancestors)

    def read_slots(self, slots: Sequence[int]) -> tuple[State, Tensor, Tensor]:
        """Return stacked copies of the particles, log weights and ancestors of adjacent slots."""
        return self.read_particles(slots), self.read_log_weights(slots), self.read_ancestors(slots)

    def read_particles(self, slots: Sequence[int]) -> State:
        """Return the first part of `read_slots`."""
        return tree_map(partial(self._copy_out, slots), self.signature.state, self._state())

    def read_log_weights(self, slots: Sequence[int]) -> Tensor:
        """Return the second part of `read_slots`."""
        spec = TensorSpec(torch.Size(), self.signature.dtype)
        return self._copy_out(slots, spec, self._log_weights())

    def read_ancestors(self, slots: Sequence[int]) -> Tensor:
        """Return the third part of `read_slots`."""
        return self._copy_out(slots, TensorSpec(torch.Size(), torch.int64), self.ancestors())

    def at(self, slot: int) -> tuple[State, Tensor]:
        """Return copies of the particles and log weights in one slot."""
        particles = tree_map(lambda x: x[0], self.read_particles([slot]))
        return particles, self.read_log_weights([slot])[0]

    def block_log_weights(self) -> Tensor:
        """Return the last move's incremental log weights, `(size, batch_size, blocks)`."""
        logs = self.block_tables.view(np.float64 if self.kernel_config.is_f64 else np.float32)
        return torch.from_numpy(logs[..., : self.size].transpose(2, 0, 1).copy())

    def ancestors(self) -> np.ndarray:
        """Return a view of the ancestor indices, `(batch_size, depth, 1, size)`."""
        return self.columns(step_layout.ANCESTORS, 1, False).view(np.int32)

    def _copy_in(self, first: int, view: np.ndarray, x: Tensor) -> None:
        by_step = x.detach().numpy().reshape(len(x), self.size, self.batch_size, -1)
        np.copyto(view[:, first : first + len(x)], by_step.transpose(2, 0, 3, 1), "unsafe")

    def _copy_out(self, slots: Sequence[int], spec: TensorSpec, view: np.ndarray) -> Tensor:
        # The slots may wrap around the end of the ring.
        is_contiguous = slots[-1] - slots[0] == len(slots) - 1
        index = slice(slots[0], slots[-1] + 1) if is_contiguous else list(slots)
        shape = (len(slots), self.size, *self.signature.batch, *spec.shape)
        out = torch.empty(shape, dtype=spec.dtype, device="cpu")
        flat = out.numpy().reshape(len(slots), self.size, self.batch_size, -1)
        np.copyto(flat, view[:, index].transpose(1, 3, 0, 2), "unsafe")
        return out

    def _log_weights(self) -> np.ndarray:
        return self.columns(step_layout.LOG_WEIGHTS, 1, self.kernel_config.is_f64)

    def _state(self) -> State:
        """Return a view of the columns of each leaf of the state."""
        coordinate = 0

        def view(spec: TensorSpec) -> np.ndarray:
            nonlocal coordinate
            column, is_f64 = self.kernel_config.columns[coordinate]
            coordinate += spec.shape.numel()
            return self.columns(column, spec.shape.numel(), is_f64)

        return tree_map(view, self.signature.state)

    def columns(self, column: int, count: int, is_f64: bool) -> np.ndarray:
        """Return a view of `count` columns from `column` on, `(batch_size, depth, count, size)`."""
        stop = column + count * (1 + is_f64)
        raw = self.rings[..., column * self.stride : stop * self.stride]
        raw = raw.view(np.float64 if is_f64 else np.float32)
        return raw.reshape(self.batch_size, self.depth, count, -1)[..., : self.size]


def _aligned_zeros(*shape: int) -> np.ndarray:
    """Return zero bytes aligned to a cache line. Pages that are never touched take no memory."""
    size = math.prod(shape)
    whole = np.zeros(size + CACHE_LINE, np.uint8)
    skip = -whole.ctypes.data % CACHE_LINE
    return whole[skip : skip + size].reshape(shape)
