"""Runs the backward passes of the smoothers in the CPU kernel, through a stored history."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...compiler.ir import step_layout
from ...compiler.ir.segments import NEW, OLD, PARTIALS, SCALARS, WORK
from ...compiler.ir.smc_step import KernelConfig
from ...core.accumulator import LikelihoodAccumulator
from ...core.backend import Parameters, Task
from ...tensors.pytree import State, leaves
from ...tensors.warn import WarningLog
from ..common.held_programs import as_numbers
from ..common.kernel_config import make_kernel_config
from ..common.programs import LoadedProgram, programs_for
from ..common.records import read_check_values
from ..common.step_inputs import pack_step_inputs, require_exact_integers
from .kernel import smoother_state
from .kernel.backward_sampling import marginals_entry, paths_entry
from .kernel.smoother_state import SMOOTHER_CONTEXT, SmootherContext
from .kernel.thread_pool import run_threads
from .launch import (
    MemoryArena,
    estimate_time,
    idle_flags,
    pack_programs,
    struct_addresses,
    threading_needs,
)
from .particle_buffers import ParticleBuffer
from .transition_density import TransitionCompiler
from .vm.frame import TILE_SIZE
from .vm.interpreter import interpreter
from .vm.jit_cache import NativeFunction, callable_from_python
from .vm.structs import struct_at

_METHODS = {
    "genealogy": smoother_state.GENEALOGY,
    "mcmc": smoother_state.METROPOLIS,
    "backward": smoother_state.BACKWARD,
}


class SmootherLauncher(NamedTuple):
    """A transition density's program, ready to run on histories of one series.

    Attributes:
        task: The filter and the series.
        kernel_config: The configuration of the stored generations.
        program: None if no density is needed.
        address: The address of the kernel's `ProgramArgs`, or 0.
        idle: The address of the flags of the series' idle rows, or 0.
        memory: The arrays that those addresses point to.
        warned: The kinds of warning that have been given.
    """

    task: Task
    kernel_config: KernelConfig
    program: LoadedProgram | None
    address: int
    idle: int
    memory: MemoryArena
    warned: WarningLog

    @classmethod
    def of(cls, compiler: TransitionCompiler, program: LoadedProgram | None) -> "SmootherLauncher":
        """Pack the series for a program. Raises `Unsupported` if float64 would round the data."""
        memory = MemoryArena()
        address = 0
        if program is not None:
            y, step = compiler.stacked_inputs()
            used = range(1, len(compiler.task.series))
            step_inputs = pack_step_inputs(y, step, program.time_expressions, used)
            address = pack_programs([program.with_step_inputs(step_inputs)], memory)
        idle = idle_flags(compiler.task.series, memory)
        return cls(
            compiler.task, compiler.kernel_config, program, address, idle, memory, WarningLog()
        )

    def new_buffer(self, size: int, steps: int) -> ParticleBuffer:
        """Return an empty buffer for `steps` generations of `size` particles, from slot 1 on."""
        return ParticleBuffer(self.task.model.signature, self.kernel_config, size, 1 + steps, 1)

    def prepare(
        self, history: ParticleBuffer, steps: int, outputs: int, num_pairs: int
    ) -> "SmootherLaunch":
        """Return a launch for the first `steps` steps of a history.

        Each step has `outputs` results, and evaluates the density `num_pairs` times.
        """
        code = self.program and self.program.program.code
        cost = sum(code.cost.values()) if code else 0
        time = estimate_time(cost, history.batch_size * steps * num_pairs)
        is_shared, is_long = threading_needs(time)
        num_threads = min(torch.get_num_threads(), history.batch_size) if is_shared else 1
        num_flags = len(self.program.program.error_sources) if self.program else 0
        records = np.zeros(
            (steps, history.batch_size, self.kernel_config.first_flag + 1 + num_flags)
        )
        memory = MemoryArena()
        next_element = memory.keep(np.zeros(1, np.int64))
        key = int(torch.randint(2**62, ()))
        threads = np.zeros(num_threads, SMOOTHER_CONTEXT)
        for address in struct_addresses(threads):
            context = struct_at(SmootherContext, address)
            context.self_address = address
            context.next_element = next_element
            context.interpreter = interpreter().address
            context.program = self.address
            context.steps = steps
            context.idle = self.idle
            context.key = key
            context.outputs = outputs
            context.flags = records.ctypes.data + 8 * self.kernel_config.first_flag
            context.record_bytes = records.strides[1]
            context.registers = memory.allocate(code.registers if code else 0)
            _set_history(context, history, self.kernel_config, memory)
            _allocate_thread_memory(context, memory)
        return SmootherLaunch(threads, records, is_long, (self, history, memory))

    def check(self, records: np.ndarray, t: int, has_weight: Tensor) -> None:
        """Raise or warn about failed checks in the steps from `t` on, as eager code would.

        Only the batch elements where `has_weight` is true count.
        """
        if self.program is None or not records[..., self.kernel_config.first_flag].any():
            return
        batch = self.task.model.signature.batch
        schedule = np.zeros(len(records), np.int64)
        found = read_check_values(
            records, [self.program.program], schedule, self.kernel_config, batch
        )
        accumulator = LikelihoodAccumulator(torch.zeros(batch), self.task.config.size)
        check_values = {
            key: check_value.where(has_weight, 0.0) for key, check_value in found.items()
        }
        accumulator.add_steps(
            t, {"increment": torch.zeros(len(records), *batch), "check_values": check_values}
        )
        accumulator.close(self.warned)


class SmootherLaunch(NamedTuple):
    """The thread contexts of one call to a smoother's kernel, which share the batch elements.

    Attributes:
        threads: One `SmootherContext` for each thread. The caller fills in the method's fields.
        records: Where the threads set error flags, `(steps, batch_size, fields)`.
        is_long: Whether the call would delay Ctrl-C.
        keep_alive: The other memory that the contexts point to.
    """

    threads: np.ndarray
    records: np.ndarray
    is_long: bool
    keep_alive: object

    def run(self, entry: NativeFunction, out: np.ndarray, *keep_alive: object) -> None:
        """Call the kernel, which writes its results to `out`, `(batch_size, slots, ...)`."""
        self.threads["out"] = out.ctypes.data
        self.threads["out_bytes"] = out.strides[0]
        self.threads["out_step_bytes"] = out.strides[1]
        function = callable_from_python(entry)
        run_threads(function, self.threads, self.threads, self.is_long, (self, out, keep_alive))


class CpuBackwardSampler:
    """Draws smoothed paths from a filter's history, or computes its marginal smoothing weights.

    Use it inside `model_context`, with the run's random stream.

    Args:
        task: Its particles are an example, from any step.
        method: As for `ParticleFilter.smooth`. The marginal weights need `"backward"`.
        is_validated: Whether the filter's own trace has just validated the transition.
    """

    def __init__(self, task: Task, method: str, is_validated: bool) -> None:
        require_exact_integers(leaves(task.particles))
        kernel_config = make_kernel_config(task.config, task.model.signature)
        all_pairs = method == "backward"

        def compiler(task: Task) -> TransitionCompiler:
            return TransitionCompiler(task, kernel_config, all_pairs, is_validated=is_validated)

        program = None
        if method != "genealogy" and len(task.series) > 1:
            purpose = (TransitionCompiler, all_pairs)
            program = programs_for(task, purpose, lambda x: {None: compiler(x).load()[0]})[None]
        self.launcher = SmootherLauncher.of(compiler(task), program)
        self._method = method

    def set_parameters(self, parameters: Parameters) -> None:
        """Replace the values of a prepared run's parameters."""
        if self.launcher.program is not None:
            numbers = as_numbers(parameters)
            self.launcher.program.constants[: len(numbers)] = numbers

    def paths(
        self, history: ParticleBuffer, last: Tensor, moves: int, has_weight: Tensor
    ) -> tuple[State, Tensor]:
        """Return the paths, `(T, M, *batch, *event)`, and their particles' indices at each step.

        Args:
            history: Slot r + 1 holds row r of the series.
            last: The indices of the particles at which the paths end, `(M, *batch)`.
            moves: The number of steps that each Metropolis chain takes.
            has_weight: The batch elements whose failed checks count.
        """
        steps, size = history.depth - 1, len(last)
        paths = self.launcher.new_buffer(size, steps)
        paths.ancestors()[:, steps, 0] = last.numpy().reshape(size, -1).T
        num_pairs = {"genealogy": size, "mcmc": size * (1 + moves), "backward": size * history.size}
        launch = self.launcher.prepare(history, steps, size, num_pairs[self._method])
        launch.threads["stride"][:, NEW] = paths.stride
        launch.threads["method"] = _METHODS[self._method]
        launch.threads["moves"] = moves
        launch.run(paths_entry(), paths.rings)
        self.launcher.check(launch.records, self.launcher.task.series.data.start, has_weight)
        slots = range(1, steps + 1)
        return paths.read_particles(slots), paths.read_ancestors(slots)

    def marginals(self, history: ParticleBuffer, last: Tensor, has_weight: Tensor) -> Tensor:
        """Return the smoothed log weights, `(T, N, *batch)`, given the last step's log weights."""
        steps, size = history.depth - 1, history.size
        weights = np.zeros((history.batch_size, 1 + steps, size))
        weights[:, steps] = last.exp().numpy().reshape(size, -1).T
        launch = self.launcher.prepare(history, steps, size, 2 * size * size)
        launch.run(marginals_entry(), weights)
        self.launcher.check(launch.records, self.launcher.task.series.data.start, has_weight)
        by_step = torch.from_numpy(weights[:, 1:]).permute(1, 2, 0)
        by_step = by_step / by_step.sum(1, keepdim=True)
        return by_step.log().to(last.dtype).reshape(steps, *last.shape)


def _set_history(
    context: SmootherContext,
    history: ParticleBuffer,
    kernel_config: KernelConfig,
    memory: MemoryArena,
) -> None:
    """Point a context at a history, which may store draws after the state's columns."""
    context.size = history.size
    context.batch_size = history.batch_size
    context.is_f64 = kernel_config.is_f64
    context.width = len(kernel_config.columns)
    context.columns = memory.keep(np.array(kernel_config.columns, np.int64))
    context.rings = history.rings.ctypes.data
    context.ring_bytes = history.rings.strides[0]
    context.generation_bytes = history.rings.strides[1]
    context.stride[OLD] = context.stride[NEW] = history.stride


def _allocate_thread_memory(context: SmootherContext, memory: MemoryArena) -> None:
    context.stride[WORK] = 4 * TILE_SIZE * math.ceil(context.size / TILE_SIZE)
    context.address[WORK] = memory.allocate(smoother_state.COLUMNS * context.stride[WORK])
    context.address[SCALARS] = memory.allocate(8 * context.width)
    context.address[PARTIALS] = memory.allocate(8 * (step_layout.MOMENTS + context.outputs))
    context.largest = memory.allocate(8 * context.outputs)
    context.weight_sums = memory.allocate(8 * context.outputs)
