"""Programs and generations laid out as the kernel's jobs and seats, ready to be called."""

import math
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple, cast

import numpy as np
import torch

from .kernel import launch_args
from .kernel.independent_resampling import SPARE_STRIDE, TILE_ROW
from .kernel.launch_args import JOB, PROGRAM, SEAT, Job, Program, Seat
from .kernel.thread_pool import pause, together
from .kernel.tiles import task
from .kernel.time_loop import entry
from .particle_buffers import CACHE_LINE, ParticleBuffer
from .vm.assembler import Assembly
from .vm.frame import BLOCK, INSTRUCTION_WORDS, LANES
from .vm.interpreter import interpreter
from .vm.jit_cache import EntryPoint, callable_from_python
from .vm.structs import offset_of, struct_at

# Rough times in nanoseconds, which only decide how work is cut up and shared.
_INSTRUCTION = 0.07  # The simplest, for one particle.
_WORTH_SHARING = 1.2e4  # A step whose blocks are worth sharing among threads.
_WORTH_A_THREAD = 3e5  # A call that is worth starting threads for.
_PATIENCE = 2e8  # A call that may keep Ctrl-C waiting.

_OWN_COST = 20  # The kernel's own work on a particle, in instructions.
_ITEMS_PER_THREAD = 4  # Of a phase that is shared, so that a slow thread holds up little.
_MOST_GRAIN = 64  # Blocks in an item.
_INSTRUCTION_BYTES = 4 * INSTRUCTION_WORDS
_GIVEN = offset_of(Seat, "given")


class Selection(NamedTuple):
    """The numbers of resampling that no program depends on. See `Job`."""

    threshold: float
    candidates: int
    drawn: bool
    group: int


class Runnable(NamedTuple):
    """The program for a kind of step, with numbers that the caller may change. See `Program`."""

    code: Assembly
    table: np.ndarray
    constants: np.ndarray
    rows: np.ndarray  # A row for each step, or one for all.
    is_first: bool
    looks: bool
    faults: int  # How many flags it may raise.
    is_blind: bool = False


class Launch(NamedTuple):
    """What `prepare` has laid out. One thread at a time may call it."""

    enter: EntryPoint  # The kernel.
    jobs: np.ndarray  # One for each leader.
    seats: np.ndarray  # One for each thread.
    job_views: tuple[Job, ...]  # The jobs again, as structs.
    first_seat: int  # Its address.
    claimed: np.ndarray  # See `Job.claimed`.
    record_size: int  # Numbers in the record of a step and member.
    step_time: float  # Roughly, for all members, in nanoseconds.
    held: tuple[np.ndarray, ...]  # All else that the jobs and seats have addresses of.

    def longest(self) -> int:
        """How many steps a call may have, and still return soon."""
        return max(1, int(_PATIENCE / self.step_time))

    def advance(
        self, t: int, current: int, key: int, records: np.ndarray, address: int | None = None
    ) -> None:
        """Take the steps from `t` on, and fill in their `records`, which start at zero.

        Args:
            t: The first step.
            current: The place in the rings of the generation before it.
            key: All random numbers follow from it, the step and the member.
            records: `(steps, members, record_size)`.
            address: Theirs, which is slow to look up, if the caller has it.
        """
        is_worth_threads, long = sharing(self.step_time * len(records))
        shared = is_worth_threads and len(self.seats) > 1
        for job in self.job_views:
            job.first_step = t
            job.steps = len(records)
            job.current = current
            job.records = address or records.ctypes.data
            job.key = key
            job.has_helpers = shared and len(self.jobs) == 1
            job.stop = False
        self.claimed[0] = 0
        if shared or long:
            together(self.enter, self.jobs, self.seats, long, (self, records))
        else:
            self.enter(self.first_seat, 0)


def rough_time(cost: int, particles: int) -> float:
    """How many nanoseconds routines of this cost take on that many particles."""
    return _INSTRUCTION * (cost + _OWN_COST) * particles


def sharing(time: float) -> tuple[bool, bool]:
    """Whether a call that takes so long is worth threads, and would keep Ctrl-C waiting."""
    return time > _WORTH_A_THREAD, time > 2 * _PATIENCE


def prepare(
    generations: ParticleBuffer,
    selection: Selection,
    kinds: Sequence[Runnable],
    schedule: np.ndarray,
    start: int,
) -> Launch:
    """The launch in which step `start + i` is of the kind `schedule[i]`, or all are of its one.

    Either each thread leads a job and takes whole members, or one leads and the others help.
    """
    cost = max(sum(kind.code.cost.values()) for kind in kinds)
    member_time = rough_time(cost, generations.size * selection.candidates)
    threads = torch.get_num_threads()
    by_members = generations.members >= threads or member_time < _WORTH_SHARING
    if by_members:
        threads = min(threads, generations.members)

    memory = Memory()
    jobs = np.zeros(threads if by_members else 1, JOB)
    job_addresses = addresses_of(jobs)
    job_views = tuple(struct_at(Job, address) for address in job_addresses)
    claimed = np.zeros(1, np.int64)
    record_size = generations.form.first_flag + 1 + max(kind.faults for kind in kinds)

    job = job_views[0]
    _set_functions(job)
    _set_particles(job, generations, memory)
    _set_resampling(job, generations, selection)
    _set_patches(job, generations, memory)
    job.programs = programs_at(kinds, memory)
    job.start = start
    job.kinds = memory.hold(schedule)
    job.kind_bytes = schedule.strides[0] if len(schedule) > 1 else 0
    job.record_bytes = 8 * record_size
    job.claimed = memory.hold(claimed)
    items = 1 if by_members else _ITEMS_PER_THREAD * threads
    job.grain = min(math.ceil(job.blocks / items), _MOST_GRAIN)
    if len(jobs) > 1:
        jobs[1:] = jobs[0]
    for job in job_views:
        _give_workspace(job, memory)

    seats = np.zeros(threads, SEAT)
    seat_addresses = addresses_of(seats)
    registers = max(kind.code.registers for kind in kinds)
    for number, address in enumerate(seat_addresses):
        seat = struct_at(Seat, address)
        seat.own = address
        seat.helps = number >= len(jobs)
        seat.job = job_addresses[0 if seat.helps else number]
        _furnish(seat, registers, generations, memory)

    return Launch(
        enter=callable_from_python(entry()),
        jobs=jobs,
        seats=seats,
        job_views=job_views,
        first_seat=seat_addresses[0],
        claimed=claimed,
        record_size=record_size,
        step_time=member_time * generations.members,
        held=tuple(memory.arrays),
    )


