"""Fills in the arguments of the kernel's backward pass, runs it, and returns the gradients."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ....compiler.ir.segments import NEW, OLD, PARTIALS
from ....compiler.torch_compat import standard_gamma_grad
from ...common.programs import LoadedProgram
from ...numerics.vectors import LANES
from ..filter import KernelHistory
from ..kernel import backward_pass
from ..launch import MemoryArena, struct_addresses
from ..particle_buffers import ParticleBuffer
from ..vm.frame import TILE_SIZE
from ..vm.interpreter import interpreter
from ..vm.jit_cache import callable_from_python
from ..vm.structs import struct_at
from .vjp import Pullback, num_draws


class KernelGradients(NamedTuple):
    """The gradients from a backward pass, in float64.

    Attributes:
        constants: For each kind of step, the gradient of its constants.
        step_inputs: For each kind of step, the gradient of its step inputs.
        start: The gradient of the generation before the first step, as one step of `zero_adjoints`.
    """

    constants: list[np.ndarray]
    step_inputs: list[np.ndarray]
    start: np.ndarray


def zero_adjoints(generations: ParticleBuffer, steps: int) -> np.ndarray:
    """Return zeros for the adjoints of generations, `(steps, batch_size, 1 + width, padded size)`.

    The first column is for the log weights, and the others are for the state.
    """
    pitch = LANES * math.ceil(generations.size / LANES)
    return np.zeros((steps, generations.batch_size, 1 + generations.signature.width, pitch))


def compute_gamma_derivatives(history: KernelHistory, pullbacks: Sequence[LoadedProgram]) -> None:
    """Replace the shape parameter stored beside each gamma draw with d(draw) / d(shape)."""
    generations = history.generations
    for kind, loaded in enumerate(pullbacks):
        slots = 1 + np.flatnonzero(history.schedule == kind)
        for column in cast(Pullback, loaded.program).gammas:
            both = generations.columns(column, 2, is_f64=True)
            drawn, shape = torch.from_numpy(both[:, slots]).unbind(2)
            derivative = standard_gamma_grad(shape, drawn.clamp(min=torch.finfo(drawn.dtype).tiny))
            both[:, slots, 1] = derivative.nan_to_num(0.0, 0.0, 0.0).numpy()


def run_backward_pass(
    history: KernelHistory,
    pullbacks: Sequence[LoadedProgram],
    increment_adjoints: np.ndarray,
    generation_adjoints: np.ndarray,
    variational: bool,
) -> KernelGradients:
    """Run the kernel's backward pass through a stored run.

    Args:
        history: The stored run.
        pullbacks: The `Pullback` of each of the run's programs.
        increment_adjoints: The adjoints of the log-likelihood increments, `(steps, batch_size)`.
        generation_adjoints: The adjoints of every generation, or of the last one only, in the
            shape of `zero_adjoints`.
        variational: Whether to omit the gradient terms that come from resampling.
    """
    generations, memory = history.generations, MemoryArena()
    programs = [cast(Pullback, loaded.program) for loaded in pullbacks]
    has_history = len(generation_adjoints) > 1
    adjoints = zero_adjoints(generations, 1)[0] if has_history else generation_adjoints[0].copy()
    gradients = KernelGradients(
        [np.zeros_like(loaded.constants) for loaded in pullbacks],
        [np.zeros_like(step_inputs) for step_inputs in history.step_inputs],
        adjoints,
    )

    structs = np.zeros(len(pullbacks), backward_pass.PULLBACK_ARGS)
    for kind, address in enumerate(struct_addresses(structs)):
        program, pullback = programs[kind], struct_at(backward_pass.PullbackArgs, address)
        for routine in program.code.starts:
            pullback.routines[cast(int, routine)] = program.code.address(routine)
        pullback.table = memory.keep(program.lowered.table)
        pullback.table_bytes = program.lowered.table.strides[0]
        pullback.constants = memory.keep(pullbacks[kind].constants)
        pullback.constants_gradient = memory.keep(gradients.constants[kind])
        pullback.step_inputs = memory.keep(history.step_inputs[kind])
        pullback.step_inputs_gradient = memory.keep(gradients.step_inputs[kind])
        pullback.step_bytes = history.step_inputs[kind].strides[0]
        pullback.fetches = len(program.fetches)
        pullback.fetch_columns = memory.keep(program.fetches)
        pullback.lookups = len(program.lookups)
        pullback.lookup_columns = memory.keep(program.lookups)

    address = memory.keep(np.zeros(1, backward_pass.BACKWARD_PASS_ARGS))
    args = struct_at(backward_pass.BackwardPassArgs, address)
    args.interpreter = interpreter().address
    args.size = generations.size
    args.batch_size, args.columns, args.pitch = adjoints.shape
    args.steps = len(history.schedule)
    args.rings = memory.keep(generations.rings)
    args.ring_bytes, args.generation_bytes = generations.rings.strides[:2]
    args.pullbacks = memory.keep(np.array(struct_addresses(structs), np.int64)[history.schedule])
    args.idle = history.launch.job_views[0].idle
    args.variational = variational
    args.adjoints = memory.keep(adjoints)
    args.scratch = memory.allocate(adjoints[0].nbytes)
    args.packed = memory.allocate(args.generation_bytes)
    args.live = memory.allocate(4 * args.size)
    args.num_draws = num_draws(pullbacks)
    args.first_draw = generations.num_columns - 2 * args.num_draws
    args.increment_adjoints = memory.keep(np.ascontiguousarray(increment_adjoints, np.float64))
    args.history_adjoints = memory.keep(generation_adjoints) if has_history else 0

    output_columns = args.columns + 2 * max(len(x.lookups) for x in programs)
    args.registers = memory.allocate(max(x.code.registers for x in programs))
    args.address[PARTIALS] = memory.allocate(8 * max(len(x.fetches) for x in programs))
    args.address[backward_pass.OUTPUT_ADJOINTS] = memory.allocate(8 * TILE_SIZE * output_columns)
    args.stride[backward_pass.OUTPUT_ADJOINTS] = backward_pass.TILE_STRIDE
    args.stride[backward_pass.ADJOINTS] = 4 * args.pitch
    args.stride[OLD] = args.stride[NEW] = generations.stride
    callable_from_python(backward_pass.backward_entry())(address, 0)
    return gradients


def split_like(numbers: np.ndarray, tensors: Sequence[Tensor], lead: int = 0) -> list[Tensor]:
    """Split the last dimension of `numbers` into pieces with the shapes of `tensors`.

    The first `lead` dimensions of each tensor are the leading dimensions of `numbers`.
    """
    pieces = []
    start = 0
    for x in tensors:
        stop = start + math.prod(x.shape[lead:])
        pieces.append(torch.from_numpy(numbers[..., start:stop].reshape(x.shape).copy()))
        start = stop
    return pieces
