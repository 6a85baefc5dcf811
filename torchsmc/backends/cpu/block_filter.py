"""Builds the routines of the block particle filter (Rebeschini and van Handel, 2015)."""

from collections.abc import Sequence
from functools import reduce
from operator import add

from ...compiler.errors import CompilationFailed
from ...compiler.ir import step_layout
from ...compiler.ir.segments import NEW, OLD, PARTIALS, TABLE, WORK
from ...compiler.ir.smc_step import LAST_RANK, NEG_INF, KernelConfig, ParticleTerms, StepBuilder
from ...compiler.ir.terms import Term, TermBuilder
from ...compiler.trace.filter_steps import StepArguments
from .kernel import launch_args


class BlockStepBuilder(StepBuilder):
    """Builds one program of a block filter. A step with no observation only moves."""

    def __init__(self, kernel_config: KernelConfig, arguments: StepArguments) -> None:
        super().__init__(kernel_config, TermBuilder())
        is_unobserved = not arguments.y.missingness.has_a_whole_row
        self._is_independent = kernel_config.scheme == step_layout.INDEPENDENT and not is_unobserved

    @property
    def repeated_phase(self) -> None:
        """No phase repeats for the same ancestors, since each candidate has its own."""
        return None

    def phases(self, move: ParticleTerms, look: ParticleTerms | None) -> dict[int, list[Term]]:
        """Return the side effects of each routine, given the move. The lookahead is not used."""
        self._require_local(move)
        self.builder.rank = LAST_RANK
        routines = {
            step_layout.NORMALISE: self._normalise(),
            step_layout.MOVE: self._move_blocks(move),
            launch_args.BLOCK_CDF: self._block_cdf(),
        }
        if self._is_independent:
            routines[launch_args.SUM_ROWS] = self._sum_rows()
        return routines

    def _require_local(self, move: ParticleTerms) -> None:
        """Raise if the weight of a block is computed from the new state of another block.

        Whether it then depends on that state is a matter of values, which an eager run checks.
        """
        new = {x for x in move.new if x.varies}
        for block, units in enumerate(self.config.unit_blocks):
            seen = {move.new[x] for x in self.config.coordinates_of(block)}
            pending = [move.by_unit[unit] for unit in units]
            while pending:
                if (term := pending.pop()) in seen or not term.varies:
                    continue
                if term in new:
                    raise CompilationFailed(
                        f"the likelihood of block {block} is computed from the state of another "
                        "block, as in a product with a matrix over all units; index the block's "
                        "own units instead"
                    )
                seen.add(term)
                pending += term.operands

    def _move_blocks(self, move: ParticleTerms) -> list[Term]:
        """Return the routine MOVE, which stores each block's coordinates and log weights."""
        kernel_config = self.config
        equal = self._scalar(step_layout.INHERITED)
        own = self.builder.get("gather", kernel_config.is_f64, OLD, step_layout.LOG_WEIGHTS)
        inherited = equal.eq(equal).where(equal, own)
        effects = self._flags(move, inherited > NEG_INF, None)
        effects.append(
            self.builder.number(0, kernel_config.is_f64).put("store", NEW, step_layout.LOG_WEIGHTS)
        )
        for block, units in enumerate(kernel_config.unit_blocks):
            # Finish each block as early as possible, so that its registers are freed.
            self.builder.rank = max(move.by_unit[unit].rank for unit in units)
            log_weight = reduce(add, (move.by_unit[unit] for unit in units))
            if kernel_config.scheme != step_layout.MOVE_ONLY:
                log_weight = log_weight + inherited
            if self._is_independent:
                effects += self._add_candidate(block, log_weight, move.new)
                continue
            effects += self._store_coordinates(block, move.new, None)
            effects.append(log_weight.put("store", TABLE, block * kernel_config.columns_per_block))
            effects.append(
                self._write_partial(self._largest(log_weight), block, step_layout.LARGEST)
            )
        return effects

    def _add_candidate(self, block: int, log_weight: Term, new: Sequence[Term]) -> list[Term]:
        """Add a candidate to its row, and select it with probability its share of the weight.

        SHIFT holds the candidate's index. Candidate 0 resets the row's maximum and sum.
        """
        max_column, sum_column = self._row_columns(block)
        is_later = self._scalar(step_layout.SHIFT) > 0
        largest = is_later.where(self._load(TABLE, max_column), self._lowest_finite)
        before = is_later.where(self._load(TABLE, sum_column), 0)
        is_higher = log_weight > largest
        factor = (-abs(log_weight - largest)).exp()
        weight = is_higher.where(1, factor)
        total = is_higher.where(before * factor, before) + weight
        is_selected = (
            self.builder.draw("uniform", self.config.is_f64) * total < weight
        ) | before.eq(0)
        return [
            *self._store_coordinates(block, new, is_selected),
            largest.maximum(log_weight).put("store", TABLE, max_column),
            total.put("store", TABLE, sum_column),
            self._write_partial(log_weight.reduce_tile("sum"), block, launch_args.CANDIDATE_LOGS),
        ]

    def _sum_rows(self) -> list[Term]:
        """Return the routine SUM_ROWS, which replaces each row's maximum with its log sum."""
        effects = []
        for block in range(len(self.config.unit_blocks)):
            max_column, sum_column = self._row_columns(block)
            log_sum = self._load(TABLE, max_column) + self._load(TABLE, sum_column).log()
            largest, scaled = self._scaled(log_sum)
            effects += [
                log_sum.put("store", TABLE, max_column),
                self._write_partial(largest, block, step_layout.LARGEST),
                self._write_partial(scaled.reduce_tile("sum"), block, step_layout.RELATIVE_SUM),
                self._write_partial(log_sum.reduce_tile("sum"), block, launch_args.ROW_LOGS),
            ]
        return effects

    def _block_cdf(self) -> list[Term]:
        """Return the routine BLOCK_CDF. Its weights sum to at most 1, as `accumulate` requires."""
        log_weight = self._load(TABLE, 0) - self._scalar(step_layout.SHIFT)
        weight = log_weight.exp() * self._scalar(step_layout.FINE_SHIFT)
        squares = (weight * weight).reduce_tile("sum")
        return [
            weight.put("accumulate", WORK, step_layout.CDF),
            squares.put("write", PARTIALS, step_layout.SQUARES),
        ]

    def _store_coordinates(self, block: int, new: Sequence[Term], mask: Term | None) -> list[Term]:
        """Store a block's new coordinates, for every particle or only where `mask` is true."""
        effects = []
        for coordinate in self.config.coordinates_of(block):
            column, is_f64 = self.config.columns[coordinate]
            x = new[coordinate].to(is_f64)
            if mask is not None:
                x = mask.where(x, self.builder.get("load", is_f64, NEW, column))
            effects.append(x.put("store", NEW, column))
        return effects

    def _row_columns(self, block: int) -> tuple[int, int]:
        """Return the columns of TABLE that hold the maxima and the sums of a block's rows."""
        first = block * self.config.columns_per_block
        return first, first + 1 + self.config.is_f64

    def _write_partial(self, number: Term, block: int, slot: int) -> Term:
        first = (
            step_layout.MOMENTS
            + 2 * self.config.num_moments
            + launch_args.PARTIALS_PER_BLOCK * block
        )
        return number.put("write", PARTIALS, first + slot)
