"""Observations one at a time in the kernel, with as little as possible in between."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...data.series import Data, Gaps, Series
from ...results.state import FilterState
from ...tensors.context import settings
from ...tensors.streams import stream_key, using
from ...tensors.tree import State, leaves, tree_map
from ..alarms import is_stuck, next_look
from ..kernel.job import ESS, INCREMENT, LOST, SUMMARY
from ..ledger import COLLAPSE, Ledger
from .cloud import Cloud, form_of
from .records import increments_of, moments_of, rows_of, witnesses_of
from .stepper import source_of, takes_whole
from .tracing import Traced, Tracer


class Feed:
    """Goes on from the start of a `Run` on one row, through any number of rows like it.

    Attributes:
        t: The last step taken.
        is_plain: Whether `moments` and `ess` hold. They do not for angles, or with no weight left.
    """

    def __init__(self, run: Any, seed: int | None, said: set[Any]) -> None:
        self._run, self._said, layout = run, said, run.layout
        self._stream, self._example, log_weights, total = run.start(seed)
        form = form_of(run.plan, layout, moments=True)
        self._tracer = Tracer(source_of(run.plan), None, layout, form)
        self._cloud = Cloud(run.plan, layout, form, run.plan.size)
        self._cloud.put(self._example, log_weights)
        with using(self._stream, layout.device):
            self._cloud.key = stream_key()
        self.t, self.is_plain = run.series.data.start - 1, False
        self._total, self._shapes = total.numpy().reshape(-1), _shapes(run.series.data)
        self._kinds: list[Gaps | None] = []
        self._traces, self._rows = list[Traced](), list[np.ndarray]()
        self._kind, self._usual = np.zeros(1, np.int64), None  # type: ignore[var-annotated]
        self._dtype = np.float64 if form.wide else np.float32
        self._largest, self._look = float(np.finfo(self._dtype).max), self._next_look()
        self._is_number = (
            not isinstance(layout.state, dict) and not layout.batch + layout.state.shape
        )

    @staticmethod
    def serves(run: Any) -> bool:
        """Whether the kernel can take whole steps of this run."""
        return takes_whole(run.plan) and run.layout.complete

    def suits(self, data: Data) -> bool:
        """Whether a row has the shapes of the first."""
        return _shapes(data) == self._shapes

    def prepared(self, data: Data) -> tuple[int, Series]:
        """The arguments of `take` for a row. A new kind of step is traced."""
        layout = self._run.layout
        series = Series(data, layout)
        gaps, kind = series.gaps[0], series.gaps[0] if data.start else None
        if kind not in self._kinds:
            with settings(layout.dtype, layout.device):
                trace = self._tracer.trace(self._example, *series[0], data.start + bool(data.start))
            self._rows.append(rows_of(series, gaps, trace, [0]))
            self._example = trace.example if self._example is None else self._example
            self._kinds.append(kind)
            self._traces.append(trace)
            self._cloud.install(self._traces, self._rows, self._kind, 0)
            self._ring = [*np.zeros((2, 1, self._cloud.members, self._cloud.record_size))]
            self._addresses = [records.ctypes.data for records in self._ring]
            if kind is Gaps.NONE:
                self._usual = _Usual(series, len(self._kinds) - 1, self._rows[-1][0], trace)  # type: ignore
        place = self._kinds.index(kind)
        self._rows[place][:] = rows_of(series, gaps, self._traces[place], [0])
        return place, series

    def take_plain(self, y: Any, inputs: Any) -> bool:
        """Take a step if its numbers are complete and need no reading. Return whether they were."""
        usual: Any = self._usual
        if usual is None or not usual.fill(y, inputs, self.t + 1, self._dtype, self._largest):
            return False
        self.take(usual.kind, None)
        return True

    def take(self, kind: int, series: Series | None) -> None:
        """Take a step, whose row has been filled in."""
        cloud, before = self._cloud, self._cloud.current
        records, self._kind[0] = self._ring[before], kind
        try:
            cloud.advance(self.t + 1, records, self._addresses[before])
            if cloud.members == 1:
                record = records[0, 0].tolist()
                gain, faulty = record[INCREMENT], record[LOST] or record[cloud.flags]
                calm = math.isfinite(gain) and record[ESS] >= COLLAPSE and not faulty
            else:
                gain, faulty = records[0, :, INCREMENT], records[0, :, [LOST, cloud.flags]].any()
                calm = (
                    np.isfinite(gain).all() and records[0, :, ESS].min() >= COLLAPSE and not faulty
                )
            if calm and series is None and self.is_plain and self.t + 1 != self._look:
                self._total += gain
            else:
                self._account(records, self._traces[kind], series)
        except BaseException:
            cloud.current, records[:] = before, 0
            raise
        self._latest, self.t = records[0], self.t + 1

    def moments(self, which: int) -> State:
        """The mean (0) or the variance (1)."""
        if self._is_number:
            return torch.from_numpy(np.array(self._latest[0, SUMMARY + which], self._dtype))
        return moments_of(self._cloud, self._latest, which)

    def ess(self) -> Tensor:
        """The effective sample size."""
        return self._by_member(self._latest[:, ESS].astype(self._dtype))

    def log_likelihood(self) -> Tensor:
        """The total so far."""
        return self._by_member(self._total.copy())

    def state(self) -> FilterState:
        """A copy of where it stands."""
        return self._run.state_at(
            self.t, *self._cloud.latest(), self.log_likelihood(), self._stream
        )

    def _by_member(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values.reshape(self._run.layout.batch))

    def _next_look(self) -> int:
        return -1 if self._run.layout.still is None else next_look(self.t + 1)

    def _account(self, records: np.ndarray, trace: Traced, series: Series | None) -> None:
        """Hand a step to the ledger, which raises or warns as for any run."""
        run, t, cloud = self._run, self.t + 1, self._cloud
        ledger = Ledger(self.log_likelihood(), run.plan.size)
        report = {
            "increment": increments_of(run.model, records, None if series is None else series.seen),
            "witnesses": witnesses_of(cloud, records, [trace]),
            "ess": self._by_member(records[0, :, ESS].copy())[None],
        }
        records[..., cloud.flags :] = records[..., LOST] = 0
        ledger.settle(t, report)
        if t == self._look:
            particles, log_weights = cloud.latest()
            ledger.note_stuck(
                t, is_stuck(run.layout.still, run.plan.visible(particles), log_weights)
            )
        ledger.close(self._said)
        self._look = next_look(t + 1) if t == self._look else self._look
        self._total = ledger.total.numpy().reshape(-1)
        self.is_plain = run.layout.periods is None and bool(np.isfinite(self._total).all())


class _Usual:
    """Writes a complete observation and its inputs straight into the row of their program."""

    def __init__(self, series: Series, kind: int, row: np.ndarray, trace: Traced) -> None:
        self.kind, self.row, inputs = kind, row, series.data.inputs
        self.keys = list(inputs) if isinstance(inputs, dict) else None
        self.parts, place = [], 0
        for x in (series.y, *leaves(inputs)):
            view = row[place : (place := place + x.numel())].reshape(x.shape[1:])
            self.parts.append((view, x.is_floating_point()))
        self.rules = [(column, rule.function) for column, rule in enumerate(trace.rules, place)]

    def fill(self, y: Any, inputs: Any, t: int, dtype: Any, largest: float) -> bool:
        if self.keys is None:
            given: Any = (y,) if inputs is None else (y, inputs)
        elif type(inputs) is dict and list(inputs) == self.keys:
            given = (y, *inputs.values())
        else:
            return False
        if len(given) != len(self.parts):
            return False
        for x, (view, real) in zip(given, self.parts, strict=True):
            if type(x) is Tensor and x.is_cpu and x.dtype in _READABLE:
                x = x.numpy(force=True) if view.ndim or x.dim() else x.item()
            if isinstance(x, _NUMBERS) and not view.ndim:
                fits = -largest < x < largest and (real or x == int(x))
                view[...] = (dtype(x) if real else x) if fits else 0
            elif type(x) is np.ndarray and x.shape == view.shape and x.dtype.kind in "biuf":
                view[...] = x
                fits = abs(view).max() < largest and (real or x.dtype.kind != "f")
                view[...] = view.astype(dtype) if fits and real else view
            else:
                fits = False
            if not fits:
                return False
        for column, rule in self.rules:
            self.row[column] = rule(t)
        return True


_NUMBERS = (float, int, np.floating, np.integer)
_READABLE = (torch.float32, torch.float64, torch.int64, torch.bool)


def _shapes(data: Data) -> Any:
    inputs = tree_map(lambda x: (x.shape, x.is_floating_point(), x.device), data.inputs)
    return data.y is not None and (data.y.shape, data.y.device), repr(inputs)
