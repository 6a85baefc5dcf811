"""The IR: scalar expressions for one particle, in static single assignment form.

A `Term` is the result of one of the operations in `opcodes`. Python's operators on terms make new
terms, through the `TermBuilder` that owns them.
"""

import math
import struct
from collections.abc import Callable, Iterable
from enum import IntEnum

from .opcodes import BASIC_DRAWS, OPCODES
from .segments import CONSTANTS


class Level(IntEnum):
    """The outermost loop in which a term changes. A back end hoists it out of the inner loops."""

    BATCH_ELEMENT = 0
    STEP = 1
    ANCESTOR = 2
    DRAW = 3


def _unary(name: str) -> Callable[["Term"], "Term"]:
    return lambda x: x.builder.make(name, x.is_f64, x)


def _binary(name: str) -> Callable[["Term", "Operand"], "Term"]:
    return lambda a, b: a.builder.apply(name, a, b)


def _swapped(name: str) -> Callable[["Term", "Operand"], "Term"]:
    return lambda a, b: a.builder.apply(name, b, a)


class Term:
    """The result of one operation. Each arithmetic operation is an operator or a method.

    Attributes:
        name: The operation, a key of `OPCODES`.
        is_f64: Whether the value is a float64, as integers are, and not a float32.
        detail: Two integer arguments, such as a segment and a column. See `OPCODES`.
        varies: Whether the value differs between the particles of a tile.
        rank: The order in which terms are computed, which is that of the model's own code.
        number: The value of a literal, or None.
    """

    __slots__ = (
        "builder",
        "detail",
        "is_f64",
        "level",
        "name",
        "number",
        "operands",
        "rank",
        "varies",
    )

    def __init__(self, builder: "TermBuilder", key: "Key", level: Level, varies: bool) -> None:
        self.name, self.is_f64, self.detail, self.operands = key
        self.builder = builder
        self.level = level
        self.varies = varies
        self.rank = builder.rank
        self.number: float | None = None
        if self.name == "literal":
            (self.number,) = struct.unpack("d", struct.pack("ii", *self.detail))

    __add__ = _binary("add")
    __sub__ = _binary("sub")
    __mul__ = _binary("mul")
    __truediv__ = _binary("truediv")
    __radd__ = _swapped("add")
    __rsub__ = _swapped("sub")
    __rmul__ = _swapped("mul")
    __rtruediv__ = _swapped("truediv")
    __neg__ = _unary("neg")
    __abs__ = _unary("abs")
    __lt__ = _binary("lt")
    __le__ = _binary("le")
    __gt__ = _swapped("lt")
    __ge__ = _swapped("le")
    __and__ = _binary("mul")
    __or__ = _binary("maximum")
    eq = _binary("eq")
    ne = _binary("ne")
    maximum = _binary("maximum")
    minimum = _binary("minimum")
    copysign = _binary("copysign")
    pow = _binary("pow")
    atan2 = _binary("atan2")
    fmod = _binary("fmod")
    sqrt = _unary("sqrt")
    floor = _unary("floor")
    trunc = _unary("trunc")
    round = _unary("round")
    exp = _unary("exp")
    expm1 = _unary("expm1")
    log1p = _unary("log1p")
    tanh = _unary("tanh")
    sin = _unary("sin")
    cos = _unary("cos")
    lgamma = _unary("lgamma")
    erf = _unary("erf")
    erfc = _unary("erfc")

    def __invert__(self) -> "Term":
        return self.eq(0)

    def __bool__(self) -> bool:
        raise TypeError("a term has no truth value; use where")

    def log(self) -> "Term":
        """Return the logarithm.

        `log(exp(x))`, as for a scale or a rate with a log link, is simplified to `x`, except where
        the exponential overflows or underflows.
        """
        if self.name != "exp":
            return self.builder.make("log", self.is_f64, self)
        (x,) = self.operands
        return self.eq(0).where(-math.inf, self.eq(math.inf).where(math.inf, x))

    def where(self, chosen: "Operand", otherwise: "Operand") -> "Term":
        """Return `chosen` where this term is not zero, else `otherwise`, in their wider type."""
        types = [x.is_f64 for x in (chosen, otherwise) if isinstance(x, Term)]
        is_f64 = any(types) if types else self.is_f64
        number = self.builder.number
        operands = self.to(is_f64), number(chosen, is_f64), number(otherwise, is_f64)
        return self.builder.make("where", is_f64, *operands)

    def to(self, is_f64: bool) -> "Term":
        """Convert to float64 if `is_f64`, and else to float32."""
        if is_f64 == self.is_f64:
            return self
        if self.name == "convert" and self.is_f64:
            return self.operands[0]
        if self.number is not None and not is_f64:
            return self.builder.number(self.number, is_f64)
        return self.builder.make("convert", is_f64, self)

    def reduce_tile(self, name: str) -> "Term":
        """Return the `sum` or the `max` over the particles of a tile."""
        return self.builder.make(name, self.is_f64, self, level=Level.DRAW, varies=False)

    def put(self, name: str, segment: int, offset: int) -> "Term":
        """Return the side effect that writes this term to a column or a slot of a segment.

        `name` is `store`, `accumulate`, `write`, `flag` or `flag_nan`.
        """
        level = Level.STEP if name.startswith("flag") else Level.DRAW
        varies = True if name in ("store", "accumulate") else None
        return self.builder.make(
            name, self.is_f64, self, detail=(segment, offset), level=level, varies=varies
        )


