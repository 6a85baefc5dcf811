"""Fills in the kernel's structs for a filter's programs and particles, and calls the kernel."""

import math
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple, cast

import numpy as np
import torch

from ...compiler.ir import step_layout
from ...compiler.ir.segments import SCALARS, SCRATCH
from ...data.series import Series
from ..common.kernel_config import ResamplingSettings
from ..common.programs import RunnableProgram
from ..common.step_inputs import row_counters
from ..numerics.vectors import LANES
from .kernel import launch_args
from .kernel.independent_resampling import CANDIDATE_STRIDE, TRANSPOSE_ROW_BYTES
from .kernel.launch_args import JOB, PROGRAM_ARGS, THREAD_CONTEXT, Job, ProgramArgs, ThreadContext
from .kernel.thread_pool import pause, run_threads
from .kernel.tiles import item_function
from .kernel.time_loop import filter_entry
from .particle_buffers import CACHE_LINE, ParticleBuffer
from .vm.frame import INSTRUCTION_WORDS, TILE_SIZE
from .vm.interpreter import interpreter
from .vm.jit_cache import EntryPoint, callable_from_python
from .vm.structs import offset_of, struct_at

# Rough times in nanoseconds. They only decide how work is split and shared.
_INSTRUCTION_TIME = 0.07  # The simplest instruction, for one particle.
_MIN_SHARED_STEP_TIME = 1.2e4  # A longer step has its tiles shared among threads.
_MIN_THREADED_CALL_TIME = 3e5  # A longer call is worth starting threads for.
_MAX_CALL_TIME = 2e8  # How long a call may delay Ctrl-C.

_KERNEL_COST = 20  # The kernel's own work on one particle, in instructions.
_ITEMS_PER_THREAD = 4  # In a shared phase, so that a slow thread delays the others little.
_MAX_TILES_PER_ITEM = 64
_INSTRUCTION_BYTES = 4 * INSTRUCTION_WORDS
_SCALARS_OFFSET = offset_of(ThreadContext, "scalars")


class Launch(NamedTuple):
    """The kernel with its arguments, ready to be called by one thread at a time."""

    enter: EntryPoint  # The kernel's entry point.
    jobs: np.ndarray  # One `Job` for each leader.
    threads: np.ndarray  # One `ThreadContext` for each thread.
    job_views: tuple[Job, ...]  # The same jobs, as ctypes structs.
    first_thread: int  # The address of the first thread context.
    next_element: np.ndarray  # See `Job.next_element`.
    record_size: int  # The number of entries in the record of one step and batch element.
    step_time: float  # The estimated time of a step of the whole batch, in nanoseconds.
    keep_alive: tuple[np.ndarray, ...]  # The other arrays that the structs point to.

    def max_steps(self) -> int:
        """Return the most steps that one call can take and still return promptly."""
        return max(1, int(_MAX_CALL_TIME / self.step_time))

    def advance(
        self, t: int, start_slot: int, key: int, records: np.ndarray, address: int | None = None
    ) -> None:
        """Take the steps from `t` on, and fill in their records.

        Args:
            t: The first step.
            start_slot: The slot of the generation before step `t`.
            key: With the step and the batch element, it determines every random number.
            records: Zeros, `(steps, batch_size, record_size)`.
            address: The address of `records`, if the caller has it. Looking it up is slow.
        """
        is_worth_threads, is_long = threading_needs(self.step_time * len(records))
        shared = is_worth_threads and len(self.threads) > 1
        for job in self.job_views:
            job.first_step = t
            job.steps = len(records)
            job.start_slot = start_slot
            job.records = address or records.ctypes.data
            job.key = key
            job.has_helpers = shared and len(self.jobs) == 1
            job.stop = False
        self.next_element[0] = 0
        if shared or is_long:
            run_threads(self.enter, self.jobs, self.threads, is_long, (self, records))
        else:
            self.enter(self.first_thread, 0)


def estimate_time(cost: int, particles: int) -> float:
    """Return the rough time, in nanoseconds, of routines of this cost on so many particles."""
    return _INSTRUCTION_TIME * (cost + _KERNEL_COST) * particles


def threading_needs(time: float) -> tuple[bool, bool]:
    """Return whether a call of this duration is worth threads, and whether it delays Ctrl-C."""
    return time > _MIN_THREADED_CALL_TIME, time > 2 * _MAX_CALL_TIME


