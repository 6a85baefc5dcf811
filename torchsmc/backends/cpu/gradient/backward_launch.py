"""Lays a kept run out for the kernel's pass backwards, and gives the gradients as tensors."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ....compiler.torch_compat import standard_gamma_grad
from ..filter import KernelHistory
from ..kernel import backward_pass, launch_args
from ..launch import Memory, addresses_of
from ..particle_buffers import ParticleBuffer
from ..programs import Loaded
from ..vm.frame import BLOCK, LANES
from ..vm.interpreter import interpreter
from ..vm.jit_cache import callable_from_python
from ..vm.structs import struct_at
from .vjp import Pullback


class Gradients(NamedTuple):
    """What a pass backwards finds, in float64.

    Attributes:
        constants: For each kind of step, the gradient of its area `CONSTANTS`.
        rows: For each kind, that of its rows.
        start: That of the generation before the first step, laid out as for `adjoint_room`.
    """

    constants: list[np.ndarray]
    rows: list[np.ndarray]
    start: np.ndarray


def adjoint_room(generations: ParticleBuffer, steps: int) -> np.ndarray:
    """Zeros, `(steps, members, 1 + width, padded size)`: for the log weights, then the state."""
    pitch = LANES * math.ceil(generations.size / LANES)
    return np.zeros((steps, generations.members, 1 + generations.signature.width, pitch))


def find_gamma_slopes(kept: KernelHistory, pullbacks: Sequence[Loaded]) -> None:
    """Turn the shape that is kept beside each gamma draw into the draw's derivative in it."""
    generations = kept.generations
    for kind, loaded in enumerate(pullbacks):
        places = 1 + np.flatnonzero(kept.schedule == kind)
        for column in cast(Pullback, loaded.program).gammas:
            both = generations.columns(column, 2, is_f64=True)
            drawn, shape = torch.from_numpy(both[:, places]).unbind(2)
            slope = standard_gamma_grad(shape, drawn.clamp(min=torch.finfo(drawn.dtype).tiny))
            both[:, places, 1] = slope.nan_to_num(0.0, 0.0, 0.0).numpy()


def reverse(
    kept: KernelHistory,
    pullbacks: Sequence[Loaded],
    of_increments: np.ndarray,
    of_generations: np.ndarray,
    variational: bool,
) -> Gradients:
    """Take the run backwards.

    Args:
        kept: The run.
        pullbacks: One for each of its programs.
        of_increments: The adjoints of the increments, `(steps, members)`.
        of_generations: From `adjoint_room`, those of every generation or of the last alone.
        variational: Whether to leave out the terms of resampling.
    """
    generations, memory = kept.generations, Memory()
    programs = [cast(Pullback, loaded.program) for loaded in pullbacks]
    has_history = len(of_generations) > 1
    adjoints = adjoint_room(generations, 1)[0] if has_history else of_generations[0].copy()
    gradients = Gradients(
        [np.zeros_like(loaded.constants) for loaded in pullbacks],
        [np.zeros_like(rows) for rows in kept.rows],
        adjoints,
    )

    structs = np.zeros(len(pullbacks), backward_pass.PULLBACK)
    for kind, address in enumerate(addresses_of(structs)):
        program, pullback = programs[kind], struct_at(backward_pass.Pullback, address)
        for routine in program.code.starts:
            pullback.routines[cast(int, routine)] = program.code.address(routine)
        pullback.table = memory.hold(program.lowered.table)
        pullback.table_bytes = program.lowered.table.strides[0]
        pullback.constants = memory.hold(pullbacks[kind].constants)
        pullback.constants_gradient = memory.hold(gradients.constants[kind])
        pullback.rows = memory.hold(kept.rows[kind])
        pullback.rows_gradient = memory.hold(gradients.rows[kind])
        pullback.row_bytes = kept.rows[kind].strides[0]
        pullback.sinks = len(program.sinks)
        pullback.sink_places = memory.hold(program.sinks)
        pullback.lookups = len(program.lookups)
        pullback.lookup_places = memory.hold(program.lookups)

    address = memory.hold(np.zeros(1, backward_pass.REVERSAL))
    task = struct_at(backward_pass.Reversal, address)
    task.interpreter = interpreter().address
    task.size = generations.size
    task.members, task.columns, task.pitch = adjoints.shape
    task.steps = len(kept.schedule)
    task.rings = memory.hold(generations.rings)
    task.ring_bytes, task.generation_bytes = generations.rings.strides[:2]
    task.pullbacks = memory.hold(np.array(addresses_of(structs), np.int64)[kept.schedule])
    task.variational = variational
    task.adjoints = memory.hold(adjoints)
    task.spare = memory.room(adjoints[0].nbytes)
    task.of_increments = memory.hold(np.ascontiguousarray(of_increments, np.float64))
    task.of_history = memory.hold(of_generations) if has_history else 0

    handed = task.columns + 2 * max(len(x.lookups) for x in programs)
    task.registers = memory.room(max(x.code.registers for x in programs))
    task.address[launch_args.PARTIALS] = memory.room(8 * max(len(x.sinks) for x in programs))
    task.address[backward_pass.HANDED_BACK] = memory.room(8 * BLOCK * handed)
    task.stride[backward_pass.HANDED_BACK] = backward_pass.BLOCK_STRIDE
    task.stride[backward_pass.ADJOINTS] = 4 * task.pitch
    task.stride[launch_args.OLD] = task.stride[launch_args.NEW] = generations.stride
    callable_from_python(backward_pass.reversal())(address, 0)
    return gradients


def split_like(numbers: np.ndarray, tensors: Sequence[Tensor], lead: int = 0) -> list[Tensor]:
    """Cut the last dimension into a piece for each tensor, past its first `lead` dimensions."""
    pieces = []
    start = 0
    for x in tensors:
        stop = start + math.prod(x.shape[lead:])
        pieces.append(torch.from_numpy(numbers[..., start:stop].reshape(x.shape).copy()))
        start = stop
    return pieces
