"""The host's side of a back end whose time loop runs in a kernel."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from operator import itemgetter
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from torch import Tensor

from ...compiler.errors import Unsupported
from ...compiler.ir import step_layout
from ...compiler.ir.smc_step import KernelConfig
from ...compiler.trace.filter_steps import StepKind, layout_of_steps
from ...core.accumulator import LikelihoodAccumulator
from ...core.backend import Parameters, Task
from ...core.by_observation import stack_summaries
from ...core.step import StepReport
from ...core.summaries import Summaries, ess_only, history_only
from ...data.series import Missingness, Observation, Series
from ...data.step import without_idle
from ...tensors.context import is_host
from ...tensors.pytree import State, leaves, map_instances, tree_map
from ...tensors.rng_streams import Stream, rng_state_hash
from ..eager import EagerBackend
from .held_programs import as_numbers
from .history import history_in_kernel
from .kernel_config import resampling_settings
from .programs import LoadedProgram, RunnableProgram
from .records import (
    read_block_reports,
    read_check_values,
    read_field,
    read_increments,
    read_moments,
)
from .step_inputs import StepInputs, pack_step_inputs, require_exact_integers

_HISTORY = ("particles", "log_weights", "ancestors")


def wants_moments(task: Task) -> bool:
    """Return whether the task asks for just the means and variances that the kernel computes."""
    summary = task.summary
    is_plain = task.is_online or (isinstance(summary, Summaries) and summary.has_no_extras)
    return is_plain and task.model.signature.periods is None


class Generations(Protocol):
    """A ring of `depth` generations for each batch element, in a kernel's memory."""

    depth: int
    batch_size: int

    def put(self, slot: int, particles: State | None, log_weights: Tensor | None) -> None:
        """Write to a slot. None keeps the slot's particles, or gives equal weights."""

    def read_slots(self, slots: Sequence[int]) -> tuple[State, Tensor, Tensor]:
        """Return stacked copies of the particles, log weights and ancestors of adjacent slots."""

    def at(self, slot: int) -> tuple[State, Tensor]:
        """Return copies of the particles and log weights in one slot."""


class KernelLaunch(Protocol):
    """A kernel with its arguments."""

    @property
    def record_size(self) -> int:
        """The number of entries in the record of one step and batch element."""

    def max_steps(self) -> int:
        """Return the most steps that one call can take and still return promptly."""

    def advance(self, t: int, start_slot: int, key: int, records: np.ndarray) -> None:
        """Take the steps from `t` on, after the generation in `start_slot`, and fill `records`."""


_G = TypeVar("_G", bound=Generations)


class _ScheduledSeries(NamedTuple):
    """A series that is ready to run.

    Attributes:
        series: The data.
        schedule: For each row of the series, the index of its program.
        launch: The kernel launch that takes the steps.
        step_inputs: For each program, the numbers that it reads at each step.
    """

    series: Series
    schedule: np.ndarray
    launch: KernelLaunch
    step_inputs: list[StepInputs]


