"""The routines of a step, as terms around those of the traced move."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ...backends.cpu.kernel import launch_args
from ...backends.cpu.vm.assembler import Assembly, assemble
from ...core.accumulator import ErrorSource, InvalidOperation
from ...distributions.validation import BOUND_TOLERANCE, RangeCheck
from ..trace.traced_model import CheckKey
from .terms import Term, TermBuilder

NEG_INF = -math.inf
LAST_RANK = 2**62  # The rank of the kernel's own terms, which come after the model's.


class ParticleTerms(NamedTuple):
    """What a traced move or lookahead works out for one particle."""

    new: Sequence[Term]  # The coordinates of the new state. A lookahead has none.
    log_ratio: Term  # The log weight, or the log lookahead.
    check_values: Sequence[tuple[CheckKey, Term]]
    checks: Sequence[
        tuple[InvalidOperation, Term]
    ]  # What the lowering found that eager would raise on.
    by_unit: Sequence[Term] = ()  # In patches, the log weight of each unit.


class KernelConfig(NamedTuple):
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
        patches: For a filter in blocks, the units of each.
        evenly: Whether the first normal draw is spread evenly along the ancestors.
    """

    is_f64: bool
    columns: tuple[tuple[int, bool], ...]
    scheme: int
    weighted: bool
    entropy: bool
    moments: bool
    exact: bool
    adapted: bool
    unit_blocks: tuple[tuple[int, ...], ...] = ()
    rqmc: bool = False

    @property
    def num_moments(self) -> int:
        """How many coordinates have their moments recorded."""
        return len(self.columns) if self.moments else 0

    @property
    def first_flag(self) -> int:
        """The place in a record of the flag for any fault. One for each follows."""
        return launch_args.SUMMARY + 2 * self.num_moments + 2 * len(self.unit_blocks)

    @property
    def columns_per_block(self) -> int:
        """How many a patch has: for its log weights, or for the tops and sums of its rows."""
        return (1 + self.is_f64) * (2 if self.scheme == launch_args.INDEPENDENT else 1)

    def coordinates_of(self, patch: int) -> list[int]:
        """Those of a patch. Units are the last dimension of every part of the state."""
        units = sum(map(len, self.unit_blocks))
        return [
            x for unit in self.unit_blocks[patch] for x in range(unit, len(self.columns), units)
        ]


