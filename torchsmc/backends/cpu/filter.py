"""The back end whose time loop is the kernel's.

With the summary `kernel_history.history_in_kernel` its ring holds every generation of the series, and nothing is
copied out. `CpuBackend.kernel_history()` then gives what a pass backwards needs.
"""

from operator import itemgetter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...compiler.errors import Unsupported
from ...compiler.ir.smc_step import KernelConfig
from ...compiler.trace.filter_steps import StepKind
from ...core.accumulator import LikelihoodAccumulator
from ...core.backend import Parameters, Task
from ...core.step import StepReport, Summary
from ...core.summaries import Summaries, ess_only, history_only
from ...data.series import Missingness, Observation, Series, Step
from ...tensors.pytree import State, leaves, tree_map, tree_stack
from ...tensors.rng_streams import rng_state_hash
from ..eager import EagerBackend
from .history import history_in_kernel
from .kernel import launch_args
from .kernel_config import selection_of
from .launch import Launch, prepare
from .particle_buffers import ParticleBuffer
from .programs import Loaded
from .records import blocks_of, column_of, increments_of, moments_of, witnesses_of
from .step_inputs import Rows, require_exact, rows_of

_KEPT = 2**22  # The most numbers of history, or of records, in one call.
_HISTORY = ("particles", "log_weights", "ancestors")


def wants_moments(task: Task) -> bool:
    """Whether the kernel's own means and variances are the estimates that are asked for."""
    summary = task.summary
    is_plain = task.is_online or (isinstance(summary, Summaries) and summary.has_no_extras)
    return is_plain and task.model.signature.periods is None


class _Scheduled(NamedTuple):
    """A series, the place among the programs of each row's, and the launch that takes them.

    Each program fetches from its own `rows`.
    """

    series: Series
    schedule: np.ndarray
    launch: Launch
    rows: list[Rows]


class KernelHistory(NamedTuple):
    """A whole run as the kernel left it. It holds until the back end is loaded again.

    Attributes:
        generations: Row r of the series is at place r + 1. Place 0 has what was loaded before it.
        programs: By the kind of step. Step 0 was taken eagerly if None is not among them.
        schedule: For each row, the place of its program among them.
        rows: For each program, the numbers that it fetched at each step.
        launch: What took the steps.
        key: All its random numbers followed from this, the step and the member.
    """

    generations: ParticleBuffer
    programs: dict[StepKind, Loaded]
    schedule: np.ndarray
    rows: list[np.ndarray]
    launch: Launch
    key: int


