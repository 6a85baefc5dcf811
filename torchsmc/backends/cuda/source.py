"""Joins a filter's routines and the files in `kernel/` into the text of one CUDA kernel.

The text depends only on the structure of the model and the filter. The numbers of particles, steps
and filters, and every number of the model, are arguments.
"""

from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import NamedTuple

from ...compiler.ir import step_layout
from ...compiler.ir.smc_step import KernelConfig
from ...compiler.ir.terms import Level
from ...compiler.splitmix import GOLDEN_GAMMA
from ...resampling.lost_track import LOST_TRACK_MARGIN, REMOTE_LOG_LIKELIHOOD
from ...resampling.recycling import MIN_RECYCLED_ROWS
from ..numerics.samplers import NEXT_ATTEMPT
from ..numerics.vectors import LANES
from .c_text import float_type
from .routines import Routines
from .samplers import basic_samplers, rejection_sampler

ENTRY_POINT = "run_filters"

MAX_THREADS = 512
"""The most threads in a block. Each may then have 128 of its multiprocessor's 65,536 registers."""

WORK_COLUMNS = 14
"""The size of a filter's working memory, in float32 columns."""

# Each has one copy, whatever calls it. That keeps the build short, and the registers few.
_DECLARATIONS = {
    Level.BATCH_ELEMENT: "__noinline__ void hoist_per_filter()",
    Level.STEP: "__noinline__ void hoist_per_step()",
    step_layout.LOOK_AHEAD: "__noinline__ real look_ahead(u64 seed, int n, int ancestor)",
    step_layout.MOVE: (
        "__noinline__ real move(u64 seed, int n, int ancestor, real inherited, int place)"
    ),
}


class StepCode(NamedTuple):
    """The routines for one kind of step, and whether that is step 0."""

    routines: Routines
    is_first: bool


@cache
def kernel_file(name: str) -> str:
    """Return the text of a file in `kernel/`, marked so that a compiler's messages name it."""
    text = (files(__package__) / "kernel" / f"{name}.cuh").read_text(encoding="utf-8")
    return f'#line 1 "{name}.cuh"\n{text}'


def kernel_source(config: KernelConfig, programs: Sequence[StepCode]) -> str:
    """Return the kernel whose step of kind k runs `programs[k]`."""
    samplers = sorted({name for program in programs for name in program.routines.samplers})
    return "\n".join(
        [
            kernel_file("arithmetic"),
            _constants(config, programs),
            basic_samplers(),
            *map(rejection_sampler, samplers),
            *map(kernel_file, ("arguments", "step", "draws")),
            '#line 1 "model"',
            *(_function(routine, programs) for routine in _DECLARATIONS),
            *map(kernel_file, ("block", "weights", "classical", "independent", "time_loop")),
        ]
    )


def _constants(config: KernelConfig, programs: Sequence[StepCode]) -> str:
    """Return the definitions of the capitalised names that the files in `kernel/` use."""
    looks_ahead = [step_layout.LOOK_AHEAD in dict(x.routines.bodies) for x in programs]
    numbers = {
        **{name: value for name, value in vars(step_layout).items() if name.isupper()},
        "LANES": LANES,
        "MAX_THREADS": MAX_THREADS,
        "WORK_COLUMNS": WORK_COLUMNS,
        "MIN_RECYCLED_ROWS": MIN_RECYCLED_ROWS,
        "LOST_TRACK_MARGIN": LOST_TRACK_MARGIN,
        "REMOTE_LOG_LIKELIHOOD": REMOTE_LOG_LIKELIHOOD,
        "SCHEME": config.scheme,
        "WEIGHTED": int(config.weighted),
        "BY_ENTROPY": int(config.entropy),
        "EXACT_LOOKAHEAD": int(config.exact),
        "RQMC": int(config.rqmc),
        "WIDTH": len(config.columns),
        "NUM_MOMENTS": config.num_moments,
        "FIRST_FLAG": config.first_flag,
        "HAS_LOOKAHEAD": int(any(looks_ahead)),
        "MAX_HOISTED": max(1, *(x.routines.num_hoisted for x in programs)),
    }
    arrays: dict[str, Sequence[int]] = {
        "STATE_COLUMNS": [column for column, _ in config.columns],
        "STATE_IS_F64": [is_f64 for _, is_f64 in config.columns],
        "IS_FIRST": [x.is_first for x in programs],
        "LOOKS_AHEAD": looks_ahead,
    }
    lines = [
        f"using real = {float_type(config.is_f64)};  // The type of the weights.",
        f"constexpr u64 GOLDEN_GAMMA = {GOLDEN_GAMMA}ull;",
        f"constexpr u64 NEXT_ATTEMPT = {NEXT_ATTEMPT}ull;",
        *(f"constexpr auto {name} = {value};" for name, value in numbers.items()),
    ]
    for name, values in arrays.items():
        lines.append(f"__constant__ int {name}[] = {{{', '.join(str(int(x)) for x in values)}}};")
    return "\n".join(lines)


def _function(routine: int, programs: Sequence[StepCode]) -> str:
    """Return the function that runs this routine of the current step's program."""
    lines = [f"{_DECLARATIONS[routine]} {{"]
    for kind, program in enumerate(programs):
        if body := dict(program.routines.bodies).get(routine):
            lines.append(f"  if (step.kind == {kind}) {{\n{body}  }}")
    return "\n".join([*lines, "}" if routine <= Level.STEP else "  return 0;\n}"])