def prepare_launch(
    generations: ParticleBuffer,
    resampling: ResamplingSettings,
    programs: Sequence[RunnableProgram],
    schedule: np.ndarray,
    series: Series | None = None,
) -> Launch:
    """Return a launch in which row i of the series runs `programs[schedule[i]]`.

    With no series, a schedule of length 1 applies to every step. Either each thread leads its own
    job and takes whole batch elements, or one thread leads and the others help it.
    """
    cost = max(sum(x.program.code.cost.values()) for x in programs)
    element_time = estimate_time(cost, generations.size * resampling.candidates)
    num_threads = torch.get_num_threads()
    by_element = generations.batch_size >= num_threads or element_time < _MIN_SHARED_STEP_TIME
    if by_element:
        num_threads = min(num_threads, generations.batch_size)

    memory = MemoryArena()
    jobs = np.zeros(num_threads if by_element else 1, JOB)
    job_addresses = struct_addresses(jobs)
    job_views = tuple(struct_at(Job, address) for address in job_addresses)
    next_element = np.zeros(1, np.int64)
    num_flags = 1 + max(len(x.program.error_sources) for x in programs)
    record_size = generations.kernel_config.first_flag + num_flags

    job = job_views[0]
    _set_functions(job)
    _set_particles(job, generations, memory)
    _set_resampling(job, generations, resampling)
    _set_blocks(job, generations, memory)
    job.programs = pack_programs(programs, memory)
    if series is not None:
        _set_rows(job, series, memory)
    job.kinds = memory.keep(schedule)
    job.kind_bytes = schedule.strides[0] if len(schedule) > 1 else 0
    job.record_bytes = 8 * record_size
    job.next_element = memory.keep(next_element)
    items = 1 if by_element else _ITEMS_PER_THREAD * num_threads
    job.tiles_per_item = min(math.ceil(job.num_tiles / items), _MAX_TILES_PER_ITEM)
    if len(jobs) > 1:
        jobs[1:] = jobs[0]
    for job in job_views:
        _allocate_workspace(job, memory)

    threads = np.zeros(num_threads, THREAD_CONTEXT)
    thread_addresses = struct_addresses(threads)
    registers = max(x.program.code.registers for x in programs)
    for number, address in enumerate(thread_addresses):
        thread = struct_at(ThreadContext, address)
        thread.self_address = address
        thread.is_helper = number >= len(jobs)
        thread.job = job_addresses[0 if thread.is_helper else number]
        _allocate_thread_memory(thread, registers, generations, memory)

    return Launch(
        enter=callable_from_python(filter_entry()),
        jobs=jobs,
        threads=threads,
        job_views=job_views,
        first_thread=thread_addresses[0],
        next_element=next_element,
        record_size=record_size,
        step_time=element_time * generations.batch_size,
        keep_alive=tuple(memory.arrays),
    )


