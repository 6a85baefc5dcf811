"""Expressions on one particle, from which programs are assembled."""

import math
import struct
from collections.abc import Callable
from enum import IntEnum

from ...backends.cpu.vm.frame import CONSTANTS
from ...backends.cpu.vm.instructions import REJECTION


class Level(IntEnum):
    """How often a term changes, and so how often it is worked out."""

    MEMBER = 0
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
    """The result of an instruction. Each of `ARITHMETIC` is an operator or a method.

    Attributes:
        wide: Whether it is in float64, as integers are too.
        detail: The last two words of the instruction: an area and a place, or a literal's bits.
        varies: Whether it differs between the particles of a block.
        rank: Terms are worked out in this order, which is that of the model's own code.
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
        """The logarithm. A scale or a rate with a log link needs none, but may have overflowed."""
        if self.name != "exp":
            return self.builder.make("log", self.is_f64, self)
        (x,) = self.operands
        return self.eq(0).where(-math.inf, self.eq(math.inf).where(math.inf, x))

    def where(self, chosen: "Operand", otherwise: "Operand") -> "Term":
        """`chosen` where this is not zero, in the width of the wider choice."""
        widths = [x.is_f64 for x in (chosen, otherwise) if isinstance(x, Term)]
        is_f64 = any(widths) if widths else self.is_f64
        number = self.builder.number
        return self.builder.make(
            "where", is_f64, self.to(is_f64), number(chosen, is_f64), number(otherwise, is_f64)
        )

    def to(self, is_f64: bool) -> "Term":
        """In float64, or in float32."""
        if is_f64 == self.is_f64:
            return self
        if self.name == "convert" and self.is_f64:
            return self.operands[0]
        if self.number is not None and not is_f64:
            return self.builder.number(self.number, is_f64)
        return self.builder.make("convert", is_f64, self)

    def across(self, name: str) -> "Term":
        """The `sum` or `max` over the block."""
        return self.builder.make(name, self.is_f64, self, level=Level.DRAW, varies=False)

    def put(self, name: str, area: int, place: int) -> "Term":
        """The effect of `store`, `accumulate`, `write`, `flag` or `flag_nan`."""
        level = Level.STEP if name.startswith("flag") else Level.DRAW
        varies = name in ("store", "accumulate") or None
        return self.builder.make(
            name, self.is_f64, self, detail=(area, place), level=level, varies=varies
        )


Operand = Term | float
Key = tuple[str, bool, tuple[int, int], tuple[Term, ...]]
"""The name, width, detail and operands of a term."""

_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "truediv": 1}
NOISES = frozenset({"normal", "even_normal", "uniform"})
_NEVER_INFINITE = NOISES | frozenset({"lt", "le", "eq", "ne"})


class TermBuilder:
    """The terms of one program. Equal expressions are one term.

    Attributes:
        rank: That of the terms that are made next.
        draws: How many there have been.
        even_along: If set, a key along which to spread the next normal draw. See `lattice`.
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
        level: Level = Level.MEMBER,
        varies: bool | None = None,
    ) -> Term:
        """Any instruction, on operands that have its width already."""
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
        """A number or a term, as a term of this width."""
        if isinstance(value, Term):
            return value if value.is_f64 == is_f64 else value.to(is_f64)
        return self.make("literal", is_f64, detail=struct.unpack("ii", struct.pack("d", value)))

    def apply(self, name: str, left: Operand, right: Operand) -> Term:
        """One of `ARITHMETIC` that has two operands, in the width of the wider.

        It is left out only where no value could tell, infinities and NaN included.
        """
        is_f64 = (isinstance(left, Term) and left.is_f64) or (
            isinstance(right, Term) and right.is_f64
        )
        a = self.number(left, is_f64)
        b = self.number(right, is_f64)
        if name in _NEUTRAL and not (a.number is None and b.number is None):
            if b.number == _NEUTRAL[name]:
                return a
            if a.number == _NEUTRAL[name] and name in ("add", "mul"):
                return b
            if name == "mul" and (_cancels(a, b) or _cancels(b, a)):  # As a triangle times noise.
                return self.number(0, is_f64)
        return self.make(name, is_f64, a, b)

    def draw(self, name: str, is_f64: bool, *parameters: Operand) -> Term:
        """A random number that is independent of the particle's others."""
        self.draws += 1
        if name == "normal" and self.rqmc_key is not None:
            name, parameters = "even_normal", (self.rqmc_key,)
            self.rqmc_key = None  # A second such draw would move in step with the first.
        own = is_f64 or name in REJECTION
        operands = (self.number(x, own) for x in parameters)
        drawn = self.make(
            name, own, *operands, detail=(0, self.draws), level=Level.DRAW, varies=True
        )
        return drawn.to(is_f64)

    def get(self, name: str, is_f64: bool, area: int, place: int) -> Term:
        """The result of `fetch`, `read`, `load`, `gather` or `index`."""
        fetched = Level.MEMBER if area == CONSTANTS else Level.STEP
        level = fetched if name == "fetch" else Level.ANCESTOR
        varies = name not in ("fetch", "read")
        return self.make(name, is_f64, detail=(area, place), level=level, varies=varies)


def _cancels(zero: Term, other: Term) -> bool:
    return zero.number == 0 and (other.name in _NEVER_INFINITE or other.number == 0)
