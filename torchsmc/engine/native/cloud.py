"""The particles of a run in the kernel's memory, and the calls that take them on."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...compiler.lowering.shadows import is_wide
from ...compiler.machine.building import callable_from_python
from ...compiler.machine.frame import BLOCK, LANES
from ...compiler.machine.interpreter import interpreter
from ...data.layout import Layout, Part
from ...resampling import schemes
from ...resampling.classical import ClassicalSelector
from ...resampling.independent import IndependentResampler, IndependentSelector
from ...tensors.tree import State, leaves, tree_map
from ..kernel import job
from ..kernel.blocks import task
from ..kernel.steps import entry
from ..kernel.team import pause, together
from ..plan import Plan
from .routines import Form
from .tracing import Traced

_SCHEMES = {
    schemes.systematic: job.SYSTEMATIC,
    schemes.stratified: job.STRATIFIED,
    schemes.multinomial: job.MULTINOMIAL,
    schemes.residual: job.RESIDUAL,
    schemes.branching: job.BRANCHING,
}
# Rough times in nanoseconds, which only decide how work is cut up and shared.
_INSTRUCTION, _WORTH_A_THREAD, _WORTH_SHARING, _PATIENCE = 0.07, 3e5, 1.2e4, 2e8


def scheme_of(plan: Plan) -> int:
    """The kernel's scheme for a plan, or `UNWEIGHED` if it can only move the particles."""
    selector = plan.selector
    if type(selector) is ClassicalSelector:
        return next((n for f, n in _SCHEMES.items() if f is selector.scheme), job.UNWEIGHED)
    if type(selector) is IndependentSelector and selector.group is None:
        plain = type(selector.resampler).resample is IndependentResampler.resample
        return job.INDEPENDENT if plain else job.UNWEIGHED
    return job.UNWEIGHED


def form_of(plan: Plan, layout: Layout, moments: bool = False) -> Form:
    """The form of the programs of a run."""
    wide, scheme, columns = is_wide(layout.dtype), scheme_of(plan), []
    column = job.LOG_WEIGHTS + 1 + wide
    for part in leaves(layout.state):
        for _ in range(part.shape.numel()):
            columns.append((column, is_wide(part.dtype)))
            column += 1 + is_wide(part.dtype)
    weighted = scheme == job.INDEPENDENT and plan.selector.unbiased
    entropy, exact = plan.policy.criterion == "entropy", "predictive" in plan.recipe.methods
    return Form(
        wide, tuple(columns), scheme, weighted, entropy, moments, exact, plan.recipe.adapted
    )


