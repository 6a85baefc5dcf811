"""The table of instructions. Each exists in float32 and in float64; a truth value is 0 or 1.

To add an operation on lanes, add a line to `ARITHMETIC`.
"""

import operator
from collections.abc import Callable
from functools import partial
from inspect import signature
from itertools import count

from ....compiler.splitmix import GOLDEN_GAMMA, mix64
from . import count_samplers, elementary, samplers
from .elementary import INF
from .frame import LANES
from .instruction_context import InstructionContext
from .rqmc import even_normal
from .vectors import F32, F64, I32, I64, Variable, Vector, for_range, from_library, repeat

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
    "erf": lambda a: from_library("erf", a),
    "erfc": lambda a: from_library("erfc", a),
    "fmod": lambda a, b: from_library("fmod", a, b),
}

REJECTION: dict[str, Callable[..., tuple[Vector, Vector]]] = {
    "poisson": count_samplers.poisson,
    "binomial": count_samplers.binomial,
    "gamma": samplers.gamma,
    "von_mises": samplers.von_mises,
}
"""These exist in float64 alone."""


def _arithmetic(function: Callable[..., Vector], site: InstructionContext) -> None:
    arity = len(signature(function).parameters)
    site.fill(lambda at: function(*(site.operand(i, at) for i in range(arity))))


def _load(site: InstructionContext) -> None:
    column = site.column()
    site.fill(lambda at: (column + at * site.size).read(site.kind, True))


def _gather(site: InstructionContext) -> None:
    indices = site.field("indices")
    column = site.column(size=0)
    with site.code.if_else((indices == 0).value) as (in_place, picked):
        with in_place:
            _load(site)
        with picked:
            site.fill(lambda at: column.pick(indices + at * 4, site.kind))


def _store(site: InstructionContext) -> None:
    column = site.column()
    with for_range(site.count, LANES) as at:
        (column + at * site.size).write(site.operand(0, at))


def _lookup(site: InstructionContext) -> None:
    """The index must have been checked."""
    first = site.entry()
    site.fill(lambda at: (site.operand(0, at).to(I32).to(I64) * 8 + first).read(F64))


def _index(site: InstructionContext) -> None:
    start = site.field("start")
    site.fill(lambda at: site.lanes() + (start + at).to(I32))


def _flag(holds: Callable[[Vector], Vector], site: InstructionContext) -> None:
    """Set a slot to 1 if the test holds in any lane, and the area's first slot with it."""
    with for_range(site.count, LANES) as at:
        found = holds(site.operand(0, at))
        rare = site.code.if_then(found.any().value, likely=False)
        with rare, site.code.if_then((found & site.inside(at)).any().value):
            for address in (site.slot(), site.field("address", site.area)):
                address.write(address.like(1, F64))


def _accumulate(site: InstructionContext) -> None:
    """Store the running sum of weights in float64. As multiples of 2^-52, their sums are exact."""
    before = Variable(site.lanes().like(0, F64))
    column = site.column(size=8)
    with for_range(site.count, LANES) as at:
        sums = (site.operand(0, at).to(F64) + 1 - 1).running(operator.add)
        (column + at * 8).write(sums + before.get())
        before.set(before.get() + sums.lane(LANES - 1))


def _bits(state: Vector, steps: Vector) -> samplers.Bits:
    """Each call moves far enough along the stream to clear every particle."""
    calls = count()
    return lambda: mix64(steps + (state + (next(calls) * GOLDEN_GAMMA << 32) % 2**64))


def _steps(site: InstructionContext) -> Vector:
    return site.lanes().to(I64) * GOLDEN_GAMMA


def _uniform(site: InstructionContext) -> None:
    state = site.stream()
    is_f64 = site.kind == F64
    site.fill(lambda at: samplers.uniform(_bits(state + at * GOLDEN_GAMMA, _steps(site))(), is_f64))


