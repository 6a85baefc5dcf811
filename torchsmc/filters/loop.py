"""The time loop that every filter and every resampler goes through."""

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .._core.bound import BoundModel
from .._core.private import has_values
from .._core.series import Gaps, Observation, Series, Step
from .._core.tree import State, select, stack, take
from .._core.weights import NEG_INF, gradient_only, normalise
from ..compiler import Compiler
from ..resampling.base import ALWAYS, NEVER, Generation, Policy
from .alarms import is_stuck, next_look
from .ledger import Ledger
from .move import Engine, FilterMove, Scene, count_seen, where_complete

if TYPE_CHECKING:
    from .base import ParticleFilter

Report = dict[str, Any]
"""What a step leaves behind. The reports of a stretch of steps are stacked."""

Summary = Callable[[BoundModel, Generation, Observation, Step], Report]
"""Adds to a step's report, given the generation with its weights normalised."""


class Carry(NamedTuple):
    """What one step hands to the next. `due` is kept only where the host acts on it."""

    particles: State
    log_weights: Tensor
    due: Tensor | None = None


class Loop:
    """One pass of a filter over a series. Use it under the model's `settings` and a stream."""

    def __init__(
        self,
        pf: "ParticleFilter",
        model: BoundModel,
        ledger: Ledger,
        summary: Summary | None,
        compile: bool,
        last: int,
    ) -> None:
        self.pf, self.model, self.ledger, self.summary = pf, model, ledger, summary
        on_failure = pf._cannot_compile if compile and has_values(ledger.total) else None
        self.engine = Engine(pf, model, Compiler(on_failure, model.layout.batch, last))
        model.may_look &= not compile and pf._group is None
        self.shape = (pf.num_particles, *model.layout.batch)
        # A lone filter on a CPU can read its decision for nothing, and skip the resampling.
        self.host_decides = (
            0 < pf._policy.threshold < 1
            and pf._decides_on_weights
            and pf._resampler._decides_on_weights
            and not pf._looks_ahead
            and model.layout.batch.numel() == 1
            and model.layout.device.type == "cpu"
            and has_values(ledger.total)
        )

    def run(self, series: Series, particles: State, log_weights: Tensor | None) -> Iterator[Any]:
        """Yield the rows done, the carry after them and their reports, stretch by stretch."""
        if log_weights is None:
            log_weights = torch.full(self.shape, -math.log(self.pf.num_particles))
        carry = self._carry(particles, log_weights)
        still, start = self.model.layout.still if self.ledger.strict else None, series.data.start
        longest = max(1, min(512, 2**22 // math.prod(self.shape)))
        for rows in series.stretches(longest, None if still is None else next_look):
            carry, reports = self._stretch(series, rows, carry)
            reports, t = self.ledger.settle(start + rows.start, reports), start + rows[-1]
            if still is not None and (t == next_look(t) or 1 < rows.stop == len(series)):
                stuck = is_stuck(still, self.pf._visible(carry.particles), carry.log_weights)
                self.ledger.note_stuck(t, stuck)
            yield rows, carry, reports

    def step(
        self, policy: Policy, carry: Carry, y: Observation, step: Step
    ) -> tuple[Carry, Report]:
        """Absorb one observation."""
        pf, model = self.pf, self.model
        model.witnesses = {}
        scene, log_weights, log_first = Scene(carry.particles, y, step), carry.log_weights, None
        first = carry.particles is None
        if pf._looks_ahead and not first and y.gaps is not Gaps.ALL:
            scene, log_weights, log_first = self._first_stage(scene, log_weights, policy)

        watching: Any = nullcontext() if log_first is None else model.apart()
        with watching as of_move:
            move = FilterMove(self.engine, scene._replace(log_weights=log_weights))
            particles, log_weights, ancestors = pf._select(log_weights, move, policy, first)
        log_weights, increment = normalise(log_weights)

        if log_first is not None:
            alive = log_first != NEG_INF  # A proposal given an impossible y is 0 / 0.
            model.merge({name: witness.where(alive, 0.0) for name, witness in of_move.items()})
            increment = (increment + log_first).where(alive, NEG_INF)
        if y.seen is not None:
            # With nothing seen the weights sum to 1, and what is left is rounding.
            increment = torch.where(count_seen(model, y) > 0, increment, gradient_only(increment))
        report = {"increment": increment, "witnesses": model.witnesses}
        if self.summary is not None:
            report |= self.summary(model, (particles, log_weights, ancestors), y, step)
        return self._carry(particles, log_weights), report

    def _carry(self, particles: State, log_weights: Tensor) -> Carry:
        due = self.pf._policy.due(log_weights) if self.host_decides else None
        return Carry(particles, log_weights, due)

    def _first_stage(
        self, scene: Scene, log_weights: Tensor, policy: Policy
    ) -> tuple[Scene, Tensor, Tensor]:
        """The scene with its lookahead, the ancestors' new weights, and the log of their sum."""
        lookahead, x = self._lookahead(scene, log_weights), scene.particles
        log_weights, log_total = normalise(log_weights + lookahead)
        picks_only = policy.threshold == 1 and self.pf._resampler._decides_on_weights
        if "predictive" in self.pf._methods and not (picks_only and self.pf._decides_on_weights):
            # An ancestor that cannot explain y is moved all the same, with weight zero. Another
            # stands in for it, since its own proposal would be 0 / 0.
            possible = lookahead != NEG_INF
            x = select(possible, x, take(x, lookahead.argmax(0, keepdim=True)))
            lookahead = lookahead.where(possible, 0.0)
        return Scene(x, scene.y, scene.step, lookahead), log_weights, log_total

    def _lookahead(self, scene: Scene, log_weights: Tensor) -> Tensor:
        def given(y: Observation) -> Tensor:
            lookahead = self.pf._lookahead(self.model, scene._replace(y=y), log_weights)
            return lookahead.expand(self.shape)

        if scene.y.gaps is Gaps.NONE:
            return given(scene.y)
        complete, lookahead = where_complete(self.model, scene.y, given)
        return lookahead.where(complete, 0.0)

    def _stretch(self, series: Series, rows: range, carry: Carry) -> tuple[Carry, Report]:
        policies = (NEVER, ALWAYS) if self.host_decides else (self.pf._policy,)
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
        except Exception:
            # A NaN of an earlier step is the likelier cause, and the better message.
            first = series.data.start + rows.start
            if reports:
                self.ledger.settle(first, _stacked(reports))
            self.ledger.blame(first + len(reports), self.model.witnesses)
            raise
        return carry, _stacked(reports)

    def _is_one_graph(self) -> bool:
        layout = self.model.layout
        grad = torch.is_grad_enabled() and layout.differentiable
        return self.pf._is_one_graph(layout.batch, layout.width, grad)


def _stacked(reports: list[Report]) -> Report:
    """Steps need not leave the same witnesses. One that is missing saw nothing."""
    known = {key: witness for report in reports for key, witness in report["witnesses"].items()}
    for report in reports:
        if len(report["witnesses"]) < len(known):
            blank = {key: torch.zeros_like(witness) for key, witness in known.items()}
            report["witnesses"] = blank | report["witnesses"]
    return stack(reports)
