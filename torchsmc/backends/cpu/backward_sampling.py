"""The smoothers in the kernel: walks through a history that lies in a ring of generations."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...compiler.ir.smc_step import KernelConfig
from ...core.accumulator import LikelihoodAccumulator
from ...core.backend import Parameters, Task
from ...tensors.pytree import State, leaves
from .kernel import launch_args, smoother_state
from .kernel.backward_sampling import marginals_entry, paths_entry
from .kernel.smoother_state import WALKER, Walker
from .kernel.thread_pool import together
from .kernel_config import form_of
from .launch import Memory, addresses_of, programs_at, rough_time, sharing
from .particle_buffers import ParticleBuffer
from .programs import Loaded
from .records import witnesses_of
from .step_inputs import require_exact, rows_of
from .transition_density import Pairs
from .vm.frame import BLOCK
from .vm.interpreter import interpreter
from .vm.jit_cache import NativeFunction, callable_from_python
from .vm.structs import struct_at

_METHODS = {
    "genealogy": smoother_state.GENEALOGY,
    "mcmc": smoother_state.METROPOLIS,
    "backward": smoother_state.BACKWARD,
}


class Walk(NamedTuple):
    """A program of pairs, ready to be taken through histories of its series.

    Attributes:
        program: None where no density is needed.
        address: That of the kernel's `Program`, or 0.
        memory: What that refers to.
        said: The kinds of warning that have been given.
    """

    task: Task
    form: KernelConfig
    program: Loaded | None
    address: int
    memory: Memory
    said: set[object]

    @classmethod
    def of(cls, pairs: Pairs, program: Loaded | None) -> "Walk":
        """It raises `Unsupported` for a series that the program cannot hold."""
        memory = Memory()
        address = 0
        if program is not None:
            rows = rows_of(
                *pairs.stacked(), program.time_expressions, range(1, len(pairs.task.series))
            )
            address = programs_at([program.with_rows(rows)], memory)
        return cls(pairs.task, pairs.form, program, address, memory, set())

    def ring(self, size: int, steps: int) -> ParticleBuffer:
        """An empty one for that many steps of that many particles, which go from place 1 on."""
        return ParticleBuffer(self.task.model.signature, self.form, size, 1 + steps, 1)

    def team(self, history: ParticleBuffer, steps: int, outputs: int, asked: int) -> "Team":
        """Walkers for the first `steps` of a history.

        A step has that many `outputs`, and asks about `asked` pairs.
        """
        code = self.program and self.program.program.code
        cost = sum(code.cost.values()) if code else 0
        time = rough_time(cost, history.members * steps * asked)
        is_shared, is_long = sharing(time)
        threads = min(torch.get_num_threads(), history.members) if is_shared else 1
        faults = len(self.program.program.faults) if self.program else 0
        records = np.zeros((steps, history.members, self.form.first_flag + 1 + faults))
        memory = Memory()
        claimed = memory.hold(np.zeros(1, np.int64))
        key = int(torch.randint(2**62, ()))
        walkers = np.zeros(threads, WALKER)
        for address in addresses_of(walkers):
            one = struct_at(Walker, address)
            one.own = address
            one.claimed = claimed
            one.interpreter = interpreter().address
            one.program = self.address
            one.steps = steps
            one.key = key
            one.outputs = outputs
            one.flags = records.ctypes.data + 8 * self.form.first_flag
            one.record_bytes = records.strides[1]
            one.registers = memory.room(code.registers if code else 0)
            _set_history(one, history, memory)
            _furnish(one, memory)
        return Team(walkers, records, is_long, (self, history, memory))

    def check(self, records: np.ndarray, t: int, alive: Tensor) -> None:
        """Raise or warn as eager would, for the steps from `t` of the members that are `alive`."""
        if self.program is None or not records[..., self.form.first_flag].any():
            return
        batch = self.task.model.signature.batch
        schedule = np.zeros(len(records), np.int64)
        found = witnesses_of(records, [self.program.program], schedule, self.form, batch)
        accumulator = LikelihoodAccumulator(torch.zeros(batch), self.task.config.size)
        check_values = {key: check_value.where(alive, 0.0) for key, check_value in found.items()}
        accumulator.add_steps(
            t, {"increment": torch.zeros(len(records), *batch), "witnesses": check_values}
        )
        accumulator.close(self.said)


class Team(NamedTuple):
    """Walkers that share the members of one call.

    Attributes:
        walkers: One for each thread. The caller fills in what is to be made.
        records: Where they raise flags, `(steps, members, numbers)`.
        is_long: Whether the call would keep Ctrl-C waiting.
        held: What else they have addresses of.
    """

    walkers: np.ndarray
    records: np.ndarray
    is_long: bool
    held: object

    def enter(self, entry: NativeFunction, out: np.ndarray, *held: object) -> None:
        """Do the work. `out` takes the results, `(members, places, ...)`."""
        self.walkers["out"] = out.ctypes.data
        self.walkers["out_bytes"] = out.strides[0]
        self.walkers["out_step_bytes"] = out.strides[1]
        function = callable_from_python(entry)
        together(function, self.walkers, self.walkers, self.is_long, (self, out, held))


class CpuBackwardSampler:
    """Draws paths through the history of a task's series, or weights its particles.

    Use it under the model's `settings` and the run's stream.

    Args:
        task: Its particles are an example, of any step.
        method: As `ParticleFilter.smooth` has it. The marginal weights need `"backward"`.
        is_vouched: As for `Pairs`.
    """

    def __init__(self, task: Task, method: str, is_vouched: bool) -> None:
        require_exact(leaves(task.particles))
        form = form_of(task.config, task.model.signature)
        pairs = Pairs(task, form, is_table=method == "backward", is_vouched=is_vouched)
        needs_density = method != "genealogy" and len(task.series) > 1
        self.launcher = Walk.of(pairs, pairs.loaded()[0] if needs_density else None)
        self._method = method

    def set_parameters(self, parameters: Parameters) -> None:
        """Put in other values for those of the task's `Source`."""
        if self.launcher.program is not None:
            numbers = np.concatenate([x.numpy().ravel() for x in parameters.values()])
            self.launcher.program.constants[: len(numbers)] = numbers

    def paths(
        self, history: ParticleBuffer, last: Tensor, moves: int, alive: Tensor
    ) -> tuple[State, Tensor]:
        """The paths, `(T, M, *batch, *event)`, and which particle each is at each step.

        Args:
            history: It has row r at place r + 1.
            last: The particles at which they end, `(M, *batch)`.
            moves: How many steps a Metropolis chain takes.
            alive: The members whose faults count.
        """
        steps, size = history.depth - 1, len(last)
        paths = self.launcher.ring(size, steps)
        paths.ancestors()[:, steps, 0] = last.numpy().reshape(size, -1).T
        asked = {"genealogy": size, "mcmc": size * (1 + moves), "backward": size * history.size}
        team = self.launcher.team(history, steps, size, asked[self._method])
        team.walkers["stride"][:, launch_args.NEW] = paths.stride
        team.walkers["method"] = _METHODS[self._method]
        team.walkers["moves"] = moves
        team.enter(paths_entry(), paths.rings)
        self.launcher.check(team.records, self.launcher.task.series.data.start, alive)
        particles, _, chosen = paths.read_slots(range(1, steps + 1))
        return particles, chosen

    def marginals(self, history: ParticleBuffer, last: Tensor, alive: Tensor) -> Tensor:
        """The log weights given the whole series, `(T, N, *batch)`, from those of the last step."""
        steps, size = history.depth - 1, history.size
        weights = np.zeros((history.members, 1 + steps, size))
        weights[:, steps] = last.exp().numpy().reshape(size, -1).T
        team = self.launcher.team(history, steps, size, 2 * size * size)
        team.enter(marginals_entry(), weights)
        self.launcher.check(team.records, self.launcher.task.series.data.start, alive)
        by_step = torch.from_numpy(weights[:, 1:]).permute(1, 2, 0)
        by_step = by_step / by_step.sum(1, keepdim=True)
        return by_step.log().to(last.dtype).reshape(steps, *last.shape)


def _set_history(one: Walker, history: ParticleBuffer, memory: Memory) -> None:
    one.size = history.size
    one.members = history.members
    one.is_f64 = history.form.is_f64
    one.width = len(history.form.columns)
    one.columns = memory.hold(np.array(history.form.columns, np.int64))
    one.rings = history.rings.ctypes.data
    one.ring_bytes = history.rings.strides[0]
    one.generation_bytes = history.rings.strides[1]
    one.stride[launch_args.OLD] = one.stride[launch_args.NEW] = history.stride


def _furnish(one: Walker, memory: Memory) -> None:
    one.stride[launch_args.WORK] = 4 * BLOCK * math.ceil(one.size / BLOCK)
    one.address[launch_args.WORK] = memory.room(
        smoother_state.COLUMNS * one.stride[launch_args.WORK]
    )
    one.address[launch_args.SCALARS] = memory.room(8 * one.width)
    one.address[launch_args.PARTIALS] = memory.room(8 * (launch_args.MOMENTS + one.outputs))
    one.best = memory.room(8 * one.outputs)
    one.mass = memory.room(8 * one.outputs)