class CpuBackend:
    """Takes whole steps in the kernel. Step 0 is eager if it has no program.

    Attributes:
        form: That of the programs.
        programs: By the kind of step.
    """

    def __init__(self, task: Task, form: KernelConfig, programs: dict[StepKind, Loaded]) -> None:
        self.form = form
        self.programs = programs
        self._task = task
        summary, signature, size = task.summary, task.model.signature, task.config.size
        is_known = form.moments or summary in (None, ess_only, history_only, history_in_kernel)
        self._summary_by_step = None if is_known else summary
        self._reports_history = (
            not is_known or summary is history_only or getattr(summary, "history", False)
        )
        kept = (
            (size if self._reports_history else 4) * signature.batch.numel() * (signature.width + 2)
        )
        self._most_steps = max(1, min(len(task.series), _KEPT // kept))
        self._selection = selection_of(task.config, signature, form, size)
        depth = 1 + (self._most_steps if self._reports_history else 1)
        if summary is history_in_kernel:
            depth = 1 + len(task.series)
        self._generations = ParticleBuffer(signature, form, size, depth, self._selection.candidates)
        require_exact(leaves(task.particles))
        if task.parametric is not None and task.particles is None and None not in programs:
            raise Unsupported("step 0 has no program")
        self._scheduled = self._schedule(task.series)
        self._place = 0  # In the ring of generations, that of the latest.
        self._key = 0

    def set_parameters(self, parameters: Parameters) -> None:
        """Put in other values for those of the task's `Source`."""
        numbers = np.concatenate([x.numpy().ravel() for x in parameters.values()])
        for program in self.programs.values():
            program.constants[: len(numbers)] = numbers

    def set_inputs(self, inputs: State) -> None:
        """Put in other values for the inputs of the task's series, in the same shapes."""
        tensors = leaves(inputs)
        require_exact(tensors)
        for rows in self._scheduled.rows:
            for part, x in zip(rows.parts[-len(tensors) :], tensors, strict=True):
                part[...] = x.numpy()

    def with_summary(self, summary: Summary) -> "CpuBackend":
        """Another for the same programs and task, with a summary that needs no moments."""
        return CpuBackend(self._task._replace(summary=summary), self.form, self.programs)

    def load(self, particles: State, log_weights: Tensor | None) -> None:
        """See `Backend`. All random numbers follow from the stream, which stays where it is."""
        self._stand_at(0, particles, log_weights)

    def take(
        self, series: Series, rows: range, accumulator: LikelihoodAccumulator
    ) -> tuple[range, StepReport]:
        """See `Backend`. It raises `Unsupported` for a later series that it has no program for."""
        t = series.data.start + rows.start
        if t == 0 and None not in self.programs:
            return self._open_eagerly(series, accumulator)
        if series is not self._scheduled.series:
            self._scheduled = self._schedule(series)
        launch = self._scheduled.launch
        rows = rows[: min(self._most_steps, launch.longest())]
        records = np.zeros((len(rows), self._generations.members, launch.record_size))
        launch.advance(t, self._place, self._key, records)
        self._place = (self._place + len(rows)) % self._generations.depth
        return rows, accumulator.add_steps(t, self._reports(series, rows, records))

    def try_log_likelihood(self) -> Tensor | None:
        """The log-likelihood of the task's series from step 0, without the cost of any report.

        It is None if a ledger is needed, because a step had a fault or gave no finite number.
        """
        launch = self._scheduled.launch
        records = np.zeros((len(self._task.series), self._generations.members, launch.record_size))
        self.load(None, None)
        launch.advance(0, 0, self._key, records)
        total = records[..., launch_args.INCREMENT].sum(0)
        if records[..., self.form.first_flag].any() or not np.isfinite(total).all():
            return None
        return torch.from_numpy(total).view(self._task.model.signature.batch)

    def latest(self) -> tuple[State, Tensor]:
        """See `Backend`."""
        return self._generations.at(self._place)

    def kernel_history(self) -> KernelHistory:
        """The run that was just taken, with the summary `history_in_kernel`."""
        assert self._task.summary is history_in_kernel
        _, schedule, launch, rows = self._scheduled
        numbers = [x.numbers for x in rows]
        return KernelHistory(self._generations, self.programs, schedule, numbers, launch, self._key)

    def _stand_at(self, place: int, particles: State, log_weights: Tensor | None) -> None:
        self._place = place
        self._generations.put(place, particles, log_weights)
        self._key = rng_state_hash()

    def _open_eagerly(
        self, series: Series, accumulator: LikelihoodAccumulator
    ) -> tuple[range, StepReport]:
        task = self._task
        eager = EagerBackend(
            task._replace(summary=ess_only) if task.summary is history_in_kernel else task
        )
        eager.load(None, None)
        taken = eager.take(series, range(1), accumulator)
        self._stand_at(1, *eager.latest())
        return taken

    def _schedule(self, series: Series) -> _Scheduled:
        start = series.data.start
        kinds: list[StepKind] = list(series.missingness)
        if start == 0:
            kinds[0] = None
        if set(kinds) - {None} - set(self.programs):
            raise Unsupported("this kind of step has no program")
        schedule = np.zeros(len(series), np.int64)
        step = Step(range(start, start + len(series)), series.data.inputs)
        scheduled = []
        fetched = []
        for place, (kind, program) in enumerate(self.programs.items()):
            used = [row for row, own in enumerate(kinds) if own is kind]
            schedule[used] = place
            has_gaps = bool(used) and series.missingness[used[0]] is not Missingness.NONE
            y = Observation(series.y, series.seen if has_gaps else None)
            rows = rows_of(y, step, program.time_expressions, used)
            fetched.append(rows)
            scheduled.append(program.with_rows(rows, is_first=kind is None))
        launch = prepare(self._generations, self._selection, scheduled, schedule, start)
        return _Scheduled(series, schedule, launch, fetched)

    def _reports(self, series: Series, rows: range, records: np.ndarray) -> StepReport:
        """The stacked reports of the steps just taken."""
        model, signature, cut = (
            self._task.model,
            self._task.model.signature,
            slice(rows.start, rows.stop),
        )
        programs = [loaded.program for loaded in self.programs.values()]
        schedule = self._scheduled.schedule[cut]
        seen = None if series.seen is None else series.seen[cut]
        report = {
            "increment": increments_of(model, records, seen),
            "witnesses": witnesses_of(records, programs, schedule, self.form, signature.batch),
            "ess": column_of(records, launch_args.ESS, signature.batch).to(signature.dtype),
        }
        if self.form.unit_blocks:
            report |= blocks_of(records, self.form, signature, seen)
        if self.form.moments:
            report["mean"] = moments_of(records, 0, self.form, signature)
            report["variance"] = moments_of(records, 1, self.form, signature)
        if not self._reports_history:
            return report
        depth = self._generations.depth
        places = [(self._place - age) % depth for age in reversed(range(len(rows)))]
        history = dict(zip(_HISTORY, self._generations.read_slots(places), strict=True))
        if self._summary_by_step is None:
            return report | history
        summaries = []
        for place, row in enumerate(rows):
            x, log_weights, ancestors = tree_map(itemgetter(place), history).values()
            summaries.append(
                self._summary_by_step(model, (x, log_weights, ancestors), *series[row])
            )
        return report | tree_stack(summaries) | {"ess": report["ess"]}
