"""The routines of a filter in blocks of units, which the kernel calls patches."""

from collections.abc import Sequence
from functools import reduce
from operator import add

from ...compiler.machine.assembly import Assembly, assemble
from ...compiler.machine.terms import Sheet, Term
from ..kernel import job
from .routines import LAST, NEVER, Form, Routines, Terms


class PatchRoutines(Routines):
    """Writes one program. With `is_blind`, its steps see nothing, and only move."""

    def __init__(self, form: Form, is_blind: bool) -> None:
        super().__init__(form, Sheet())
        self._is_race = form.scheme == job.INDEPENDENT and not is_blind

    def assembled(self, move: Terms, look: Terms | None) -> Assembly:
        """Given the terms of the move."""
        self.sheet.rank = LAST
        routines = {
            job.SETTLE: self._settle(),
            job.MOVE: self._moves(move),
            job.WEIGH: self._weigh(),
        }
        if self._is_race:
            routines[job.LEVEL] = self._level()
        return assemble(routines)

    def _moves(self, move: Terms) -> list[Term]:
        form = self.form
        equal = self._given(job.INHERITED)
        own = self.sheet.get("gather", form.wide, job.OLD, job.LOG_WEIGHTS)
        inherited = equal.eq(equal).where(equal, own)
        effects = self._flags(move, inherited > NEVER, None)
        effects.append(self.sheet.number(0, form.wide).put("store", job.NEW, job.LOG_WEIGHTS))
        for patch, units in enumerate(form.patches):
            # A patch is finished as soon as it can be, so that it holds no register for long.
            self.sheet.rank = max(move.by_unit[unit].rank for unit in units)
            log_weight = reduce(add, (move.by_unit[unit] for unit in units))
            if form.scheme != job.UNWEIGHED:
                log_weight = log_weight + inherited
            if self._is_race:
                effects += self._race(patch, log_weight, move.new)
                continue
            effects += self._stored(patch, move.new, None)
            effects.append(log_weight.put("store", job.TABLE, patch * form.patch_columns))
            effects.append(self._tally(self._top(log_weight), patch, job.LARGEST))
        return effects

    def _race(self, patch: int, log_weight: Term, new: Sequence[Term]) -> list[Term]:
        """Add a candidate to its row. The first one, whose number is 0, starts the row anew."""
        top_column, sum_column = self._columns(patch)
        is_later = self._given(job.SHIFT) > 0
        top = is_later.where(self._load(job.TABLE, top_column), self._floor)
        before = is_later.where(self._load(job.TABLE, sum_column), 0)
        is_higher = log_weight > top
        factor = (-abs(log_weight - top)).exp()
        weight = is_higher.where(1, factor)
        total = is_higher.where(before * factor, before) + weight
        wins = (self.sheet.draw("uniform", self.form.wide) * total < weight) | before.eq(0)
        return [
            *self._stored(patch, new, wins),
            top.maximum(log_weight).put("store", job.TABLE, top_column),
            total.put("store", job.TABLE, sum_column),
            self._tally(log_weight.across("sum"), patch, job.SINGLE_LOGS),
        ]

    def _level(self) -> list[Term]:
        """The log of each row's sum takes the place of its top."""
        effects = []
        for patch in range(len(self.form.patches)):
            top_column, sum_column = self._columns(patch)
            log_sum = self._load(job.TABLE, top_column) + self._load(job.TABLE, sum_column).log()
            top, scaled = self._scaled(log_sum)
            effects += [
                log_sum.put("store", job.TABLE, top_column),
                self._tally(top, patch, job.LARGEST),
                self._tally(scaled.across("sum"), patch, job.RELATIVE_SUM),
                self._tally(log_sum.across("sum"), patch, job.ROW_LOGS),
            ]
        return effects

    def _weigh(self) -> list[Term]:
        """Weights that sum to at most 1, as `accumulate` needs."""
        weight = (self._load(job.TABLE, 0) - self._given(job.SHIFT)).exp() * self._given(job.FINE)
        squares = (weight * weight).across("sum")
        return [
            weight.put("accumulate", job.WORK, job.CDF),
            squares.put("write", job.TALLY, job.SQUARES),
        ]

    def _stored(self, patch: int, new: Sequence[Term], mask: Term | None) -> list[Term]:
        """The patch's new coordinates, everywhere or under a mask."""
        effects = []
        for coordinate in self.form.coordinates_of(patch):
            column, wide = self.form.columns[coordinate]
            x = new[coordinate].to(wide)
            if mask is not None:
                x = mask.where(x, self.sheet.get("load", wide, job.NEW, column))
            effects.append(x.put("store", job.NEW, column))
        return effects

    def _columns(self, patch: int) -> tuple[int, int]:
        first = patch * self.form.patch_columns
        return first, first + 1 + self.form.wide

    def _tally(self, number: Term, patch: int, slot: int) -> Term:
        first = job.MOMENTS + 2 * self.form.summarised + job.PATCH_SLOTS * patch
        return number.put("write", job.TALLY, first + slot)
