"""The CPU's implementation of each operation in the IR's `OPCODES`.

To add an arithmetic operation, add a line to `OPCODES` and one to `ARITHMETIC`.
"""

import operator
from collections.abc import Callable
from functools import partial

from ....compiler.ir.opcodes import OPCODES, Opcode
from ....compiler.splitmix import GOLDEN_GAMMA
from ...numerics import elementary, samplers
from ...numerics.elementary import INF
from ...numerics.rejection import REJECTION
from ...numerics.vectors import (
    F32,
    F64,
    I32,
    I64,
    LANES,
    Variable,
    Vector,
    call_libm,
    for_range,
    repeat,
)
from .instruction_context import InstructionContext
from .rqmc import rqmc_normal

_OPCODES = OPCODES | {"fma": Opcode(3)}  # The assembler fuses a product into a sum.

ARITHMETIC: dict[str, Callable[..., Vector]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "truediv", "neg", "abs")},
    **{name: getattr(operator, name) for name in ("lt", "le", "eq", "ne")},
    "fma": lambda a, b, c: a.fma(b, c),
    "where": lambda mask, a, b: (mask != 0).where(a, b),
    "maximum": lambda a, b: (b != b).where(b, a.at_least(b)),
    "minimum": lambda a, b: (b != b).where(b, a.at_most(b)),
    "copysign": lambda a, b: a.builtin("copysign", b),
    "sqrt": lambda a: a.builtin("sqrt"),
    "floor": lambda a: a.builtin("floor"),
    "trunc": lambda a: a.builtin("trunc"),
    "round": lambda a: a.builtin("rint"),
    "exp": elementary.exp,
    "expm1": elementary.expm1,
    "log": elementary.log,
    "log1p": elementary.log1p,
    "pow": elementary.power,
    "tanh": elementary.tanh,
    "sin": lambda a: elementary.sine(a),
    "cos": lambda a: elementary.sine(a, 1),
    "atan2": elementary.atan2,
    "lgamma": elementary.lgamma,
    "erf": lambda a: call_libm("erf", a),
    "erfc": lambda a: call_libm("erfc", a),
    "fmod": lambda a, b: call_libm("fmod", a, b),
}


def _arithmetic(name: str, context: InstructionContext) -> None:
    function = ARITHMETIC[name]
    arity = _OPCODES[name].arity
    context.fill(lambda at: function(*(context.operand(i, at) for i in range(arity))))


def _load(context: InstructionContext) -> None:
    column = context.column()
    context.fill(lambda at: (column + at * context.size).read(context.kind, True))


def _gather(context: InstructionContext) -> None:
    indices = context.field("indices")
    column = context.column(size=0)
    with context.code.if_else((indices == 0).value) as (in_place, picked):
        with in_place:
            _load(context)
        with picked:
            context.fill(lambda at: column.gather(indices + at * 4, context.kind))


def _store(context: InstructionContext) -> None:
    column = context.column()
    with for_range(context.count, LANES) as at:
        (column + at * context.size).write(context.operand(0, at))


def _lookup(context: InstructionContext) -> None:
    """Read a constant table at a run-time index, which must have been checked already."""
    first = context.entry()
    context.fill(lambda at: (context.operand(0, at).to(I32).to(I64) * 8 + first).read(F64))


def _index(context: InstructionContext) -> None:
    start = context.field("start")
    context.fill(lambda at: context.lanes() + (start + at).to(I32))


def _flag(holds: Callable[[Vector], Vector], context: InstructionContext) -> None:
    """Set a slot to 1 if the test holds for any particle, and the segment's first slot with it."""
    with for_range(context.count, LANES) as at:
        found = holds(context.operand(0, at))
        rare = context.code.if_then(found.any().value, likely=False)
        with rare, context.code.if_then((found & context.inside(at)).any().value):
            for address in (context.slot(), context.field("address", context.segment)):
                address.write(address.like(1, F64))


def _accumulate(context: InstructionContext) -> None:
    """Store the cumulative sum of weights in float64.

    The weights are rounded to multiples of 2^-52, so that their sums are exact in any order.
    """
    before = Variable(context.lanes().like(0, F64))
    column = context.column(size=8)
    with for_range(context.count, LANES) as at:
        sums = (context.operand(0, at).to(F64) + 1 - 1).scan(operator.add)
        (column + at * 8).write(sums + before.get())
        before.set(before.get() + sums.lane(LANES - 1))


def _lane_offsets(context: InstructionContext) -> Vector:
    """Return each lane's offset from the generator's state for the first lane."""
    return context.lanes().to(I64) * GOLDEN_GAMMA


