"""The back end whose time loop is Python's. It is the reference for the other."""

import math
from functools import partial

import torch
from torch import Tensor

from ..core.accumulator import LikelihoodAccumulator
from ..core.backend import Task
from ..core.move import Mover, RunContext
from ..core.step import Carry, StepReport, absorb
from ..data.series import Observation, Series, Step
from ..resampling.base import ALWAYS, NEVER, ResamplingPolicy
from ..tensors.context import is_host
from ..tensors.pytree import State, tree_stack
from ..tensors.torch_compat import has_values
from ..tensors.weights import effective_sample_size
from .inductor.runner import Compiler

_MOST_STEPS, _MOST_NUMBERS = 512, 2**22  # In one stretch, whose reports are held together.


class EagerBackend:
    """Calls `absorb` for each row.

    Args:
        task: The steps.
        compiler: If it is given, Inductor compiles each step, or the blocks of one.
        mover: If it is given, it moves the particles whose ancestors PyTorch has chosen.
    """

    def __init__(
        self, task: Task, compiler: Compiler | None = None, mover: Mover | None = None
    ) -> None:
        config, signature = task.config, task.model.signature
        if compiler or mover or config.selector.group is not None:
            task.model.may_look = False
        self._task = task
        self._engine = RunContext(
            config, task.model, compiler or Compiler(None, signature.batch, 0), mover
        )
        self._shape = (config.size, *signature.batch)
        # A lone filter on a CPU can read its decision for nothing, and skip the resampling.
        self._host_decides = (
            0 < config.policy.threshold < 1
            and config.selector.decides_on_weights
            and config.recipe.lookahead is None
            and signature.batch.numel() == 1
            and is_host(signature.device)
            and has_values(task.series.y)
        )
        is_ess_read = task.summary is not None or self._host_decides
        self._bounds_ess = compiler is not None and not is_ess_read
        policies = (NEVER, ALWAYS) if self._host_decides else (config.policy,)
        self._steps = [partial(self._step, policy) for policy in policies]
        self._carry = Carry(None, torch.empty(0))

    def load(self, particles: State, log_weights: Tensor | None) -> None:
        """See `Backend`."""
        if log_weights is None:
            log_weights = torch.full(self._shape, -math.log(self._shape[0]))
        self._carry = self._carried(particles, log_weights)
        signature = self._task.model.signature
        if signature.blocks is not None and torch.is_grad_enabled():
            scores = log_weights.new_zeros(*self._shape, len(signature.blocks.lists))
            self._carry = self._carry._replace(scores=scores)

    def take(
        self, series: Series, rows: range, accumulator: LikelihoodAccumulator
    ) -> tuple[range, StepReport]:
        """See `Backend`."""
        longest = max(1, min(_MOST_STEPS, _MOST_NUMBERS // math.prod(self._shape)))
        rows = _alike(series, rows[:longest])
        done = None
        if self._is_one_graph():
            done = self._engine.compiler.scan(self._steps, self._carry, *series.stacked_rows(rows))
        self._carry, reports = done or self._one_by_one(series, rows, accumulator)
        return rows, accumulator.add_steps(series.data.start + rows.start, reports)

    def latest(self) -> tuple[State, Tensor]:
        """See `Backend`."""
        return self._carry.particles, self._carry.log_weights

    def _step(
        self, policy: ResamplingPolicy, carry: Carry, y: Observation, step: Step
    ) -> tuple[Carry, StepReport]:
        generation, report = absorb(self._engine, policy, carry, y, step, self._bounds_ess)
        particles, log_weights, _ = generation
        if self._task.summary is not None:
            report = self._task.summary(self._task.model, generation, y, step) | report
        if "ess" not in report:
            report["ess"] = effective_sample_size(log_weights.detach())
        carry = self._carried(particles, log_weights, report["ess"])
        return carry._replace(scores=report.pop("scores", None)), report

    def _carried(self, particles: State, log_weights: Tensor, ess: Tensor | None = None) -> Carry:
        due = self._task.config.policy.due(log_weights, ess) if self._host_decides else None
        return Carry(particles, log_weights, due)

    def _one_by_one(
        self, series: Series, rows: range, accumulator: LikelihoodAccumulator
    ) -> tuple[Carry, StepReport]:
        carry = self._carry
        reports: list[StepReport] = []
        try:
            for row in rows:
                carry, report = self._steps[bool(carry.due)](carry, *series[row])
                reports.append(report)
        except Exception as error:  # It is raised again, unless an earlier NaN explains it better.
            first = series.data.start + rows.start
            if reports:
                accumulator.add_steps(first, _stacked(reports))
            accumulator.blame(first + len(reports), self._task.model.check_values)
            error.add_note(f"The filter was at step {first + len(reports)}.")
            raise
        return carry, _stacked(reports)

    def _is_one_graph(self) -> bool:
        if not self._engine.compiler.enabled or self._carry.particles is None:
            return False
        config, signature = self._task.config, self._task.model.signature
        grad = torch.is_grad_enabled() and signature.differentiable
        width = signature.width * config.recipe.draws
        return config.selector.is_one_graph(self._shape, width, config.policy, grad)


def _alike(series: Series, rows: range) -> range:
    """The first of `rows` that one program can filter: the same gaps, and step 0 on its own."""
    if series.data.start + rows.start == 0:
        return rows[:1]
    gaps = series.missingness[rows.start]
    return range(
        rows.start, next((x for x in rows if series.missingness[x] is not gaps), rows.stop)
    )


def _stacked(reports: list[StepReport]) -> StepReport:
    """Steps need not leave the same witnesses. One that is missing saw nothing."""
    known = {
        key: check_value for report in reports for key, check_value in report["witnesses"].items()
    }
    for report in reports:
        if len(report["witnesses"]) < len(known):
            blank = {key: torch.zeros_like(check_value) for key, check_value in known.items()}
            report["witnesses"] = blank | report["witnesses"]
    return tree_stack(reports)
