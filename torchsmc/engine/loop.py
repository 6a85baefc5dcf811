"""The time loop."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..binding.bound import BoundModel
from ..compiler import Compiler, Heavy, Unsupported, reason_of
from ..data.series import Observation, Series, Step
from ..resampling.base import ALWAYS, NEVER, Policy
from ..tensors.context import is_host
from ..tensors.private import has_values
from ..tensors.tree import State, stack
from .alarms import is_stuck, next_look
from .ledger import Ledger
from .move import Engine
from .plan import Plan
from .step import Carry, Report, Summary, absorb


class Loop:
    """One pass of a filter over a series. Use it under the model's `settings` and a stream.

    Attributes:
        known: A `Recollection` that holds for this run, if there is one.
    """

    def __init__(
        self,
        plan: Plan,
        model: BoundModel,
        ledger: Ledger,
        summary: Summary | None,
        compile: bool,
        last: int,
        known: Any = None,
    ) -> None:
        self.plan, self.model, self.ledger, self.summary = plan, model, ledger, summary
        self.compile = bool(compile) and has_values(ledger.total)
        self.engine = Engine(plan, model, Compiler(None, model.layout.batch, last))
        model.may_look &= not compile and plan.selector.group is None
        self.known = known
        self._stepper: Any = None
        self.shape = (plan.size, *model.layout.batch)
        # A lone filter on a CPU can read its decision for nothing, and skip the resampling.
        self.host_decides = (
            0 < plan.policy.threshold < 1
            and plan.selector.decides_on_weights
            and plan.recipe.lookahead is None
            and model.layout.batch.numel() == 1
            and is_host(model.layout.device)
            and has_values(ledger.total)
        )

    def run(self, series: Series, particles: State, log_weights: Tensor | None) -> Iterator[Any]:
        """Yield the rows done and their reports, stretch by stretch."""
        self._latest: Any = Carry(particles, log_weights)  # type: ignore[arg-type]
        still, start = self.model.layout.still if self.ledger.strict else None, series.data.start
        for rows, reports in self._reports(series, None if still is None else next_look):
            reports, t = self.ledger.settle(start + rows.start, reports), start + rows[-1]
            if still is not None and (t == next_look(t) or 1 < rows.stop == len(series)):
                particles, log_weights = self.latest()
                self.ledger.note_stuck(
                    t, is_stuck(still, self.plan.visible(particles), log_weights)
                )
            yield rows, reports

    def latest(self) -> tuple[State, Tensor]:
        """The particles and log weights after the rows that are done."""
        return self._latest[:2] if self._stepper is None else self._stepper.cloud.latest()

    def step(
        self, policy: Policy, carry: Carry, y: Observation, step: Step
    ) -> tuple[Carry, Report]:
        """Absorb one observation."""
        generation, report = absorb(self.engine, policy, carry, y, step)
        if self.summary is not None:
            report |= self.summary(self.model, generation, y, step)
        return self._carry(*generation[:2], report.get("ess")), report

    def _reports(self, series: Series, pauses: Any) -> Iterator[tuple[range, Report]]:
        """By the best back end that takes the filter, or else eagerly."""
        layout, done, failure = self.model.layout, 0, None
        grad = torch.is_grad_enabled() and layout.differentiable
        native = self.compile and is_host(layout.device) and not grad
        if self.compile and not native:
            self._use_inductor(series)
        stretches = series.stretches(max(1, min(512, 2**22 // math.prod(self.shape))), pauses)
        while done < len(series):
            if native:
                failure = self._go_native(series, done)
                native = failure is not None and self._latest.particles is None  # Try after step 0.
            if (stepper := self._stepper) is not None:
                for rows in stepper.stretches(done, pauses):
                    yield rows, stepper.reports(rows, stepper.records(rows))
                return
            if isinstance(failure, Heavy) and not native:
                self._use_inductor(series)
            elif isinstance(failure, Unsupported) and not native:
                self.plan.cannot_compile(str(failure))
            failure = failure if native else None
            rows, (particles, log_weights, _) = next(stretches), self._latest
            if not done:
                equal = -math.log(self.plan.size)
                log_weights = torch.full(self.shape, equal) if log_weights is None else log_weights
                self._latest = self._carry(particles, log_weights)
            self._latest, reports = self._stretch(series, rows, self._latest)
            done = rows.stop
            yield rows, reports
        if failure is not None and not native:  # It was no fault of the model's, which has run.
            self.plan.cannot_compile(reason_of(failure))

    def _go_native(self, series: Series, first: int) -> Exception | None:
        """Hand the steps from `first` on to the kernel, or only their moves; or say why not."""
        plan, model, (particles, log_weights, _) = self.plan, self.model, self._latest
        try:
            from .native import stepper

            if stepper.takes_whole(plan):
                whole = stepper.Stepper(
                    plan, model, series, self.summary, particles, first, known=self.known
                )
                whole.cloud.put(particles, log_weights)
                self._stepper, self.known = whole, whole.recollection
            elif particles is None:
                return Unsupported("step 0 has no move")
            else:
                mover = stepper.Mover(plan, model, series, particles)
                self.engine = self.engine._replace(mover=mover)
        except Exception as error:
            return error
        return None

    def _use_inductor(self, series: Series) -> None:
        graphs = self.plan.compile == "cuda_graphs" and not is_host(self.model.layout.device)
        on_capture = self.plan.cannot_replay if graphs and self.plan.memory.replays else None
        self.engine.compiler.enable(self.plan.cannot_compile, on_capture)
        if self.plan.recipe.handles_gaps and not self.plan.recipe.methods:
            series.level_gaps()

    def _carry(self, particles: State, log_weights: Tensor, ess: Any = None) -> Carry:
        due = self.plan.policy.due(log_weights, ess) if self.host_decides else None
        return Carry(particles, log_weights, due)

    def _stretch(self, series: Series, rows: range, carry: Carry) -> tuple[Carry, Report]:
        policies = (NEVER, ALWAYS) if self.host_decides else (self.plan.policy,)
        steps = [partial(self.step, policy) for policy in policies]
        if self.engine.compiler.enabled and carry.particles is not None and self._is_one_graph():
            done = self.engine.compiler.scan(steps, carry, *series.block(rows))
            if done is not None:
                return done
        reports = []
        try:
            for row in rows:
                carry, report = steps[bool(carry.due)](carry, *series[row])
                reports.append(report)
        except Exception as error:
            # A NaN of an earlier step is the likelier cause, and the better message.
            first = series.data.start + rows.start
            if reports:
                self.ledger.settle(first, _stacked(reports))
            self.ledger.blame(first + len(reports), self.model.witnesses)
            error.add_note(f"The filter was at step {first + len(reports)}.")
            raise
        return carry, _stacked(reports)

    def _is_one_graph(self) -> bool:
        layout = self.model.layout
        grad = torch.is_grad_enabled() and layout.differentiable
        width = layout.width * self.plan.recipe.draws
        return self.plan.selector.is_one_graph(self.shape, width, self.plan.policy, grad)


def _stacked(reports: list[Report]) -> Report:
    """Steps need not leave the same witnesses. One that is missing saw nothing."""
    known = {key: witness for report in reports for key, witness in report["witnesses"].items()}
    for report in reports:
        if len(report["witnesses"]) < len(known):
            blank = {key: torch.zeros_like(witness) for key, witness in known.items()}
            report["witnesses"] = blank | report["witnesses"]
    return stack(reports)
