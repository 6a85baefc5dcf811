"""A whole series in the kernel, and single moves for the resamplers that it does not know."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Size, Tensor

from ...binding.bound import BoundModel
from ...compiler.nests import flatten
from ...compiler.reach import reach
from ...data.layout import Layout
from ...data.series import Gaps, Observation, Series, Step
from ...tensors.context import settings
from ...tensors.streams import stream_key
from ...tensors.tree import State, stack, tree_map
from ..kernel import job
from ..plan import Plan
from ..record import Summaries, history_only
from ..step import Report, Summary
from .cloud import Cloud, form_of, scheme_of
from .records import increments_of, moments_of, rows_of, witnesses_of
from .routines import Form
from .tracing import Source, Traced, Tracer

_KEPT = 2**22  # The most numbers of history, or of records, in one call.


def takes_whole(plan: Plan) -> bool:
    """Whether the kernel knows the filter's resampler."""
    return scheme_of(plan) != job.UNWEIGHED


def source_of(plan: Plan) -> Source:
    """What to trace for a filter with no parameters."""
    return lambda _: (plan.recipe, plan.model)


class Recollection(NamedTuple):
    """What a filter keeps of its last native run, so that a run like it needs no probing."""

    layout: Layout
    form: Form
    traces: list[Traced]
    within_reach: list[Any] | None

    def renewed(self, plan: Plan) -> "Recollection | None":
        """The same, if the filter and its model still do exactly what they did."""
        tracer = Tracer(source_of(plan), None, self.layout, self.form)
        with suppress(Exception), settings(self.layout.dtype, self.layout.device):
            now = _within_reach(plan)
            if now is not None and now == self.within_reach:
                return self
            traces: list[Any] = [tracer.again(trace) for trace in self.traces]
            return self._replace(traces=traces, within_reach=now) if all(traces) else None
        return None


def _within_reach(plan: Plan) -> list[Any] | None:
    return reach(plan.model, plan.recipe)


