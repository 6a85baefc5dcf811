"""The routines of a step, as terms around those of the traced move."""

import math
from typing import Any, NamedTuple

from ...compiler.machine.assembly import Assembly, assemble
from ...compiler.machine.terms import Sheet, Term
from ...laws.ranges import SLACK, Range
from ..kernel import job

NEVER = -math.inf
_LAST = 2**62


class Form(NamedTuple):
    """What, beside the traced move, decides a program.

    Attributes:
        wide: Whether weights are in float64.
        columns: For each coordinate of the state, its column and whether that is in float64.
        scheme: One of the kernel's.
        weighted: Whether independent resampling is I-SIR-w.
        entropy: Whether the size of a sample is measured by its entropy.
        moments: Whether means and variances are wanted.
        exact: Whether the lookahead is the predictive density.
        adapted: Whether the ratios have the lookahead divided out already.
    """

    wide: bool
    columns: tuple[tuple[int, bool], ...]
    scheme: int
    weighted: bool
    entropy: bool
    moments: bool
    exact: bool
    adapted: bool


class Routines:
    """Writes the routines of one program.

    Attributes:
        ancestor: The terms of an ancestor's coordinates.
        faults: What each of the flags that the program may raise stands for.
    """

    def __init__(self, form: Form) -> None:
        self.form, self.sheet, self.faults = form, Sheet(), list[Any]()
        self.ancestor = [self.sheet.get("gather", w, job.OLD, c) for c, w in form.columns]

    def assembled(self, move: dict[str, Any], look: dict[str, Any] | None) -> Assembly:
        """Given the terms of the move and of the lookahead, as `tracing.one_step` lays them out."""
        self.sheet.rank = _LAST
        routines = {job.SETTLE: self._settle(), job.MOVE: self._move(move, look is not None)}
        if look is not None:
            routines |= {job.LOOK: self._look(look), job.PRIME: self._prime()}
        if self.form.weighted:
            routines[job.RECYCLE] = self._recycle()
        return assemble(routines, job.MOVE if self.form.scheme == job.INDEPENDENT else None)

    def _move(self, move: dict[str, Any], looks: bool) -> list[Term]:
        form, new, (log_weight,) = self.form, move["new"], move["ratio"]
        own = self._load(*((job.WORK, job.PRIMED) if looks else (job.OLD, job.LOG_WEIGHTS)))
        equal, possible = self._given(job.INHERITED), None
        inherited = equal.eq(equal).where(equal, own)
        if looks:
            lookahead = self.sheet.get("gather", form.wide, job.WORK, job.LOOKAHEAD)
            log_weight = log_weight if form.adapted else log_weight - lookahead
            if form.exact:  # The proposal of an ancestor that cannot explain y is 0 / 0.
                possible = lookahead > NEVER
                log_weight = possible.where(log_weight, NEVER)
                new = [possible.where(*pair) for pair in zip(new, self.ancestor, strict=True)]
        effects = self._flags(move, inherited > NEVER, possible)
        pairs = zip(new, form.columns, strict=True)
        effects += [x.to(wide).put("store", job.NEW, column) for x, (column, wide) in pairs]
        if form.scheme == job.UNWEIGHED:
            return [*effects, log_weight.put("store", job.NEW, job.LOG_WEIGHTS)]
        log_weight = log_weight + inherited
        top, scaled = self._scaled(log_weight)
        tallies = [top, scaled.across("sum")]
        if form.scheme == job.INDEPENDENT:
            effects.append(scaled.put("store", job.SCRATCH, 0))
        if form.weighted:
            second, rest = self._scaled((log_weight < top).where(log_weight, NEVER))
            tallies += [second, rest.across("sum")]
        return [*effects, log_weight.put("store", job.NEW, job.LOG_WEIGHTS), *_tallied(tallies)]

    def _look(self, look: dict[str, Any]) -> list[Term]:
        (lookahead,), own = look["ratio"], self._load(job.OLD, job.LOG_WEIGHTS)
        top, scaled = self._scaled(own + lookahead)
        missed = lookahead.eq(NEVER).where(own.exp(), 0).across("sum")
        missed = self.sheet.number(0, False) if self.form.exact else missed
        return [
            *self._flags(look, own > NEVER, None),
            lookahead.put("store", job.WORK, job.LOOKAHEAD),
            *_tallied([top, scaled.across("sum"), missed]),
        ]

    def _prime(self) -> list[Term]:
        lookahead, effects = self._load(job.WORK, job.LOOKAHEAD), []
        if not self.form.exact:
            lookahead = lookahead.eq(NEVER).where(self._given(job.OTHER), lookahead)
            effects.append(lookahead.put("store", job.WORK, job.LOOKAHEAD))
        primed = self._load(job.OLD, job.LOG_WEIGHTS) + lookahead
        return effects + self._normalised(primed, job.WORK, job.PRIMED)[1]

    def _settle(self) -> list[Term]:
        log_weight = self._load(job.NEW, job.LOG_WEIGHTS)
        weight, effects = self._normalised(log_weight, job.NEW, job.LOG_WEIGHTS)
        tallies = [weight.across("sum")]
        for column, wide in self.form.columns if self.form.moments else ():
            x = weight.eq(0).where(0, self.sheet.get("load", wide, job.NEW, column))
            total = (weight * x).across("sum")
            gap = x - (tallies[0] > 0).where(total / tallies[0], 0)
            tallies += [total, (weight * gap * gap).across("sum")]
        return effects + _tallied(tallies, job.MOMENTS - 1) * self.form.moments

    def _normalised(self, log_weight: Term, area: int, column: int) -> tuple[Term, list[Term]]:
        log_weight = log_weight - self._given(job.SHIFT) - self._given(job.FINE)
        weight = log_weight.exp()
        tallies = [(weight * weight).across("sum")]
        if self.form.entropy:
            tallies.append((weight > 0).where(weight * log_weight, 0).across("sum"))
        stores = [
            log_weight.put("store", area, column),
            weight.put("accumulate", job.WORK, job.CDF),
        ]
        return weight, stores + _tallied(tallies, 1)

    def _recycle(self) -> list[Term]:
        top, total, rest = (self._load(job.WORK, x) for x in (job.TOP, job.SUM, job.REST))
        others = total - (self._load(job.TABLE, 0) - top).exp()
        cancelled = others < 0.5
        scale = (cancelled.where(rest, top) - self._given(job.OTHER)).exp()
        return _tallied([(1 / (1 + cancelled.where(1, others) * scale)).across("sum")])

    def _flags(self, part: dict[str, Any], alive: Term, possible: Term | None) -> list[Term]:
        found = [(key, sign, bound, x) for (key, _, sign, bound), (x,) in part["witnesses"].items()]
        effects = []
        for key, sign, bound, witness in found + [(key, 1, 0, x) for key, x in part["strays"]]:
            self.faults += [key] * (key not in self.faults)
            for x in _parts(witness) if isinstance(key, str) else [witness]:
                self.sheet.rank = x.rank  # So that it holds no register for long.
                if isinstance(key, Range):
                    x = x > bound + SLACK if sign > 0 else x < bound - SLACK
                    x = x & alive if x.varies else x
                x = x if possible is None else possible.where(x, 0)
                kind = "flag_nan" if isinstance(key, str) else "flag"
                effects.append(x.put(kind, job.FLAGS, 1 + self.faults.index(key)))
        self.sheet.rank = _LAST
        return effects

    def _scaled(self, log_weight: Term) -> tuple[Term, Term]:
        """A block's largest log weight, kept finite, and the weights relative to it."""
        top = log_weight.across("max").maximum(-1e300 if self.form.wide else -3e38)
        return top, (log_weight - top).exp()

    def _load(self, area: int, column: int) -> Term:
        return self.sheet.get("load", self.form.wide, area, column)

    def _given(self, slot: int) -> Term:
        return self.sheet.get("read", self.form.wide, job.GIVEN, slot)


def _tallied(numbers: list[Term], first: int = 0) -> list[Term]:
    return [x.put("write", job.TALLY, slot) for slot, x in enumerate(numbers, first)]


def _parts(witness: Term) -> list[Term]:
    """The terms that a witness is the largest of. Each is quicker to check alone."""
    pending = [witness]
    parts: dict[Any, Any] = {}
    while pending:
        x = pending.pop()
        if x.name == "maximum" and all(part.number is None for part in x.operands):
            pending += x.operands
        else:
            parts[x] = None
    return list(parts)