class Memory:
    """Gives addresses, and keeps alive what lies at them."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def hold(self, array: np.ndarray) -> int:
        """The address of an array."""
        self.arrays.append(array)
        return array.ctypes.data

    def room(self, size: int) -> int:
        """That many bytes from the start of a cache line, and more for a vector to run into."""
        address = self.hold(np.zeros(size + 8 * BLOCK + CACHE_LINE, np.uint8))
        return address + -address % CACHE_LINE


def addresses_of(structs: np.ndarray) -> range:
    """Where each of an array of structs lies."""
    first = structs.ctypes.data
    return range(first, first + structs.nbytes, structs.itemsize)


def programs_at(kinds: Sequence[Runnable], memory: Memory) -> int:
    """The address of a `Program` for each kind."""
    programs = memory.hold(np.zeros(len(kinds), PROGRAM))
    for number, kind in enumerate(kinds):
        program = struct_at(Program, programs + number * PROGRAM.itemsize)
        instructions = memory.hold(kind.code.code)
        for routine, row in kind.code.starts.items():
            program.routines[cast(int, routine)] = instructions + row * _INSTRUCTION_BYTES
        program.constants = memory.hold(kind.constants)
        program.table = memory.hold(kind.table)
        program.table_bytes = kind.table.strides[0]
        program.rows = memory.hold(kind.rows)
        program.row_bytes = kind.rows.strides[0] if len(kind.rows) > 1 else 0
        program.is_first = bool(kind.is_first)
        program.looks = bool(kind.looks)
        program.is_blind = kind.is_blind
    return programs


def _set_functions(job: Job) -> None:
    job.interpreter = interpreter().address
    job.task = task().address
    job.pause = pause()


def _set_particles(job: Job, generations: ParticleBuffer, memory: Memory) -> None:
    form = generations.form
    job.size = generations.size
    job.blocks = math.ceil(generations.size / BLOCK)
    job.members = generations.members
    job.is_f64 = form.is_f64
    job.width = len(form.columns)
    job.columns = memory.hold(np.array(form.columns, np.int64))
    job.stride = generations.stride
    job.generation_bytes = generations.units * generations.stride
    job.depth = generations.depth
    job.rings = memory.hold(generations.rings)
    job.num_moments = form.num_moments
    job.flags_offset = 8 * form.first_flag
    job.tally_bytes = 8 * (launch_args.MOMENTS + 2 * form.num_moments)


def _set_resampling(job: Job, generations: ParticleBuffer, selection: Selection) -> None:
    job.scheme = generations.form.scheme
    job.by_entropy = generations.form.entropy
    job.weighted = generations.form.weighted
    job.threshold = selection.threshold
    job.candidates = selection.candidates
    job.drawn = selection.drawn
    job.group = selection.group
    job.pitch = LANES * (math.ceil(selection.group / LANES) | 1)  # An odd number of cache lines.


def _set_patches(job: Job, generations: ParticleBuffer, memory: Memory) -> None:
    form = generations.form
    coordinates = [form.coordinates_of(patch) for patch in range(len(form.unit_blocks))]
    job.unit_blocks = len(form.unit_blocks)
    job.patch_coordinates = memory.hold(np.fromiter(chain(*coordinates), np.int64))
    job.patch_starts = memory.hold(np.cumsum([0, *map(len, coordinates)], dtype=np.int64))
    job.patch_tables = memory.hold(generations.patch_tables)
    job.patch_bytes = form.columns_per_block * generations.stride
    job.tally_bytes += 8 * launch_args.PATCH_SLOTS * job.unit_blocks


def _patch_job(generations: ParticleBuffer, memory: Memory) -> int:
    """The address of a job that has what it takes to pick ancestors."""
    address = memory.hold(np.zeros(1, JOB))
    job = struct_at(Job, address)
    _set_particles(job, generations, memory)
    _give_workspace(job, memory)
    return address


def _give_workspace(job: Job, memory: Memory) -> None:
    job.work = memory.room(launch_args.COLUMNS * job.stride)
    job.tallies = memory.room(job.blocks * job.tally_bytes)
    job.weight_before = memory.room(8 * job.blocks)
    if job.weighted:
        job.table = memory.room(job.candidates * job.pitch * (8 if job.is_f64 else 4))


def _furnish(seat: Seat, registers: int, generations: ParticleBuffer, memory: Memory) -> None:
    seat.registers = memory.room(registers)
    seat.address[launch_args.SCALARS] = seat.own + _GIVEN
    if generations.form.unit_blocks:
        seat.patch_job = _patch_job(generations, memory)
    elif generations.form.scheme == launch_args.INDEPENDENT:
        seat.address[launch_args.SCRATCH] = memory.room(8 * BLOCK)
        seat.spare = memory.room(generations.units * SPARE_STRIDE)
        seat.tally = memory.room(8 * launch_args.MOMENTS)
        seat.tile = memory.room(LANES * TILE_ROW)