class Stepper:
    """Traces every kind of step in a series, from row `first` on.

    Args:
        plan: The filter.
        model: Its model.
        series: The data.
        summary: What to report beside the increments.
        example: Particles to trace from, or None at step 0.
        first: The first row.
        source: With `parameters`, what to trace in place of the plan's recipe and model.
        parameters: See `Tracer`.
        known: The traces of an earlier run on these data, which still hold.
    """

    def __init__(
        self,
        plan: Plan,
        model: BoundModel,
        series: Series,
        summary: Summary | None,
        example: State,
        first: int = 0,
        source: Source | None = None,
        parameters: Any = None,
        known: Recollection | None = None,
    ) -> None:
        layout, start = model.layout, series.data.start
        self.model, self.series, self.summary = model, series, summary
        plain = isinstance(summary, Summaries) and summary.is_plain and layout.periods is None
        self._by_step = not (plain or summary in (None, history_only))
        self._history = self._by_step or summary is history_only or (plain and summary.history)  # type: ignore
        form = form_of(plan, layout, plain)
        tracer = self.tracer = Tracer(source or source_of(plan), parameters, layout, form)
        ready = known.traces if known and known.form == form and not first else None
        later = range(max(first, start == 0), len(series))
        used = [[0]] * (start + first == 0)
        used += filter(None, ([x for x in later if series.gaps[x] is gaps] for gaps in Gaps))
        self.traces, self._kinds, rows = list[Traced](), np.zeros(len(series), np.int64), []
        for kind, own in enumerate(used):
            trace = (
                ready[kind] if ready else tracer.trace(example, *series[own[0]], start + own[-1])
            )
            example = trace.example if example is None else example
            self.traces.append(trace)
            self._kinds[own] = kind
            rows.append(rows_of(series, series.gaps[own[0]], trace, own))
        self.recollection = known if ready else None
        if not (ready or first or source):
            self.recollection = Recollection(layout, form, self.traces, _within_reach(plan))
        kept = (plan.size if self._history else 4) * layout.batch.numel() * (layout.width + 2)
        self._most = max(1, min(len(series), _KEPT // kept))
        self.cloud = Cloud(plan, layout, form, plan.size, 1 + (self._most if self._history else 1))
        self.cloud.install(self.traces, rows, self._kinds, start)
        self.cloud.key = stream_key()

    def stretches(self, first: int, pauses: Any, end: int | None = None) -> Iterator[range]:
        """As `Series.stretches`, but across gaps."""
        start, longest = self.series.data.start, min(self._most, self.cloud.longest())
        end = len(self.series) if end is None else end
        while first < end:
            stop = min(first + longest, end)
            stop = stop if pauses is None else min(stop, pauses(start + first) + 1 - start)
            yield range(first, stop)
            first = stop

    def records(self, rows: range) -> np.ndarray:
        """Take these steps."""
        records = np.zeros((len(rows), self.cloud.members, self.cloud.record_size))
        self.cloud.advance(self.series.data.start + rows.start, records)
        return records

    def reports(self, rows: range, records: np.ndarray) -> Report:
        """The stacked reports of the steps just taken."""
        cloud, series, layout = self.cloud, self.series, self.model.layout
        shape, kinds = (len(rows), *layout.batch), self._kinds[rows.start : rows.stop].tolist()
        traces = [self.traces[kind] for kind in kinds]
        seen = None if series.seen is None else series.seen[rows.start : rows.stop]
        increments = increments_of(self.model, records, seen)
        report = {"increment": increments, "witnesses": witnesses_of(cloud, records, traces)}
        if self._by_step:
            assert self.summary is not None
            kept = dict(enumerate(cloud.generations(len(rows))))
            each = (tree_map(lambda x, i=i: x[i], kept).values() for i in range(len(rows)))
            pairs = zip(each, rows, strict=True)
            return report | stack([self.summary(self.model, (*g,), *series[r]) for g, r in pairs])  # type: ignore
        if self.summary is not None:
            report["ess"] = torch.tensor(records[..., job.ESS], dtype=layout.dtype).view(shape)
        if cloud.form.moments:
            report |= {"mean": moments_of(cloud, records, 0)}
            report |= {"variance": moments_of(cloud, records, 1)}
        if self._history:
            names = ("particles", "log_weights", "ancestors")
            report |= dict(zip(names, cloud.generations(len(rows)), strict=True))
        return report


class Mover:
    """Moves particles whose ancestors a resampler has chosen in Python."""

    def __init__(self, plan: Plan, model: BoundModel, series: Series, example: State) -> None:
        self.plan, self.model, self.form = plan, model, form_of(plan, model.layout)
        tracer = Tracer(source_of(plan), None, model.layout, self.form, False)
        first, last = int(series.data.start == 0), series.data.start + len(series) - 1
        rows = {series.gaps[row]: row for row in reversed(range(first, len(series)))}
        self._traces = {gaps: tracer.trace(example, *series[x], last) for gaps, x in rows.items()}
        self._clouds: dict[Any, tuple[Cloud, np.ndarray]] = {}

    def __call__(
        self, x: State, log_weights: Tensor, y: Observation, step: Step, shape: Size
    ) -> tuple[State, Tensor]:
        """As `moved`. The ancestors `x` and their weights broadcast to `shape`."""
        layout, trace = self.model.layout, self._traces[y.gaps]
        given = [leaf.detach().numpy().ravel() for leaf in flatten((y, step))]
        row = np.concatenate([*given, [rule.function(step.t) for rule in trace.rules], [0.0]])
        size = math.prod(shape[: len(shape) - len(layout.batch)])
        if (size, y.gaps) not in self._clouds:
            cloud = Cloud(self.plan, layout, self.form, size)
            cloud.install([trace], [place := np.empty((1, len(row)))], np.zeros(1, np.int64), 0)
            self._clouds = dict([*self._clouds.items()][-3:]) | {(size, y.gaps): (cloud, place)}
        cloud, place = self._clouds[size, y.gaps]
        place[0], cloud.key = row, int(torch.randint(2**62, ()))
        x = tree_map(lambda part, leaf: leaf.expand(shape + part.shape), layout.state, x)
        cloud.put(x, log_weights.expand(shape))
        cloud.advance(step.t, records := np.zeros((1, cloud.members, cloud.record_size)))
        self.model.merge({k: x[0] for k, x in witnesses_of(cloud, records, [trace]).items()})
        new, log_ratios = cloud.latest()
        new = tree_map(lambda part, leaf: leaf.view(shape + part.shape), layout.state, new)
        return new, log_ratios.view(shape)