class MemoryArena:
    """Gives out addresses for the kernel, and keeps the arrays behind them alive."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def keep(self, array: np.ndarray) -> int:
        """Keep an array alive, and return its address."""
        self.arrays.append(array)
        return array.ctypes.data

    def allocate(self, size: int) -> int:
        """Return the address of `size` zero bytes, aligned to a cache line.

        The bytes are followed by padding, since vector instructions run past the end.
        """
        address = self.keep(np.zeros(size + 8 * TILE_SIZE + CACHE_LINE, np.uint8))
        return address + -address % CACHE_LINE


def struct_addresses(structs: np.ndarray) -> range:
    """Return the address of each struct in an array."""
    first = structs.ctypes.data
    return range(first, first + structs.nbytes, structs.itemsize)


def pack_programs(programs: Sequence[RunnableProgram], memory: MemoryArena) -> int:
    """Fill in a `ProgramArgs` for each program, and return the address of the first."""
    address = memory.keep(np.zeros(len(programs), PROGRAM_ARGS))
    for index, (program, constants, step_inputs, is_first) in enumerate(programs):
        args = struct_at(ProgramArgs, address + index * PROGRAM_ARGS.itemsize)
        instructions = memory.keep(program.code.code)
        for routine, row in program.code.starts.items():
            args.routines[cast(int, routine)] = instructions + row * _INSTRUCTION_BYTES
        args.constants = memory.keep(constants)
        args.table = memory.keep(program.lowered.table)
        args.table_bytes = program.lowered.table.strides[0]
        args.step_inputs = memory.keep(step_inputs)
        args.step_bytes = step_inputs.strides[0] if len(step_inputs) > 1 else 0
        args.is_first = bool(is_first)
        args.has_lookahead = bool(program.has_lookahead)
        args.is_unobserved = program.is_unobserved
        args.keeps_weights = program.keeps_weights
    return address


def idle_flags(series: Series, memory: MemoryArena) -> int:
    """Return the address of a flag for each row and element, or 0 if none is idle."""
    idle = series.idle()
    return 0 if idle is None else memory.keep(np.ascontiguousarray(idle.numpy()))


def _set_rows(job: Job, series: Series, memory: MemoryArena) -> None:
    job.start = series.data.start
    job.idle = idle_flags(series, memory)
    job.counters = memory.keep(row_counters(series))


def _set_functions(job: Job) -> None:
    job.interpreter = interpreter().address
    job.item_function = item_function().address
    job.pause = pause()


def _set_particles(job: Job, generations: ParticleBuffer, memory: MemoryArena) -> None:
    kernel_config = generations.kernel_config
    job.size = generations.size
    job.num_tiles = math.ceil(generations.size / TILE_SIZE)
    job.batch_size = generations.batch_size
    job.is_f64 = kernel_config.is_f64
    job.width = len(kernel_config.columns)
    job.columns = memory.keep(np.array(kernel_config.columns, np.int64))
    job.stride = generations.stride
    job.generation_bytes = generations.num_columns * generations.stride
    job.depth = generations.depth
    job.rings = memory.keep(generations.rings)
    job.num_moments = kernel_config.num_moments
    job.flags_offset = 8 * kernel_config.first_flag
    job.partials_bytes = 8 * (step_layout.MOMENTS + 2 * kernel_config.num_moments)


def _set_resampling(job: Job, generations: ParticleBuffer, resampling: ResamplingSettings) -> None:
    job.scheme = generations.kernel_config.scheme
    job.by_entropy = generations.kernel_config.entropy
    job.weighted = generations.kernel_config.weighted
    job.threshold = resampling.threshold
    job.threshold_between = resampling.threshold_between
    job.candidates = resampling.candidates
    job.draws_ancestors = resampling.draws_ancestors
    job.group_size = resampling.group_size
    # The pitch is an odd number of cache lines.
    job.pitch = LANES * (math.ceil(resampling.group_size / LANES) | 1)


def _set_blocks(job: Job, generations: ParticleBuffer, memory: MemoryArena) -> None:
    kernel_config = generations.kernel_config
    job.num_blocks = len(kernel_config.unit_blocks)
    coordinates = [kernel_config.coordinates_of(block) for block in range(job.num_blocks)]
    job.block_coordinates = memory.keep(np.fromiter(chain(*coordinates), np.int64))
    job.block_starts = memory.keep(np.cumsum([0, *map(len, coordinates)], dtype=np.int64))
    job.block_tables = memory.keep(generations.block_tables)
    job.block_bytes = kernel_config.columns_per_block * generations.stride
    job.partials_bytes += 8 * launch_args.PARTIALS_PER_BLOCK * job.num_blocks


def _make_block_job(generations: ParticleBuffer, memory: MemoryArena) -> int:
    """Return the address of a new job that has only what choosing ancestors needs."""
    address = memory.keep(np.zeros(1, JOB))
    job = struct_at(Job, address)
    _set_particles(job, generations, memory)
    _allocate_workspace(job, memory)
    return address


def _allocate_workspace(job: Job, memory: MemoryArena) -> None:
    job.work = memory.allocate(launch_args.COLUMNS * job.stride)
    job.partials = memory.allocate(job.num_tiles * job.partials_bytes)
    job.weight_before = memory.allocate(8 * job.num_tiles)
    if job.weighted:
        job.table = memory.allocate(job.candidates * job.pitch * (8 if job.is_f64 else 4))


def _allocate_thread_memory(
    thread: ThreadContext, registers: int, generations: ParticleBuffer, memory: MemoryArena
) -> None:
    thread.registers = memory.allocate(registers)
    thread.address[SCALARS] = thread.self_address + _SCALARS_OFFSET
    if generations.kernel_config.unit_blocks:
        thread.block_job = _make_block_job(generations, memory)
    elif generations.kernel_config.scheme == step_layout.INDEPENDENT:
        thread.address[SCRATCH] = memory.allocate(8 * TILE_SIZE)
        thread.candidate_buffer = memory.allocate(generations.num_columns * CANDIDATE_STRIDE)
        thread.partials = memory.allocate(8 * step_layout.MOMENTS)
        thread.transpose_buffer = memory.allocate(LANES * TRANSPOSE_ROW_BYTES)