Operand = Term | float
Key = tuple[str, bool, tuple[int, int], tuple[Term, ...]]
"""What identifies a term: its `name`, `is_f64`, `detail` and `operands`."""

STOPS_GRADIENT = (0, 1)
"""The `detail` that tells the result of `stop_gradient` from any other `maximum`."""

_RIGHT_IDENTITY = {"add": 0, "sub": 0, "mul": 1, "truediv": 1}
_ALWAYS_FINITE = BASIC_DRAWS | frozenset({"lt", "le", "eq", "ne"})


def stop_gradient(x: Term) -> Term:
    """Return a term with the value of `x`, through which no gradient passes."""
    if x.number is not None:
        return x
    return x.builder.make("maximum", x.is_f64, x, x, detail=STOPS_GRADIENT)


def dependencies(effects: Iterable[Term]) -> list[Term]:
    """Return these terms, and all the terms that they depend on."""
    found = list(dict.fromkeys(effects))
    seen = set(found)
    for term in found:
        for x in term.operands:
            if x not in seen:
                seen.add(x)
                found.append(x)
    return found


class TermBuilder:
    """Makes and owns the terms of one program, and eliminates common subexpressions.

    Attributes:
        terms: All the terms, each after its operands.
        rank: The rank that new terms get.
        draws: The number of random draws so far.
        rqmc_key: If set, the next normal draw is randomised QMC over particles sorted by this key.
    """

    def __init__(self) -> None:
        self.terms: dict[Key, Term] = {}
        self.rank = 0
        self.draws = 0
        self.rqmc_key: Term | None = None

    def make(
        self,
        name: str,
        is_f64: bool,
        *operands: Term,
        detail: tuple[int, int] = (0, 0),
        level: Level = Level.BATCH_ELEMENT,
        varies: bool | None = None,
    ) -> Term:
        """Return the term of any operation. The operands must have the right type already.

        Its level is at least that of each operand. By default it varies if any operand does.
        """
        key = (name, is_f64, detail, operands)
        if (term := self.terms.get(key)) is None:
            inherited = False
            for x in operands:
                inherited |= x.varies
                if x.level > level:
                    level = x.level
            term = self.terms[key] = Term(self, key, level, inherited if varies is None else varies)
        return term

    def number(self, value: Operand, is_f64: bool) -> Term:
        """Return a Python number or a term as a term of the given type."""
        if isinstance(value, Term):
            return value if value.is_f64 == is_f64 else value.to(is_f64)
        return self.make("literal", is_f64, detail=struct.unpack("ii", struct.pack("d", value)))

    def apply(self, name: str, left: Operand, right: Operand) -> Term:
        """Return the term of a binary arithmetic operation, in the wider type of its operands.

        It is simplified only where that is right for all values, infinities and NaN included.
        """
        is_f64 = (isinstance(left, Term) and left.is_f64) or (
            isinstance(right, Term) and right.is_f64
        )
        a = self.number(left, is_f64)
        b = self.number(right, is_f64)
        if name in _RIGHT_IDENTITY and not (a.number is None and b.number is None):
            if b.number == _RIGHT_IDENTITY[name]:
                return a
            if a.number == _RIGHT_IDENTITY[name] and name in ("add", "mul"):
                return b
            if name == "mul" and (_is_zero_times_finite(a, b) or _is_zero_times_finite(b, a)):
                return self.number(0, is_f64)  # As in a triangular matrix times noise.
        return self.make(name, is_f64, a, b)

    def draw(self, name: str, is_f64: bool, *parameters: Operand) -> Term:
        """Return a new random draw, independent of the particle's other draws."""
        self.draws += 1
        if name == "normal" and self.rqmc_key is not None:
            name, parameters = "rqmc_normal", (self.rqmc_key,)
            self.rqmc_key = None  # A second draw along the same key would be correlated with this.
        draws_f64 = is_f64 or OPCODES[name].f64_only
        operands = (self.number(x, draws_f64) for x in parameters)
        drawn = self.make(
            name, draws_f64, *operands, detail=(0, self.draws), level=Level.DRAW, varies=True
        )
        return drawn.to(is_f64)

    def get(self, name: str, is_f64: bool, segment: int, offset: int) -> Term:
        """Return the term that reads a column or a slot of a segment.

        `name` is `fetch`, `read`, `load`, `gather` or `index`.
        """
        level = Level.ANCESTOR
        if name == "fetch":
            level = Level.BATCH_ELEMENT if segment == CONSTANTS else Level.STEP
        varies = name not in ("fetch", "read")
        return self.make(name, is_f64, detail=(segment, offset), level=level, varies=varies)


def _is_zero_times_finite(zero: Term, other: Term) -> bool:
    return zero.number == 0 and (other.name in _ALWAYS_FINITE or other.number == 0)