class Cloud:
    """A ring of generations for each batch member.

    Args:
        plan: The filter.
        layout: The model's.
        form: That of the programs.
        size: The number of particles.
        depth: How many generations are kept.

    Attributes:
        current: The place in the ring of the latest generation.
        key: All random numbers follow from it, the step and the member.
    """

    def __init__(self, plan: Plan, layout: Layout, form: Form, size: int, depth: int = 2) -> None:
        self.layout, self.form, self.size, self.depth = layout, form, size, depth
        self.members, self.current, self.key = layout.batch.numel(), 0, 0
        independent: Any = plan.selector if form.scheme == job.INDEPENDENT else None
        drawn = independent and independent.num_candidates
        self._candidates, group = drawn or (size if independent else 1), size
        if form.weighted:
            width = layout.width * plan.recipe.draws
            group = independent.block_size((size, *layout.batch), width, size)
        self._stride = 4 * LANES * -(-max(size, min(self._candidates, BLOCK)) // LANES)
        self._units = form.columns[-1][0] + 1 + form.columns[-1][1]
        self._ring = _zeros(self.members, depth, self._units * self._stride)
        self._columns, self._claimed = np.array(form.columns, np.int64), np.zeros(1, np.int64)
        self.coordinates = len(form.columns) * form.moments
        self._enter = callable_from_python(entry())
        self._fixed = {
            "interpreter": interpreter().address,
            "task": task().address,
            "pause": pause(),
            "size": size,
            "blocks": -(-size // BLOCK),
            "stride": self._stride,
            "members": self.members,
            "wide": form.wide,
            "scheme": form.scheme,
            "entropy": form.entropy,
            "threshold": plan.policy.threshold,
            "candidates": self._candidates,
            "drawn": bool(drawn),
            "weighted": form.weighted,
            "group": group,
            "pitch": LANES * (-(-group // LANES) | 1),  # An odd number of cache lines.
            "width": len(form.columns),
            "columns": self._columns.ctypes.data,
            "coordinates": self.coordinates,
            "arena": self._ring.ctypes.data,
            "depth": depth,
            "generation": self._ring.strides[1],
            "flags": 8 * (job.SUMMARY + 2 * self.coordinates),
            "tally_bytes": 8 * (job.MOMENTS + 2 * self.coordinates),
            "claimed": self._claimed.ctypes.data,
        }

    def install(
        self, traces: Sequence[Traced], rows: Sequence[np.ndarray], kinds: np.ndarray, start: int
    ) -> None:
        """Say what the steps from `start` on are: step i is of the kind `kinds[i]`.

        Each kind has a trace, and `rows` of the numbers that it fetches. An array of length one
        serves every step. All stay the caller's to change.
        """
        programs, threads = np.zeros(len(traces), job.PROGRAM), torch.get_num_threads()
        for record, trace, own in zip(programs, traces, rows, strict=True):
            code, table = trace.program.code, trace.program.lowered.table
            routines = [code.address(x) if x in code.starts else 0 for x in range(job.INDEX)]
            places = table.ctypes.data, table.strides[0], trace.constants.ctypes.data
            flags = trace.is_first, trace.program.looks
            values = (*places, own.ctypes.data, own.strides[0] * (len(own) > 1), *flags, routines)
            for name, value in zip(job.PROGRAM.names or (), values, strict=True):
                record[name] = value
        self.flags = job.SUMMARY + 2 * self.coordinates
        self.record_size = self.flags + 1 + max(len(x.program.faults) for x in traces)
        codes = [x.program.code for x in traces]
        cost = max(sum(code.cost.values()) for code in codes)
        self._step_time = _INSTRUCTION * (cost + 20) * self.size * self._candidates
        self._by_members = self.members >= threads or self._step_time < _WORTH_SHARING
        threads = min(threads, self.members) if self._by_members else threads
        jobs, seats = np.zeros(threads, job.JOB), np.zeros(threads, job.SEAT)
        fixed = self._fixed | {"programs": programs.ctypes.data, "start": start}
        fixed |= {"kinds": kinds.ctypes.data, "kind_bytes": 8 * (len(kinds) > 1)}
        fixed |= {"record_bytes": 8 * self.record_size}
        fixed["grain"] = min(-(-fixed["blocks"] // (1 if self._by_members else 4 * threads)), 64)
        jobs[:] = tuple(fixed.get(name, 0) for name in job.JOB.names or ())
        self._held = [traces, rows, kinds, programs]
        for number in range(threads):
            self._seat(jobs, seats, number, max(code.registers for code in codes))
        self._jobs, self._seats = jobs, seats
        self._words, self._first = jobs.view(np.int64).reshape(threads, -1), int(seats["own"][0])

    def longest(self) -> int:
        """How many steps a call may have, and still return soon."""
        return max(1, int(_PATIENCE / (self._step_time * self.members)))

    def advance(self, t: int, records: np.ndarray, address: int | None = None) -> None:
        """Take the steps from `t` on, and fill in their `records`, which start at zero."""
        steps, words = len(records), self._words
        time = self._step_time * self.members * steps
        shared = time > _WORTH_A_THREAD and len(words) > 1
        helpers = shared and not self._by_members
        address = address or records.ctypes.data
        words[:, _CALL] = t, self.current, steps, helpers, address, self.key
        self._claimed[0] = 0
        if shared or time > 2 * _PATIENCE:
            together(self._enter, self._jobs, self._seats, time > 2 * _PATIENCE, (self, records))
        else:
            self._enter(self._first, 0)
        self.current = (self.current + steps) % self.depth

    def put(self, particles: State, log_weights: Tensor | None) -> None:
        """Set the latest generation. None stands for no particles, or for equal weights."""
        weights = self._view(job.LOG_WEIGHTS, 1, self.form.wide)[:, self.current]
        weights[:] = -math.log(self.size) if log_weights is None else self._entering(log_weights)
        if particles is not None:
            tree_map(
                lambda view, x: np.copyto(view[:, self.current], self._entering(x), "unsafe"),
                self._state(),
                particles,
            )

    def generations(self, count: int) -> tuple[State, Tensor, Tensor]:
        """Copies of the particles, log weights and ancestors of the last `count` steps."""
        places, batch = np.arange(self.current + 1 - count, self.current + 1), self.layout.batch

        def leaving(part: Part, view: np.ndarray) -> Tensor:
            out = torch.empty((count, self.size, *batch, *part.shape), dtype=part.dtype)
            flat = out.numpy().reshape(count, self.size, self.members, -1)
            for row, place in zip(flat, places % self.depth, strict=True):
                np.copyto(row, view[:, place].transpose(2, 0, 1), "unsafe")
            return out

        weights = self._view(job.LOG_WEIGHTS, 1, self.form.wide)
        ancestors = self._view(job.ANCESTORS, 1, False).view(np.int32)
        return (
            tree_map(leaving, self.layout.state, self._state()),
            leaving(Part(torch.Size(), self.layout.dtype), weights),
            leaving(Part(torch.Size(), torch.int64), ancestors),
        )

    def latest(self) -> tuple[State, Tensor]:
        """Copies of the particles and their log weights."""
        particles, log_weights, _ = self.generations(1)
        return tree_map(lambda x: x[0], particles), log_weights[0]

    def _entering(self, x: Tensor) -> np.ndarray:
        return x.detach().numpy().reshape(self.size, self.members, -1).transpose(1, 2, 0)

    def _state(self) -> State:
        place = 0

        def view(part: Part) -> np.ndarray:
            nonlocal place
            (column, wide), place = self.form.columns[place], place + part.shape.numel()
            return self._view(column, part.shape.numel(), wide)

        return tree_map(view, self.layout.state)

    def _view(self, column: int, count: int, wide: bool) -> np.ndarray:
        """`(members, depth, count, size)`."""
        part = self._ring[..., column * self._stride : (column + (count << wide)) * self._stride]
        part = part.view(np.float64 if wide else np.float32)
        return part.reshape(self.members, self.depth, count, -1)[..., : self.size]

    def _seat(self, jobs: Any, seats: Any, number: int, registers: int) -> None:
        def room(size: int) -> int:
            self._held.append(memory := _zeros(size + 8 * BLOCK))
            return memory.ctypes.data

        seat, leads, fixed = seats[number], self._by_members or number == 0, self._fixed
        own = seats.ctypes.data + number * seats.itemsize
        seat["own"], seat["job"] = own, jobs.ctypes.data + number * leads * jobs.itemsize
        seat["helps"], seat["registers"] = not leads, room(registers)
        seat["address"][job.GIVEN] = own + job.offset_of(job.SEAT, "given")
        if self.form.scheme == job.INDEPENDENT:
            seat["spare"], seat["tally"] = room(4 * BLOCK * self._units), room(0)
            seat["tile"] = room(8 * BLOCK * LANES)
        seat["address"][job.SCRATCH] = room(0)
        if leads:
            lead = jobs[number]
            lead["work"] = room(job.COLUMNS * self._stride)
            lead["tallies"] = room(fixed["blocks"] * fixed["tally_bytes"])
            lead["offsets"] = room(8 * fixed["blocks"])
            if self.form.weighted:
                lead["table"] = room(self._candidates * fixed["pitch"] << 2 + self.form.wide)


_CALL = slice(job.offset_of(job.JOB, "t") // 8, job.offset_of(job.JOB, "key") // 8 + 1)


def _zeros(*shape: int) -> np.ndarray:
    """Bytes that start on a cache line. Pages that are never touched take no memory."""
    whole = np.zeros(math.prod(shape) + 64, np.uint8)
    skip = -whole.ctypes.data % 64
    return whole[skip : skip + math.prod(shape)].reshape(shape)
