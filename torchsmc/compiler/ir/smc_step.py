"""The phases of a particle filter's step, as terms around those of the traced model.

A phase is a list of side effects, which a back end runs on each tile of particles. Between phases
the back end combines the tiles' partial reductions and resamples. `step_layout` names the phases,
and what each reads and writes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ...core.accumulator import ErrorSource
from ...distributions.validation import BOUND_TOLERANCE, RangeCheck
from ..trace.traced_model import CheckKey
from . import step_layout
from .checks import Check
from .segments import FLAGS, NEW, OLD, PARTIALS, SCALARS, SCRATCH, TABLE, WORK
from .terms import Term, TermBuilder

NEG_INF = -math.inf

LAST_RANK = 2**62
"""The rank of the filter's own terms, which are computed after the model's."""


class ParticleTerms(NamedTuple):
    """What a traced move or lookahead computes for one particle.

    Attributes:
        new: The coordinates of the new state. A lookahead has none.
        log_ratio: The incremental log weight, or the log lookahead.
        check_values: The values of the deferred NaN and range checks.
        checks: The conditions under which an operation would raise in an eager run.
        by_unit: In a block filter, the incremental log weight of each unit.
    """

    new: Sequence[Term]
    log_ratio: Term
    check_values: Sequence[tuple[CheckKey, Term]]
    checks: Sequence[Check]
    by_unit: Sequence[Term] = ()


class KernelConfig(NamedTuple):
    """The filter's settings that a step's program depends on.

    Attributes:
        is_f64: Whether the weights are in float64.
        columns: For each coordinate of the state, its column and whether that is in float64.
        scheme: The resampling scheme, as `step_layout` numbers it.
        weighted: Whether independent resampling is I-SIR-w.
        entropy: Whether the effective sample size is measured by the entropy of the weights.
        moments: Whether means and variances are wanted.
        exact: Whether the lookahead is the exact predictive density.
        adapted: Whether the incremental weights have the lookahead divided out already.
        unit_blocks: In a block filter, the units of each block.
        rqmc: Whether the first normal draw is randomised QMC over the sorted ancestors.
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
        """The number of coordinates whose moments are recorded."""
        return len(self.columns) if self.moments else 0

    @property
    def first_flag(self) -> int:
        """The slot in a step's record of the flag for any error. A flag for each error follows."""
        return step_layout.SUMMARY + 2 * self.num_moments + 2 * len(self.unit_blocks)

    @property
    def columns_per_block(self) -> int:
        """The number of columns of `TABLE` that each block of a block filter takes.

        They hold its log weights or, in independent resampling, each row's maximum and sum.
        """
        return (1 + self.is_f64) * (2 if self.scheme == step_layout.INDEPENDENT else 1)

    def coordinates_of(self, block: int) -> list[int]:
        """Return the coordinates in a block. Units are the last dimension of each state tensor."""
        num_units = sum(map(len, self.unit_blocks))
        units = self.unit_blocks[block]
        return [x for unit in units for x in range(unit, len(self.columns), num_units)]