def _uniform(context: InstructionContext) -> None:
    state = context.stream()
    is_f64 = context.kind == F64
    context.fill(
        lambda at: samplers.uniform(
            samplers.bits_at(state + at * GOLDEN_GAMMA, _lane_offsets(context))(), is_f64
        )
    )


def _normal(context: InstructionContext) -> None:
    state = context.stream()
    with for_range(context.count, 2 * LANES) as at:
        pair = samplers.normal_pair(
            samplers.bits_at(state + at * GOLDEN_GAMMA, _lane_offsets(context)), context.kind == F64
        )
        for offset, draws in zip((0, LANES), pair, strict=True):
            (context.result + (at + offset) * context.size).write(draws)


def _rejection(name: str, context: InstructionContext) -> None:
    """Run a rejection sampler: try every lane, then the rejected ones, packed into full vectors."""
    pending = context.address_of("pending")
    attempt = REJECTION[name]
    arity = _OPCODES[name].arity
    state = Variable(context.stream())
    remaining = Variable(context.count)
    is_retry = Variable(context.count < 0)  # False in the first round.
    with repeat(context.code, lambda: remaining.get() > 0):
        size = remaining.get()
        num_rejected = Variable(context.count.like(0))
        with for_range(size, LANES) as at:
            inside = context.lanes() < (size - at).to(I32)
            positions = Variable(context.lanes() + at.to(I32))
            operands = [Variable(context.operand(i, at)) for i in range(arity)]
            with context.code.if_then(is_retry.get().value):
                listed = (pending + at * 4).read(I32, True)
                positions.set(inside.where(listed, listed.lane(0)))
                for i, operand in enumerate(operands):
                    offsets = (positions.get().to(I64) * 8) & context.masks[i]
                    operand.set((offsets + context.operands[i]).read(F64))
            bits = samplers.bits_at(state.get(), positions.get().to(I64) * GOLDEN_GAMMA)
            value, accepted = attempt(bits, *(inside.where(x.get(), 1) for x in operands))
            _scatter(context, is_retry.get(), at, size, positions.get(), value)
            failed = (inside & ~accepted).to(I32)
            with context.code.if_then((failed != 0).any().value):
                for lane in range(LANES):
                    (pending + num_rejected.get() * 4).write(positions.get().lane(lane))
                    num_rejected.set(num_rejected.get() + failed.lane(lane).to(I64))
        remaining.set(num_rejected.get())
        is_retry.set(is_retry.get().like(1))
        state.set(state.get() + samplers.NEXT_ATTEMPT)


def _scatter(
    context: InstructionContext,
    packed: Vector,
    at: Vector,
    size: Vector,
    positions: Vector,
    value: Vector,
) -> None:
    """Write a vector of draws to the result: to `positions` if `packed`, and else from `at` on."""
    with context.code.if_else(packed.value) as (one_by_one, in_place):
        with one_by_one, for_range((size - at).at_most(LANES), 1) as lane:
            (context.result + positions.lane(lane).to(I64) * 8).write(value.lane(lane))
        with in_place:
            (context.result + at * 8).write(value)


EMITTERS: dict[str, Callable[[InstructionContext], None]] = {
    **{name: partial(_arithmetic, name) for name in ARITHMETIC},
    **{name: partial(_rejection, name) for name in REJECTION},
    "uniform": _uniform,
    "normal": _normal,
    "rqmc_normal": rqmc_normal,
    "convert": lambda context: context.fill(
        lambda at: context.operand(0, at, F32 if context.kind == F64 else F64)
    ),
    "index": _index,
    # Between registers and scalars in memory:
    "literal": lambda context: context.broadcast(context.literal()),
    "read": lambda context: context.broadcast(context.slot().read(F64)),
    "fetch": lambda context: context.broadcast(context.entry().read(F64)),
    "lookup": _lookup,
    "write": lambda context: context.slot().write(context.operands[0].read(context.kind).to(F64)),
    "flag": partial(_flag, lambda x: x != 0),
    "flag_nan": partial(_flag, lambda x: x != x),
    # Between registers and columns of particles:
    "load": _load,
    "gather": _gather,
    "store": _store,
    "accumulate": _accumulate,
    # Reductions over the tile. `max` ignores NaN.
    "sum": lambda context: context.broadcast(context.reduced(operator.add, 0)),
    "max": lambda context: context.broadcast(context.reduced(Vector.at_least, -INF)),
}

_VARIANTS = [
    (name, is_f64)
    for name, opcode in _OPCODES.items()
    for is_f64 in (False, True)
    if is_f64 or not opcode.f64_only
]

CODES = {variant: code for code, variant in enumerate(_VARIANTS)}
"""The code of each instruction, by its name and whether it works in float64."""
