"""The memory in which the kernel keeps particles, and the way of tensors into and out of it."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...compiler.ir.smc_step import KernelConfig
from ...data.signature import ModelSignature, TensorSpec
from ...tensors.pytree import State, tree_map
from .kernel import launch_args
from .vm.frame import BLOCK, LANES

CACHE_LINE = 64


class ParticleBuffer:
    """A ring of generations for each batch member.

    Args:
        layout: The model's.
        form: That of the programs.
        size: The number of particles.
        depth: How many generations a ring has.
        candidates: How many a row of independent resampling has.

    Attributes:
        stride: Bytes in a float32 column.
        units: How many such columns a generation amounts to.
        rings: The bytes, `(members, depth, units * stride)`.
        patch_tables: Those of the log weights of a filter in blocks, `(members, patches, bytes)`.
    """

    def __init__(
        self, signature: ModelSignature, form: KernelConfig, size: int, depth: int, candidates: int
    ) -> None:
        self.signature = signature
        self.form = form
        self.size = size
        self.depth = depth
        self.members = signature.batch.numel()
        longest = max(size, min(candidates, BLOCK))  # A block of candidates reads that far.
        self.stride = 4 * LANES * math.ceil(longest / LANES)
        last_column, last_is_wide = form.columns[-1]
        self.units = last_column + 1 + last_is_wide
        self.rings = _aligned_zeros(self.members, depth, self.units * self.stride)
        patch_bytes = form.columns_per_block * self.stride
        self.patch_tables = _aligned_zeros(self.members, len(form.unit_blocks), patch_bytes)

    def put(self, place: int, particles: State, log_weights: Tensor | None) -> None:
        """Set the generation at a place. None stands for no particles, or for equal weights."""

        def enter(view: np.ndarray, x: Tensor) -> None:
            by_particle = x.detach().numpy().reshape(self.size, self.members, -1)
            np.copyto(view[:, place], by_particle.transpose(1, 2, 0), "unsafe")

        if log_weights is None:
            self._log_weights()[:, place] = -math.log(self.size)
        else:
            enter(self._log_weights(), log_weights)
        if particles is not None:
            tree_map(enter, self._state(), particles)

    def fill(self, first: int, particles: State, log_weights: Tensor, ancestors: Tensor) -> None:
        """Set the generations from a place on, which come stacked as `read_slots` gives them."""

        def enter(view: np.ndarray, x: Tensor) -> None:
            by_step = x.detach().numpy().reshape(len(x), self.size, self.members, -1)
            np.copyto(view[:, first : first + len(x)], by_step.transpose(2, 0, 3, 1), "unsafe")

        tree_map(enter, self._state(), particles)
        enter(self._log_weights(), log_weights)
        enter(self.ancestors(), ancestors)

    def read_slots(self, places: Sequence[int]) -> tuple[State, Tensor, Tensor]:
        """The particles, log weights and ancestors at places that follow one another, stacked."""
        is_run = places[-1] - places[0] == len(places) - 1  # They may wrap round the ring.
        cut = slice(places[0], places[-1] + 1) if is_run else list(places)

        def copy(part: TensorSpec, view: np.ndarray) -> Tensor:
            shape = (len(places), self.size, *self.signature.batch, *part.shape)
            out = torch.empty(shape, dtype=part.dtype, device="cpu")
            flat = out.numpy().reshape(len(places), self.size, self.members, -1)
            np.copyto(flat, view[:, cut].transpose(1, 3, 0, 2), "unsafe")
            return out

        return (
            tree_map(copy, self.signature.state, self._state()),
            copy(TensorSpec(torch.Size(), self.signature.dtype), self._log_weights()),
            copy(TensorSpec(torch.Size(), torch.int64), self.ancestors()),
        )

    def at(self, place: int) -> tuple[State, Tensor]:
        """Copies of the particles and log weights at one place."""
        particles, log_weights, _ = self.read_slots([place])
        return tree_map(lambda x: x[0], particles), log_weights[0]

    def log_ratios_by_patch(self) -> Tensor:
        """A copy of those of the last move, `(size, members, patches)`."""
        logs = self.patch_tables.view(np.float64 if self.form.is_f64 else np.float32)
        return torch.from_numpy(logs[..., : self.size].transpose(2, 0, 1).copy())

    def ancestors(self) -> np.ndarray:
        """A view of them, `(members, depth, 1, size)`."""
        return self.columns(launch_args.ANCESTORS, 1, False).view(np.int32)

    def _log_weights(self) -> np.ndarray:
        return self.columns(launch_args.LOG_WEIGHTS, 1, self.form.is_f64)

    def _state(self) -> State:
        """A view for each part of the state."""
        coordinate = 0

        def view(part: TensorSpec) -> np.ndarray:
            nonlocal coordinate
            column, is_f64 = self.form.columns[coordinate]
            coordinate += part.shape.numel()
            return self.columns(column, part.shape.numel(), is_f64)

        return tree_map(view, self.signature.state)

    def columns(self, column: int, count: int, is_f64: bool) -> np.ndarray:
        """That many columns, `(members, depth, count, size)`."""
        stop = column + count * (1 + is_f64)
        part = self.rings[..., column * self.stride : stop * self.stride]
        part = part.view(np.float64 if is_f64 else np.float32)
        return part.reshape(self.members, self.depth, count, -1)[..., : self.size]


def _aligned_zeros(*shape: int) -> np.ndarray:
    """Bytes that start on a cache line. Pages that are never touched take no memory."""
    size = math.prod(shape)
    whole = np.zeros(size + CACHE_LINE, np.uint8)
    skip = -whole.ctypes.data % CACHE_LINE
    return whole[skip : skip + size].reshape(shape)
