"""What Python and the kernel share in memory.

A generation is a set of columns, one number for each particle. Columns are numbered in units of
four bytes a particle, so that one of float64 takes two numbers.
"""

import numpy as np

from ...compiler.machine.building import inner, viewer
from ...compiler.machine.frame import BLOCK, FRAME, LANES
from ...compiler.machine.samplers import GOLDEN, MIXERS

# The areas, after the machine's own two.
OLD, NEW, WORK, GIVEN, TALLY, FLAGS, SCRATCH, TABLE = range(2, 10)
# The columns of a generation.
ANCESTORS, LOG_WEIGHTS = 0, 1
# The columns of WORK. CDF starts again in each block. Those of rows are for independent resampling.
CDF, LOOKAHEAD, PRIMED, GUIDE, PICKS = 0, 2, 4, 6, 7
ROW_TOP, ROW_SUM, ROW_REST, ROW_OWN, ROW_FIRST, ROW_LOG, TOP, SUM, REST, COLUMNS = range(8, 28, 2)
# The numbers in GIVEN.
SHIFT, FINE, INHERITED, OTHER = range(4)
# A block's TALLY starts with four numbers. Two follow for each coordinate of the state.
MOMENTS = 4
# The record of a step and batch member starts with three. Moments and flags follow.
INCREMENT, ESS, LOST, SUMMARY = range(4)
# The routines of a program, and the phases of a step. The first three are a `Level`.
MEMBER, STEP, ANCESTOR, MOVE, LOOK, PRIME, SETTLE, RECYCLE, INDEX, ROWS = range(10)
# The ways of choosing ancestors.
STAY, SYSTEMATIC, STRATIFIED, MULTINOMIAL, RESIDUAL, BRANCHING, INDEPENDENT, UNWEIGHED = range(8)


def _record(integers: str, floats: str = "", *others: tuple) -> np.dtype:
    fields = [(x, "i8") for x in integers.split()] + [(x, "f8") for x in floats.split()]
    return np.dtype([*fields, *others], align=True)


PROGRAM = _record(
    "table table_bytes constants rows row_bytes is_first looks", "", ("routines", "i8", INDEX)
)
"""The routines for one kind of step, and the numbers that they fetch."""

JOB = _record(
    # For a run:
    "interpreter task pause size blocks stride members wide scheme entropy candidates drawn "
    "weighted group pitch width columns coordinates arena depth generation programs "
    "kinds kind_bytes start record_bytes flags work tallies tally_bytes offsets table "
    # For a call:
    "t current steps helpers records key grain claimed stop finished "
    # For a step, and a phase of it:
    "member now program record old new phase items picking sure low high first",
    "threshold shift fine other total ess spread offset",
    ("seed", "u8"),
    # The counters of items, which threads contend for, have a cache line to themselves.
    ("before", "i8", 8),
    *((name, "i8") for name in ("taken", "limit", "done")),
    ("after", "i8", 8),
)
"""One thread leads a job, and any helpers only read it."""

SEAT = _record(
    "",
    "",
    *((name, FRAME[name]) for name in FRAME.names or ()),
    *(
        (name, "i8")
        for name in ("own", "job", "helps", "member", "now", "program", "spare", "tally", "tile")
    ),
    ("given", "f8", 4),
    ("chosen", "i4", BLOCK + LANES),
    ("after", "i8", 8),
)
"""A thread's frame, what its registers were prepared for, and memory of its own."""

as_job, as_seat, as_program = map(viewer, (JOB, SEAT, PROGRAM))
singles, doubles, indices, longs = map(viewer, map(np.dtype, ("f4", "f8", "i4", "i8")))
_GOLDEN, _FIRST, _SECOND = map(np.uint64, (GOLDEN, *MIXERS))


def offset_of(record: np.dtype, name: str) -> int:
    """Where a field starts."""
    return record.fields[name][1]  # type: ignore[index]


CHOSEN = offset_of(SEAT, "chosen")


@inner
def derived(seed: np.uint64, number: int) -> np.uint64:
    """That number of SplitMix64's stream from a seed, which serves as a seed in turn."""
    z = seed + (np.uint64(number) + np.uint64(1)) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@inner
def uniform(seed: np.uint64, number: int) -> float:
    """The same, as a number strictly between 0 and 1."""
    return (np.int64(derived(seed, number) >> np.uint64(12)) + 0.5) * 2.0**-52


@inner
def read(address: int, index: int, wide: int) -> float:
    """An entry of a column of either width."""
    return doubles(address)[index] if wide else np.float64(singles(address)[index])


@inner
def write(address: int, index: int, wide: int, value: float) -> None:
    """Set an entry of a column of either width."""
    if wide:
        doubles(address)[index] = value
    else:
        singles(address)[index] = value