class KernelBackend(ABC, Generic[_G]):
    """Runs whole filter steps in a kernel. Step 0 runs eagerly if it has no program.

    Attributes:
        kernel_config: The configuration that the programs were built for.
        programs: The program for each kind of step.
        name: What `explain` calls the back end.
        max_numbers_per_call: The limit on the history or records of one call of the kernel.
    """

    name: str
    max_numbers_per_call: int

    def __init__(
        self, task: Task, kernel_config: KernelConfig, programs: dict[StepKind, LoadedProgram]
    ) -> None:
        self.kernel_config = kernel_config
        self.programs = programs
        self._task = task
        summary, signature, size = task.summary, task.model.signature, task.config.size
        is_built_in = kernel_config.moments or summary in (
            None,
            ess_only,
            history_only,
            history_in_kernel,
        )
        self._summary_by_step = None if is_built_in else summary
        self._reports_history = (
            not is_built_in or summary is history_only or getattr(summary, "history", False)
        )
        per_element = (size if self._reports_history else 4) * (signature.width + 2)
        per_step = per_element * signature.batch.numel()
        self._max_steps = max(1, min(len(task.series), self.max_numbers_per_call // per_step))
        self._resampling = resampling_settings(task.config, signature, kernel_config, size)
        depth = 1 + (self._max_steps if self._reports_history else 1)
        if summary is history_in_kernel:
            depth = 1 + len(task.series)
        self._generations = self._new_generations(depth)
        require_exact_integers(leaves(task.particles))
        self._scheduled = self._schedule(task.series)
        self._slot = 0  # The slot of the latest generation.
        self._key = 0

    def set_parameters(self, parameters: Parameters) -> None:
        """Replace the values of a prepared run's parameters."""
        numbers = as_numbers(parameters)
        for program in self.programs.values():
            program.constants[: len(numbers)] = numbers

    def set_inputs(self, inputs: State) -> None:
        """Replace the inputs of the task's series with others of the same shapes."""
        tensors = leaves(inputs)
        require_exact_integers(tensors)
        for step_inputs in self._scheduled.step_inputs:
            for part, x in zip(step_inputs.parts[-len(tensors) :], tensors, strict=True):
                part[...] = x.numpy(force=True)

    def load(
        self, particles: State | None, log_weights: Tensor | None, stream: Stream | None = None
    ) -> None:
        """See `Backend`. The key is a hash of `stream`, or else of the current random state."""
        self._load_slot(0, particles, log_weights)
        self._key = rng_state_hash(stream)

    def take(
        self, series: Series, rows: range, accumulator: LikelihoodAccumulator
    ) -> tuple[range, StepReport]:
        """See `Backend`. Raises `Unsupported` if a new series has a step with no program."""
        t = series.data.start + rows.start
        if t == 0 and None not in self.programs:
            return self._take_first_step_eagerly(series, accumulator)
        if series is not self._scheduled.series:
            if layout_of_steps(series) != layout_of_steps(self._task.series):
                raise Unsupported("these steps hold other tensors than the programs read")
            self._scheduled = self._schedule(series)
        launch = self._scheduled.launch
        rows = rows[: min(self._max_steps, launch.max_steps())]
        records = np.zeros((len(rows), self._generations.batch_size, launch.record_size))
        launch.advance(t, self._slot, self._key, records)
        self._slot = (self._slot + len(rows)) % self._generations.depth
        return rows, accumulator.add_steps(t, self._reports(series, rows, records))

    def latest(self) -> tuple[State, Tensor]:
        """See `Backend`."""
        return self._generations.at(self._slot)

    @abstractmethod
    def _new_generations(self, depth: int) -> _G:
        """Return memory for so many generations."""

    @abstractmethod
    def _prepare_launch(
        self, programs: Sequence[RunnableProgram], schedule: np.ndarray, series: Series
    ) -> KernelLaunch:
        """Return a launch in which row i of the series runs `programs[schedule[i]]`.

        The launch must skip `series.idle()`, and seed each row as `SUBSTEP_COUNTER` describes.
        """

    def _load_slot(self, slot: int, particles: State | None, log_weights: Tensor | None) -> None:
        self._slot = slot
        self._generations.put(slot, particles, log_weights)

    def _take_first_step_eagerly(
        self, series: Series, accumulator: LikelihoodAccumulator
    ) -> tuple[range, StepReport]:
        task = self._task
        eager = EagerBackend(
            task._replace(summary=ess_only) if task.summary is history_in_kernel else task
        )
        eager.load(None, None)
        taken = eager.take(series, range(1), accumulator)
        self._load_slot(1, *eager.latest())
        self._key = rng_state_hash()
        return taken

    def _schedule(self, series: Series) -> _ScheduledSeries:
        """Choose the program for each row of a series, and prepare the launch."""
        start = series.data.start
        kinds: list[StepKind] = list(series.missingness)
        if start == 0:
            kinds[0] = None
        if set(kinds) - {None} - set(self.programs):
            raise Unsupported("this kind of step has no program")
        schedule = np.zeros(len(series), np.int64)
        step = without_idle(series.stacked_steps())
        runnables = []
        all_step_inputs = []
        for index, (kind, program) in enumerate(self.programs.items()):
            used = [row for row, row_kind in enumerate(kinds) if row_kind is kind]
            schedule[used] = index
            has_missing = bool(used) and series.missingness[used[0]] is not Missingness.NONE
            y = Observation(series.y, series.seen if has_missing else None)
            step_inputs = pack_step_inputs(y, step, program.time_expressions, used)
            all_step_inputs.append(step_inputs)
            runnables.append(program.with_step_inputs(step_inputs, is_first=kind is None))
        launch = self._prepare_launch(runnables, schedule, series)
        return _ScheduledSeries(series, schedule, launch, all_step_inputs)

    def _reports(self, series: Series, rows: range, records: np.ndarray) -> StepReport:
        """Return the stacked reports of the steps that were just taken."""
        model = self._task.model
        signature = model.signature
        cut = slice(rows.start, rows.stop)
        programs = [loaded.program for loaded in self.programs.values()]
        schedule = self._scheduled.schedule[cut]
        seen = None if series.seen is None else series.seen[cut]
        report = {
            "increment": read_increments(model, records, seen),
            "check_values": read_check_values(
                records, programs, schedule, self.kernel_config, signature.batch
            ),
            "ess": read_field(records, step_layout.ESS, signature.batch).to(signature.dtype),
        }
        if self.kernel_config.unit_blocks:
            report |= read_block_reports(records, self.kernel_config, signature, seen)
        if self.kernel_config.moments:
            report["mean"] = read_moments(records, 0, self.kernel_config, signature)
            report["variance"] = read_moments(records, 1, self.kernel_config, signature)
        if not is_host(signature.device):
            report = map_instances(lambda x: x.to(signature.device), report)
        if not self._reports_history:
            return report
        depth = self._generations.depth
        slots = [(self._slot - age) % depth for age in reversed(range(len(rows)))]
        history = dict(zip(_HISTORY, self._generations.read_slots(slots), strict=True))
        if self._summary_by_step is None:
            return report | history
        summaries = []
        for index, row in enumerate(rows):
            x, log_weights, ancestors = tree_map(itemgetter(index), history).values()
            summaries.append(
                self._summary_by_step(model, (x, log_weights, ancestors), *series[row])
            )
        return report | stack_summaries(summaries) | {"ess": report["ess"]}