class StepBuilder:
    """Builds the phases of one program.

    Attributes:
        ancestor: The terms of the coordinates of a particle's ancestor.
        errors: The error that each of the program's flags stands for.
        may_keep_weights: Whether the back end can skip the normalisation of unchanged weights.
        keeps_weights: Whether it may, and the move changes no weight. MOVE then sums nothing.
    """

    def __init__(self, config: KernelConfig, builder: TermBuilder) -> None:
        self.config = config
        self.builder = builder
        self.errors: list[ErrorSource] = []
        self.may_keep_weights = self.keeps_weights = False
        self.ancestor = [
            builder.get("gather", is_f64, OLD, column) for column, is_f64 in config.columns
        ]

    def phases(self, move: ParticleTerms, look: ParticleTerms | None) -> dict[int, list[Term]]:
        """Return the side effects of each phase, given the model's move and any lookahead."""
        self.builder.rank = LAST_RANK
        phases = {
            step_layout.NORMALISE: self._normalise(),
            step_layout.MOVE: self._move(move, look is not None),
        }
        if look is not None:
            phases[step_layout.LOOK_AHEAD] = self._look_ahead(look)
            phases[step_layout.APPLY_LOOKAHEAD] = self._apply_lookahead()
        if self.config.weighted:
            phases[step_layout.RECYCLE] = self._recycle()
        return phases

    @property
    def repeated_phase(self) -> int | None:
        """The phase that runs many times for the same ancestors, if there is one."""
        return step_layout.MOVE if self.config.scheme == step_layout.INDEPENDENT else None

    def _move(self, move: ParticleTerms, has_lookahead: bool) -> list[Term]:
        """Store the new particles and their unnormalised log weights."""
        config = self.config
        new = move.new
        log_weight = move.log_ratio
        if has_lookahead:
            of_ancestor = self._load(WORK, step_layout.FIRST_STAGE_WEIGHTS)
        else:
            of_ancestor = self._load(OLD, step_layout.LOG_WEIGHTS)
        common = self._scalar(step_layout.INHERITED)
        inherited = common.eq(common).where(common, of_ancestor)
        possible = None
        if has_lookahead:
            lookahead = self.builder.get("gather", config.is_f64, WORK, step_layout.LOG_LOOKAHEAD)
            log_weight = log_weight if config.adapted else log_weight - lookahead
            if config.exact:  # The optimal proposal of an ancestor that cannot explain y is 0 / 0.
                possible = lookahead > NEG_INF
                log_weight = possible.where(log_weight, NEG_INF)
                new = [possible.where(*pair) for pair in zip(new, self.ancestor, strict=True)]
        effects = self._flags(move, inherited > NEG_INF, possible)
        for x, (column, is_f64) in zip(new, config.columns, strict=True):
            effects.append(x.to(is_f64).put("store", NEW, column))
        if config.scheme == step_layout.MOVE_ONLY:
            return [*effects, log_weight.put("store", NEW, step_layout.LOG_WEIGHTS)]
        if self.may_keep_weights and log_weight.number == 0:
            self.keeps_weights = True
            return [*effects, inherited.put("store", NEW, step_layout.LOG_WEIGHTS)]

        log_weight = log_weight + inherited
        largest, scaled = self._scaled(log_weight)
        partials = {
            step_layout.LARGEST: largest,
            step_layout.RELATIVE_SUM: scaled.reduce_tile("sum"),
        }
        if config.scheme == step_layout.INDEPENDENT:
            effects.append(scaled.put("store", SCRATCH, 0))
        if config.weighted:
            second, rest = self._scaled((log_weight < largest).where(log_weight, NEG_INF))
            partials[step_layout.SECOND_LARGEST] = second
            partials[step_layout.SECOND_SUM] = rest.reduce_tile("sum")
        effects.append(log_weight.put("store", NEW, step_layout.LOG_WEIGHTS))
        return effects + write_partials(partials)

    def _look_ahead(self, look: ParticleTerms) -> list[Term]:
        """Store each ancestor's log lookahead, and sum the first-stage weights."""
        lookahead = look.log_ratio
        log_weight = self._load(OLD, step_layout.LOG_WEIGHTS)
        largest, scaled = self._scaled(log_weight + lookahead)
        if self.config.exact:
            excluded = self.builder.number(0, False)
        else:
            excluded = lookahead.eq(NEG_INF).where(log_weight.exp(), 0).reduce_tile("sum")
        effects = self._flags(look, log_weight > NEG_INF, None)
        effects.append(lookahead.put("store", WORK, step_layout.LOG_LOOKAHEAD))
        partials = {
            step_layout.LARGEST: largest,
            step_layout.RELATIVE_SUM: scaled.reduce_tile("sum"),
            step_layout.EXCLUDED_WEIGHT: excluded,
        }
        return effects + write_partials(partials)

    def _apply_lookahead(self) -> list[Term]:
        """Normalise the first-stage weights. An approximate lookahead may not rule out any."""
        lookahead = self._load(WORK, step_layout.LOG_LOOKAHEAD)
        effects = []
        if not self.config.exact:
            lookahead = lookahead.eq(NEG_INF).where(
                self._scalar(step_layout.EXTRA_SCALAR), lookahead
            )
            effects.append(lookahead.put("store", WORK, step_layout.LOG_LOOKAHEAD))
        first_stage = self._load(OLD, step_layout.LOG_WEIGHTS) + lookahead
        _, normalising = self._normalise_into(first_stage, WORK, step_layout.FIRST_STAGE_WEIGHTS)
        return effects + normalising

    def _normalise(self) -> list[Term]:
        """Normalise the new weights, and sum the moments if they are wanted."""
        log_weight = self._load(NEW, step_layout.LOG_WEIGHTS)
        weight, effects = self._normalise_into(log_weight, NEW, step_layout.LOG_WEIGHTS)
        return effects + self._moments(weight) if self.config.moments else effects

    def _moments(self, weight: Term) -> list[Term]:
        """Write the tile's sums for the weighted mean and variance of each coordinate.

        A mean is a ratio of two sums, and both must be as precise as its coordinate: a sum of
        weights in float32 would move a mean of 3e8 by 30, and add 900 to the variance.
        """
        any_f64 = weight.is_f64 or any(is_f64 for _, is_f64 in self.config.columns)
        partials = {step_layout.WEIGHT: weight.to(any_f64).reduce_tile("sum")}
        for coordinate, (column, is_f64) in enumerate(self.config.columns):
            w = weight.to(weight.is_f64 or is_f64)
            mass = w.reduce_tile("sum")
            x = w.eq(0).where(0, self.builder.get("load", is_f64, NEW, column))
            total = (w * x).reduce_tile("sum")
            deviation = x - (mass > 0).where(total / mass, 0)
            slot = step_layout.MOMENTS + 2 * coordinate
            partials[slot] = total
            partials[slot + 1] = (w * deviation * deviation).reduce_tile("sum")
        return write_partials(partials)

    def _normalise_into(
        self, log_weight: Term, segment: int, column: int
    ) -> tuple[Term, list[Term]]:
        """Return the normalised weight, and the effects that store its log, CDF and ESS sums."""
        log_weight = (
            log_weight - self._scalar(step_layout.SHIFT) - self._scalar(step_layout.FINE_SHIFT)
        )
        weight = log_weight.exp()
        partials = {step_layout.SQUARES: (weight * weight).reduce_tile("sum")}
        if self.config.entropy:
            partials[step_layout.NEGENTROPY] = (
                (weight > 0).where(weight * log_weight, 0).reduce_tile("sum")
            )
        stores = [
            log_weight.put("store", segment, column),
            weight.put("accumulate", WORK, step_layout.CDF),
        ]
        return weight, stores + write_partials(partials)

    def _recycle(self) -> list[Term]:
        """For I-SIR-w, sum over rows the probability of keeping a candidate from another row.

        That candidate replaces one of the row's own, whose weight is taken out of the row's sum.
        Where that subtraction would cancel, the sum below the largest weight is used instead.
        """
        largest = self._load(WORK, step_layout.RECYCLE_MAX)
        total = self._load(WORK, step_layout.RECYCLE_SUM)
        log_rest = self._load(WORK, step_layout.RECYCLE_REST)
        others = total - (self._load(TABLE, 0) - largest).exp()
        cancelled = others < 0.5
        scale = (cancelled.where(log_rest, largest) - self._scalar(step_layout.EXTRA_SCALAR)).exp()
        share = 1 / (1 + cancelled.where(1, others) * scale)
        return write_partials({step_layout.SHARES: share.reduce_tile("sum")})

    def _flags(self, part: ParticleTerms, has_weight: Term, possible: Term | None) -> list[Term]:
        """Return the effects that set the flag of each failed check.

        Range checks skip the particles without weight. All checks skip those not `possible`.
        """
        # An invalid operation is reported before the NaN that it causes.
        checks: list[tuple[ErrorSource, float, float, Term]]
        checks = [(operation, 1, 0, failed) for operation, failed in part.checks]
        checks += [(check.key, check.sign, check.bound, x) for check, x in part.check_values]
        effects = []
        for source, sign, bound, value in checks:
            if source not in self.errors:
                self.errors.append(source)
            is_nan_check = isinstance(source, str)
            for x in _split_maximum(value) if is_nan_check else [value]:
                self.builder.rank = x.rank  # Checking at once frees the value's register sooner.
                if isinstance(source, RangeCheck):
                    x = x > bound + BOUND_TOLERANCE if sign > 0 else x < bound - BOUND_TOLERANCE
                    x = x & has_weight if x.varies else x
                x = x if possible is None else possible.where(x, 0)
                opcode = "flag_nan" if is_nan_check else "flag"
                effects.append(x.put(opcode, FLAGS, 1 + self.errors.index(source)))
        self.builder.rank = LAST_RANK
        return effects

    def _scaled(self, log_weight: Term) -> tuple[Term, Term]:
        """Return the tile's largest log weight, and the weights divided by the largest."""
        largest = self._largest(log_weight)
        return largest, (log_weight - largest).exp()

    def _largest(self, log_weight: Term) -> Term:
        """Return the tile's largest log weight, kept finite so that it can be subtracted."""
        return log_weight.reduce_tile("max").maximum(self._lowest_finite)

    @property
    def _lowest_finite(self) -> float:
        return -1e300 if self.config.is_f64 else -3e38

    def _load(self, segment: int, column: int) -> Term:
        return self.builder.get("load", self.config.is_f64, segment, column)

    def _scalar(self, slot: int) -> Term:
        return self.builder.get("read", self.config.is_f64, SCALARS, slot)


def write_partials(by_slot: dict[int, Term]) -> list[Term]:
    """Return the effects that write a tile's partial reductions to their slots."""
    return [x.put("write", PARTIALS, slot) for slot, x in by_slot.items()]


def _split_maximum(value: Term) -> list[Term]:
    """Return the terms that `value` is the maximum of. Each is quicker to check for NaN alone."""
    pending = [value]
    parts: dict[Term, None] = {}
    while pending:
        x = pending.pop()
        if x.name == "maximum" and all(part.number is None for part in x.operands):
            pending += x.operands
        else:
            parts[x] = None
    return list(parts)
