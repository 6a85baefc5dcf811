"""The eager back end, whose time loop is in Python. It is the reference for the others."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.accumulator import LikelihoodAccumulator
from ..core.backend import Task
from ..core.move import Mover, RunContext
from ..core.step import Carry, StepReport, Summary, filter_step
from ..data.series import Observation, Series, Step
from ..resampling.base import ALWAYS, NEVER, ResamplingPolicy
from ..tensors.context import is_host
from ..tensors.particles import tree_stack
from ..tensors.pytree import State
from ..tensors.torch_compat import has_values
from ..tensors.weights import effective_sample_size
from .inductor.runner import InductorCompiler

# Limits on one chunk of steps, whose reports are all held in memory together.
_MAX_CHUNK_STEPS = 512
_MAX_CHUNK_NUMEL = 2**22


class EagerBackend:
    """The `Backend` that calls `filter_step` for each row.

    Args:
        task: The steps to run.
        compiler: If given, Inductor compiles each whole step, or else the chunks of work within it.
        mover: If given, it moves the particles after PyTorch has chosen their ancestors.
    """

    def __init__(
        self, task: Task, compiler: InductorCompiler | None = None, mover: Mover | None = None
    ) -> None:
        config, signature = task.config, task.model.signature
        if compiler or mover or config.selector.group is not None:
            task.model.may_look = False
        self.mover = mover
        self._task = task
        self._compiler = compiler or InductorCompiler(None, signature.batch, 0)
        self._context = RunContext(config, task.model, self._compiler, mover)
        self._shape = (config.size, *signature.batch)
        # An unbatched filter on a CPU can read its ESS cheaply, and skip needless resampling.
        host_decides = (
            0 < config.policy.threshold < 1
            and config.selector.decides_on_weights
            and config.recipe.lookahead is None
            and signature.batch.numel() == 1
            and is_host(signature.device)
            and has_values(task.series.y)
        )
        is_ess_read = task.summary is not None or host_decides
        bounds_ess = compiler is not None and not is_ess_read
        self._steps = tuple(
            _Step(policy, task.summary, bounds_ess, host_decides)
            for policy in ((NEVER, ALWAYS) if host_decides else (config.policy,))
        )
        self._carry = Carry(None, torch.empty(0))

    def load(self, particles: State | None, log_weights: Tensor | None) -> None:
        """See `Backend`."""
        if log_weights is None:
            log_weights = torch.full(self._shape, -math.log(self._shape[0]))
        self._carry = Carry(particles, log_weights, self._steps[0].due(self._context, log_weights))
        signature = self._task.model.signature
        if signature.blocks is not None and torch.is_grad_enabled():
            scores = log_weights.new_zeros(*self._shape, len(signature.blocks.lists))
            self._carry = self._carry._replace(scores=scores)

    def take(
        self, series: Series, rows: range, accumulator: LikelihoodAccumulator
    ) -> tuple[range, StepReport]:
        """See `Backend`."""
        longest = max(1, min(_MAX_CHUNK_STEPS, _MAX_CHUNK_NUMEL // math.prod(self._shape)))
        rows = _leading_similar_rows(series, rows[:longest])
        done = None
        if self._is_one_graph():
            y, step = series.stacked_rows(rows)
            done = self._compiler.scan(self._steps, self._context, self._carry, y, step)
        self._carry, reports = done or self._run_step_by_step(series, rows, accumulator)
        return rows, accumulator.add_steps(series.data.start + rows.start, reports)

    def latest(self) -> tuple[State, Tensor]:
        """See `Backend`."""
        return self._carry.particles, self._carry.log_weights

    def _run_step_by_step(
        self, series: Series, rows: range, accumulator: LikelihoodAccumulator
    ) -> tuple[Carry, StepReport]:
        carry = self._carry
        reports: list[StepReport] = []
        try:
            for row in rows:
                carry, report = self._steps[bool(carry.due)](self._context, carry, *series[row])
                reports.append(report)
        except Exception as error:  # Re-raised, unless an earlier NaN is the likely cause.
            first = series.data.start + rows.start
            if reports:
                accumulator.add_steps(first, _stack_reports(reports))
            accumulator.raise_if_nan(first + len(reports), self._task.model.check_values)
            error.add_note(f"The filter was at step {accumulator.step_at(first + len(reports))}.")
            raise
        return carry, _stack_reports(reports)

    def _is_one_graph(self) -> bool:
        """Whether the next steps are each compiled whole, as one graph."""
        if not self._compiler.enabled or self._carry.particles is None:
            return False
        config, signature = self._task.config, self._task.model.signature
        grad = torch.is_grad_enabled() and signature.differentiable
        width = signature.width * config.recipe.draws
        return config.selector.is_one_graph(self._shape, width, config.policy, grad)


@dataclass(frozen=True)
class _Step:
    """`filter_step`, and then a summary. It holds nothing of a run, so its program serves others.

    Attributes:
        bounds_ess: As for `filter_step`.
        host_decides: Whether Python reads from the carry if the next step resamples.
    """

    policy: ResamplingPolicy
    summary: Summary | None
    bounds_ess: bool
    host_decides: bool

    def __call__(
        self, context: RunContext, carry: Carry, y: Observation, step: Step
    ) -> tuple[Carry, StepReport]:
        generation, report = filter_step(context, self.policy, carry, y, step, self.bounds_ess)
        particles, log_weights, _ = generation
        if self.summary is not None:
            report = self.summary(context.model, generation, y, step) | report
        if "ess" not in report:
            report["ess"] = effective_sample_size(log_weights.detach())
        due = self.due(context, log_weights, report["ess"])
        return Carry(particles, log_weights, due, report.pop("scores", None)), report

    def due(
        self, context: RunContext, log_weights: Tensor, ess: Tensor | None = None
    ) -> Tensor | None:
        """Return the `due` of a carry."""
        return context.config.policy.due(log_weights, ess) if self.host_decides else None


def _leading_similar_rows(series: Series, rows: range) -> range:
    """Return the leading `rows` with the same missingness. Step 0 is always on its own."""
    if series.data.start + rows.start == 0:
        return rows[:1]
    missingness = series.missingness[rows.start]
    stop = next((row for row in rows if series.missingness[row] is not missingness), rows.stop)
    return range(rows.start, stop)


def _stack_reports(reports: list[StepReport]) -> StepReport:
    """Stack the reports of steps. A check that a step did not make counts as passed."""
    known = {
        key: check_value
        for report in reports
        for key, check_value in report["check_values"].items()
    }
    for report in reports:
        if len(report["check_values"]) < len(known):
            blank = {key: torch.zeros_like(check_value) for key, check_value in known.items()}
            report["check_values"] = blank | report["check_values"]
    return tree_stack(reports)
