"""The operations of the IR. A back end implements each of them.

An operation works in float32 or in float64, and its operands have the same type as its result,
except in `convert`. A boolean is 0 or 1 in either type, and an integer is a float64.
"""

from typing import NamedTuple


class Opcode(NamedTuple):
    """The type of an operation: its number of operands, and whether it exists only in float64."""

    arity: int
    f64_only: bool = False


OPCODES: dict[str, Opcode] = {
    # Arithmetic, with the meanings that PyTorch gives these names.
    **dict.fromkeys(("add", "sub", "mul", "truediv", "pow", "fmod", "atan2"), Opcode(2)),
    **dict.fromkeys(("lt", "le", "eq", "ne", "maximum", "minimum", "copysign"), Opcode(2)),
    **dict.fromkeys(("neg", "abs", "sqrt", "floor", "trunc", "round"), Opcode(1)),
    **dict.fromkeys(("exp", "expm1", "log", "log1p", "tanh", "sin", "cos"), Opcode(1)),
    **dict.fromkeys(("lgamma", "erf", "erfc"), Opcode(1)),
    "where": Opcode(3),  # The second operand where the first is not zero, and else the third.
    "convert": Opcode(1),  # From the other floating-point type.
    # Random draws. `Term.detail[1]` is the number of the draw within the step.
    "uniform": Opcode(0),  # Strictly between 0 and 1.
    "normal": Opcode(0),
    "rqmc_normal": Opcode(1),  # Randomised QMC, over the particles sorted by the operand.
    "poisson": Opcode(1, f64_only=True),  # The operand is the rate.
    "binomial": Opcode(2, f64_only=True),  # The operands are the count and the probability.
    "gamma": Opcode(1, f64_only=True),  # The operand is the shape. The scale is 1.
    "von_mises": Opcode(1, f64_only=True),  # The operand is the concentration. The mean is 0.
    # Values that need no memory.
    "literal": Opcode(0),  # `Term.detail` holds the bits of a float64.
    "index": Opcode(0),  # The particle's index.
    # Scalars in memory, all float64. `Term.detail` is a segment and a slot in it.
    "read": Opcode(0),
    "write": Opcode(1),
    "fetch": Opcode(0),  # The slot is found through the batch element's row of the offset table.
    "lookup": Opcode(1),  # As `fetch`, plus the operand as an offset, which must be in range.
    "flag": Opcode(1),  # Set the slot, and slot 0, to 1 if the operand is nonzero for a particle.
    "flag_nan": Opcode(1),  # The same, if the operand is NaN.
    # Columns, which have an entry for each particle. `Term.detail` is a segment and a column.
    "load": Opcode(0),
    "gather": Opcode(0),  # The entry of the particle's ancestor.
    "store": Opcode(1),
    "accumulate": Opcode(1),  # Store the cumulative sum over the tile, in float64.
    # Reductions over a tile, which is the group of particles that a back end processes together.
    "sum": Opcode(1),
    "max": Opcode(1),  # NaN is ignored.
}

BASIC_DRAWS = frozenset({"normal", "rqmc_normal", "uniform"})
"""The draws that have no parameters. They are continuous, and always finite."""