def _normal(site: InstructionContext) -> None:
    state = site.stream()
    with for_range(site.count, 2 * LANES) as at:
        pair = samplers.normal_pair(
            _bits(state + at * GOLDEN_GAMMA, _steps(site)), site.kind == F64
        )
        for offset, draws in zip((0, LANES), pair, strict=True):
            (site.result + (at + offset) * site.size).write(draws)


def _rejection(attempt: Callable[..., tuple[Vector, Vector]], site: InstructionContext) -> None:
    """Attempt every lane, then only those that are still pending, packed into full vectors."""
    pending = site.address_of("pending")
    arity = len(signature(attempt).parameters) - 1
    state = Variable(site.stream())
    left = Variable(site.count)
    again = Variable(site.count < 0)  # False in the first round.
    with repeat(site.code, lambda: left.get() > 0):
        size = left.get()
        kept = Variable(site.count.like(0))
        with for_range(size, LANES) as at:
            inside = site.lanes() < (size - at).to(I32)
            places = Variable(site.lanes() + at.to(I32))
            operands = [Variable(site.operand(i, at)) for i in range(arity)]
            with site.code.if_then(again.get().value):
                listed = (pending + at * 4).read(I32, True)
                places.set(inside.where(listed, listed.lane(0)))
                for i, operand in enumerate(operands):
                    offsets = (places.get().to(I64) * 8) & site.masks[i]
                    operand.set((offsets + site.operands[i]).read(F64))
            bits = _bits(state.get(), places.get().to(I64) * GOLDEN_GAMMA)
            value, stands = attempt(bits, *(inside.where(x.get(), 1) for x in operands))
            _scatter(site, again.get(), at, size, places.get(), value)
            failed = (inside & ~stands).to(I32)
            with site.code.if_then((failed != 0).any().value):
                for lane in range(LANES):
                    (pending + kept.get() * 4).write(places.get().lane(lane))
                    kept.set(kept.get() + failed.lane(lane).to(I64))
        left.set(kept.get())
        again.set(again.get().like(1))
        state.set(state.get() + (GOLDEN_GAMMA << 36) % 2**64)


def _scatter(
    site: InstructionContext,
    packed: Vector,
    at: Vector,
    size: Vector,
    places: Vector,
    value: Vector,
) -> None:
    with site.code.if_else(packed.value) as (one_by_one, in_place):
        with one_by_one, for_range((size - at).at_most(LANES), 1) as lane:
            (site.result + places.lane(lane).to(I64) * 8).write(value.lane(lane))
        with in_place:
            (site.result + at * 8).write(value)


TABLE: dict[str, Callable[[InstructionContext], None]] = {
    **{name: partial(_arithmetic, function) for name, function in ARITHMETIC.items()},
    **{name: partial(_rejection, attempt) for name, attempt in REJECTION.items()},
    "uniform": _uniform,
    "normal": _normal,
    "even_normal": even_normal,
    "convert": lambda site: site.fill(
        lambda at: site.operand(0, at, F32 if site.kind == F64 else F64)
    ),
    "index": _index,
    # Between registers and single numbers in memory:
    "literal": lambda site: site.broadcast(site.literal()),
    "read": lambda site: site.broadcast(site.slot().read(F64)),
    "fetch": lambda site: site.broadcast(site.entry().read(F64)),
    "lookup": _lookup,
    "write": lambda site: site.slot().write(site.operands[0].read(site.kind).to(F64)),
    "flag": partial(_flag, lambda x: x != 0),
    "flag_nan": partial(_flag, lambda x: x != x),
    # Between registers and columns of particles:
    "load": _load,
    "gather": _gather,
    "store": _store,
    "accumulate": _accumulate,
    # Across the block. `max` passes over NaN.
    "sum": lambda site: site.broadcast(site.reduced(operator.add, 0)),
    "max": lambda site: site.broadcast(site.reduced(Vector.at_least, -INF)),
}

CODES = {
    pair: code
    for code, pair in enumerate(
        (name, is_f64)
        for name in TABLE
        for is_f64 in (False, True)
        if is_f64 or name not in REJECTION
    )
}
"""The number of each instruction, by its name and whether it is in float64."""