class StepBuilder:
    """Writes the routines of one program.

    Attributes:
        ancestor: The terms of an ancestor's coordinates.
        faults: What each of the flags that the program may raise stands for.
    """

    def __init__(self, form: KernelConfig, builder: TermBuilder) -> None:
        self.form = form
        self.builder = builder
        self.faults: list[ErrorSource] = []
        self.ancestor = [self.builder.get("gather", w, launch_args.OLD, c) for c, w in form.columns]

    def assembled(self, move: ParticleTerms, look: ParticleTerms | None) -> Assembly:
        """Given the terms of the move and of the lookahead."""
        self.builder.rank = LAST_RANK
        routines = {
            launch_args.NORMALISE: self._settle(),
            launch_args.MOVE: self._move(move, look is not None),
        }
        if look is not None:
            routines |= {
                launch_args.LOOK_AHEAD: self._look(look),
                launch_args.APPLY_LOOKAHEAD: self._prime(),
            }
        if self.form.weighted:
            routines[launch_args.RECYCLE] = self._recycle()
        return assemble(
            routines, launch_args.MOVE if self.form.scheme == launch_args.INDEPENDENT else None
        )

    def _move(self, move: ParticleTerms, looks: bool) -> list[Term]:
        form = self.form
        new = move.new
        log_weight = move.log_ratio
        own = (
            self._load(launch_args.WORK, launch_args.FIRST_STAGE_WEIGHTS)
            if looks
            else self._load(launch_args.OLD, launch_args.LOG_WEIGHTS)
        )
        equal = self._given(launch_args.INHERITED)
        inherited = equal.eq(equal).where(equal, own)
        possible = None
        if looks:
            lookahead = self.builder.get(
                "gather", form.is_f64, launch_args.WORK, launch_args.LOG_LOOKAHEAD
            )
            log_weight = log_weight if form.adapted else log_weight - lookahead
            if form.exact:  # The proposal of an ancestor that cannot explain y is 0 / 0.
                possible = lookahead > NEG_INF
                log_weight = possible.where(log_weight, NEG_INF)
                new = [possible.where(*pair) for pair in zip(new, self.ancestor, strict=True)]
        effects = self._flags(move, inherited > NEG_INF, possible)
        pairs = zip(new, form.columns, strict=True)
        effects += [
            x.to(is_f64).put("store", launch_args.NEW, column) for x, (column, is_f64) in pairs
        ]
        if form.scheme == launch_args.MOVE_ONLY:
            return [*effects, log_weight.put("store", launch_args.NEW, launch_args.LOG_WEIGHTS)]
        log_weight = log_weight + inherited
        top, scaled = self._scaled(log_weight)
        tallies = {launch_args.LARGEST: top, launch_args.RELATIVE_SUM: scaled.across("sum")}
        if form.scheme == launch_args.INDEPENDENT:
            effects.append(scaled.put("store", launch_args.SCRATCH, 0))
        if form.weighted:
            second, rest = self._scaled((log_weight < top).where(log_weight, NEG_INF))
            tallies |= {
                launch_args.SECOND_LARGEST: second,
                launch_args.SECOND_SUM: rest.across("sum"),
            }
        return [
            *effects,
            log_weight.put("store", launch_args.NEW, launch_args.LOG_WEIGHTS),
            *write_partials(tallies),
        ]

    def _look(self, look: ParticleTerms) -> list[Term]:
        lookahead = look.log_ratio
        own = self._load(launch_args.OLD, launch_args.LOG_WEIGHTS)
        top, scaled = self._scaled(own + lookahead)
        missed = lookahead.eq(NEG_INF).where(own.exp(), 0).across("sum")
        missed = self.builder.number(0, False) if self.form.exact else missed
        return [
            *self._flags(look, own > NEG_INF, None),
            lookahead.put("store", launch_args.WORK, launch_args.LOG_LOOKAHEAD),
            *write_partials(
                {
                    launch_args.LARGEST: top,
                    launch_args.RELATIVE_SUM: scaled.across("sum"),
                    launch_args.EXCLUDED_WEIGHT: missed,
                }
            ),
        ]

    def _prime(self) -> list[Term]:
        lookahead = self._load(launch_args.WORK, launch_args.LOG_LOOKAHEAD)
        effects = []
        if not self.form.exact:
            lookahead = lookahead.eq(NEG_INF).where(
                self._given(launch_args.EXTRA_SCALAR), lookahead
            )
            effects.append(lookahead.put("store", launch_args.WORK, launch_args.LOG_LOOKAHEAD))
        primed = self._load(launch_args.OLD, launch_args.LOG_WEIGHTS) + lookahead
        return (
            effects + self._normalised(primed, launch_args.WORK, launch_args.FIRST_STAGE_WEIGHTS)[1]
        )

    def _settle(self) -> list[Term]:
        log_weight = self._load(launch_args.NEW, launch_args.LOG_WEIGHTS)
        weight, effects = self._normalised(log_weight, launch_args.NEW, launch_args.LOG_WEIGHTS)
        return effects + self._moments(weight) if self.form.moments else effects

    def _moments(self, weight: Term) -> list[Term]:
        """A mean is a ratio of two sums, and both must be as precise as its coordinate.

        A sum of weights in float32 would move a mean of 3e8 by 30, and add 900 to the variance.
        """
        widest = weight.is_f64 or any(is_f64 for _, is_f64 in self.form.columns)
        tallies = {launch_args.WEIGHT: weight.to(widest).across("sum")}
        for coordinate, (column, is_f64) in enumerate(self.form.columns):
            own = weight.to(weight.is_f64 or is_f64)
            mass = own.across("sum")
            x = own.eq(0).where(0, self.builder.get("load", is_f64, launch_args.NEW, column))
            total = (own * x).across("sum")
            gap = x - (mass > 0).where(total / mass, 0)
            slot = launch_args.MOMENTS + 2 * coordinate
            tallies[slot] = total
            tallies[slot + 1] = (own * gap * gap).across("sum")
        return write_partials(tallies)

    def _normalised(self, log_weight: Term, area: int, column: int) -> tuple[Term, list[Term]]:
        log_weight = (
            log_weight - self._given(launch_args.SHIFT) - self._given(launch_args.FINE_SHIFT)
        )
        weight = log_weight.exp()
        tallies = {launch_args.SQUARES: (weight * weight).across("sum")}
        if self.form.entropy:
            tallies[launch_args.NEGENTROPY] = (
                (weight > 0).where(weight * log_weight, 0).across("sum")
            )
        stores = [
            log_weight.put("store", area, column),
            weight.put("accumulate", launch_args.WORK, launch_args.CDF),
        ]
        return weight, stores + write_partials(tallies)

    def _recycle(self) -> list[Term]:
        top, total, rest = (
            self._load(launch_args.WORK, x)
            for x in (launch_args.RECYCLE_MAX, launch_args.RECYCLE_SUM, launch_args.RECYCLE_REST)
        )
        others = total - (self._load(launch_args.TABLE, 0) - top).exp()
        cancelled = others < 0.5
        scale = (cancelled.where(rest, top) - self._given(launch_args.EXTRA_SCALAR)).exp()
        share = 1 / (1 + cancelled.where(1, others) * scale)
        return write_partials({launch_args.SHARES: share.across("sum")})

    def _flags(self, part: ParticleTerms, alive: Term, possible: Term | None) -> list[Term]:
        found: list[tuple[ErrorSource, float, float, Term]]
        found = [(breach, 1, 0, x) for breach, x in part.checks]  # Before the NaN that they cause.
        found += [(mark.key, mark.sign, mark.bound, x) for mark, x in part.check_values]
        effects = []
        for key, sign, bound, check_value in found:
            if key not in self.faults:
                self.faults.append(key)
            for x in _parts(check_value) if isinstance(key, str) else [check_value]:
                self.builder.rank = x.rank  # So that it holds no register for long.
                if isinstance(key, RangeCheck):
                    x = x > bound + BOUND_TOLERANCE if sign > 0 else x < bound - BOUND_TOLERANCE
                    x = x & alive if x.varies else x
                x = x if possible is None else possible.where(x, 0)
                kind = "flag_nan" if isinstance(key, str) else "flag"
                effects.append(x.put(kind, launch_args.FLAGS, 1 + self.faults.index(key)))
        self.builder.rank = LAST_RANK
        return effects

    def _scaled(self, log_weight: Term) -> tuple[Term, Term]:
        """A block's largest log weight, kept finite, and the weights relative to it."""
        top = self._top(log_weight)
        return top, (log_weight - top).exp()

    def _top(self, log_weight: Term) -> Term:
        return log_weight.across("max").maximum(self._floor)

    @property
    def _floor(self) -> float:
        return -1e300 if self.form.is_f64 else -3e38

    def _load(self, area: int, column: int) -> Term:
        return self.builder.get("load", self.form.is_f64, area, column)

    def _given(self, slot: int) -> Term:
        return self.builder.get("read", self.form.is_f64, launch_args.SCALARS, slot)


def write_partials(numbers: dict[int, Term]) -> list[Term]:
    return [x.put("write", launch_args.PARTIALS, slot) for slot, x in numbers.items()]


def _parts(check_value: Term) -> list[Term]:
    """The terms that a witness is the largest of. Each is quicker to check alone."""
    pending = [check_value]
    parts: dict[Term, None] = {}
    while pending:
        x = pending.pop()
        if x.name == "maximum" and all(part.number is None for part in x.operands):
            pending += x.operands
        else:
            parts[x] = None
    return list(parts)
