"""The routines of a filter in blocks of units, which the kernel calls patches."""

from collections.abc import Sequence
from functools import reduce
from operator import add

from ...compiler.ir.smc_step import LAST_RANK, NEG_INF, KernelConfig, ParticleTerms, StepBuilder
from ...compiler.ir.terms import Term, TermBuilder
from .kernel import launch_args
from .vm.assembler import Assembly, assemble


class PatchRoutines(StepBuilder):
    """Writes one program. With `is_blind`, its steps see nothing, and only move."""

    def __init__(self, form: KernelConfig, is_blind: bool) -> None:
        super().__init__(form, TermBuilder())
        self._is_race = form.scheme == launch_args.INDEPENDENT and not is_blind

    def assembled(self, move: ParticleTerms, look: ParticleTerms | None) -> Assembly:
        """Given the terms of the move."""
        self.builder.rank = LAST_RANK
        routines = {
            launch_args.NORMALISE: self._settle(),
            launch_args.MOVE: self._moves(move),
            launch_args.WEIGH: self._weigh(),
        }
        if self._is_race:
            routines[launch_args.LEVEL] = self._level()
        return assemble(routines)

    def _moves(self, move: ParticleTerms) -> list[Term]:
        form = self.form
        equal = self._given(launch_args.INHERITED)
        own = self.builder.get("gather", form.is_f64, launch_args.OLD, launch_args.LOG_WEIGHTS)
        inherited = equal.eq(equal).where(equal, own)
        effects = self._flags(move, inherited > NEG_INF, None)
        effects.append(
            self.builder.number(0, form.is_f64).put(
                "store", launch_args.NEW, launch_args.LOG_WEIGHTS
            )
        )
        for patch, units in enumerate(form.unit_blocks):
            # A patch is finished as soon as it can be, so that it holds no register for long.
            self.builder.rank = max(move.by_unit[unit].rank for unit in units)
            log_weight = reduce(add, (move.by_unit[unit] for unit in units))
            if form.scheme != launch_args.MOVE_ONLY:
                log_weight = log_weight + inherited
            if self._is_race:
                effects += self._race(patch, log_weight, move.new)
                continue
            effects += self._stored(patch, move.new, None)
            effects.append(
                log_weight.put("store", launch_args.TABLE, patch * form.columns_per_block)
            )
            effects.append(self._tally(self._top(log_weight), patch, launch_args.LARGEST))
        return effects

    def _race(self, patch: int, log_weight: Term, new: Sequence[Term]) -> list[Term]:
        """Add a candidate to its row. The first one, whose number is 0, starts the row anew."""
        top_column, sum_column = self._columns(patch)
        is_later = self._given(launch_args.SHIFT) > 0
        top = is_later.where(self._load(launch_args.TABLE, top_column), self._floor)
        before = is_later.where(self._load(launch_args.TABLE, sum_column), 0)
        is_higher = log_weight > top
        factor = (-abs(log_weight - top)).exp()
        weight = is_higher.where(1, factor)
        total = is_higher.where(before * factor, before) + weight
        wins = (self.builder.draw("uniform", self.form.is_f64) * total < weight) | before.eq(0)
        return [
            *self._stored(patch, new, wins),
            top.maximum(log_weight).put("store", launch_args.TABLE, top_column),
            total.put("store", launch_args.TABLE, sum_column),
            self._tally(log_weight.across("sum"), patch, launch_args.SINGLE_LOGS),
        ]

    def _level(self) -> list[Term]:
        """The log of each row's sum takes the place of its top."""
        effects = []
        for patch in range(len(self.form.unit_blocks)):
            top_column, sum_column = self._columns(patch)
            log_sum = (
                self._load(launch_args.TABLE, top_column)
                + self._load(launch_args.TABLE, sum_column).log()
            )
            top, scaled = self._scaled(log_sum)
            effects += [
                log_sum.put("store", launch_args.TABLE, top_column),
                self._tally(top, patch, launch_args.LARGEST),
                self._tally(scaled.across("sum"), patch, launch_args.RELATIVE_SUM),
                self._tally(log_sum.across("sum"), patch, launch_args.ROW_LOGS),
            ]
        return effects

    def _weigh(self) -> list[Term]:
        """Weights that sum to at most 1, as `accumulate` needs."""
        weight = (
            self._load(launch_args.TABLE, 0) - self._given(launch_args.SHIFT)
        ).exp() * self._given(launch_args.FINE_SHIFT)
        squares = (weight * weight).across("sum")
        return [
            weight.put("accumulate", launch_args.WORK, launch_args.CDF),
            squares.put("write", launch_args.PARTIALS, launch_args.SQUARES),
        ]

    def _stored(self, patch: int, new: Sequence[Term], mask: Term | None) -> list[Term]:
        """The patch's new coordinates, everywhere or under a mask."""
        effects = []
        for coordinate in self.form.coordinates_of(patch):
            column, is_f64 = self.form.columns[coordinate]
            x = new[coordinate].to(is_f64)
            if mask is not None:
                x = mask.where(x, self.builder.get("load", is_f64, launch_args.NEW, column))
            effects.append(x.put("store", launch_args.NEW, column))
        return effects

    def _columns(self, patch: int) -> tuple[int, int]:
        first = patch * self.form.columns_per_block
        return first, first + 1 + self.form.is_f64

    def _tally(self, number: Term, patch: int, slot: int) -> Term:
        first = launch_args.MOMENTS + 2 * self.form.num_moments + launch_args.PATCH_SLOTS * patch
        return number.put("write", launch_args.PARTIALS, first + slot)
