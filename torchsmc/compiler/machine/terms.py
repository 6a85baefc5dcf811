"""Expressions on one particle, from which programs are assembled."""

import struct
from enum import IntEnum
from typing import Any

from .frame import CONSTANTS
from .instructions import ARITHMETIC, REJECTION


class Level(IntEnum):
    """How often a term changes, and so how often it is worked out."""

    MEMBER = 0
    STEP = 1
    ANCESTOR = 2
    DRAW = 3


def _operator(name: str, swapped: bool = False) -> Any:
    if swapped:
        return lambda self, other: self.sheet.apply(name, other, self)
    return lambda self, *other: self.sheet.apply(name, self, *other)


class Term:
    """The result of an instruction. Each of `ARITHMETIC` is a method, as in `x.exp()`.

    Attributes:
        wide: Whether it is in float64, as integers are too.
        varies: Whether it differs between the particles of a block.
        rank: Terms are worked out in this order, which is that of the model's own code.
    """

    __slots__ = ("detail", "level", "name", "operands", "rank", "sheet", "varies", "wide")
    __hash__ = object.__hash__
    __add__, __sub__, __mul__, __truediv__ = map(_operator, ("add", "sub", "mul", "truediv"))
    __radd__, __rsub__ = _operator("add", True), _operator("sub", True)
    __rmul__, __rtruediv__ = _operator("mul", True), _operator("truediv", True)
    __neg__, __abs__, __lt__, __le__ = map(_operator, ("neg", "abs", "lt", "le"))
    __gt__, __ge__ = _operator("lt", True), _operator("le", True)
    __and__, __or__ = _operator("mul"), _operator("maximum")

    def __init__(self, sheet: "Sheet", key: Any, level: Level, varies: bool) -> None:
        self.name, self.wide, self.detail, self.operands = key
        self.sheet, self.level, self.varies, self.rank = sheet, level, varies, sheet.rank

    def __getattr__(self, name: str) -> Any:
        if name not in ARITHMETIC:
            raise AttributeError(name)
        return lambda *others: self.sheet.apply(name, self, *others)

    def __invert__(self) -> "Term":
        return self.eq(0)

    def __bool__(self) -> bool:
        raise TypeError("a term has no truth value; use where")

    def to(self, wide: bool) -> "Term":
        """In float64, or in float32."""
        if wide == self.wide:
            return self
        if self.name == "convert" and self.wide:
            return self.operands[0]
        if self.name == "literal" and not wide:
            return self.sheet.number(self.number, wide)
        return self.sheet.make("convert", wide, self)

    def across(self, name: str) -> "Term":
        """The `sum` or `max` over the block."""
        return self.sheet.make(name, self.wide, self, level=Level.DRAW, varies=False)

    def put(self, name: str, area: int, place: int) -> "Term":
        """The effect of `store`, `accumulate`, `write`, `flag` or `flag_nan`."""
        level = Level.STEP if name.startswith("flag") else Level.DRAW
        varies = name in ("store", "accumulate") or None
        return self.sheet.make(
            name, self.wide, self, detail=(area, place), level=level, varies=varies
        )

    @property
    def number(self) -> Any:
        """The value of a literal, or None."""
        if self.name != "literal":
            return None
        return struct.unpack("d", struct.pack("ii", *self.detail))[0]


class Sheet:
    """The terms of one program. Equal expressions are one term."""

    def __init__(self) -> None:
        self.terms: dict[Any, Term] = {}
        self.rank = self.draws = 0

    def make(
        self,
        name: str,
        wide: bool,
        *operands: Term,
        detail: tuple[int, int] = (0, 0),
        level: Level = Level.MEMBER,
        varies: bool | None = None,
    ) -> Term:
        """Any instruction, on operands that have its width already."""
        key = (name, wide, detail, operands)
        if (term := self.terms.get(key)) is None:
            level = max([level, *[x.level for x in operands]])
            varies = any(x.varies for x in operands) if varies is None else varies
            term = self.terms[key] = Term(self, key, level, varies)
        return term

    def number(self, value: Any, wide: bool) -> Term:
        """A number or a term, as a term of this width."""
        if isinstance(value, Term):
            return value.to(wide)
        return self.make("literal", wide, detail=struct.unpack("ii", struct.pack("d", value)))

    def apply(self, name: str, *operands: Any) -> Term:
        """One of `ARITHMETIC`, in the width of the widest operand."""
        deciding = [x for x in operands[name == "where" :] if isinstance(x, Term)] or operands[:1]
        wide = any(x.wide for x in deciding)
        first, *rest = terms = [self.number(x, wide) for x in operands]
        neutral = {"add": 0, "sub": 0, "mul": 1, "truediv": 1}.get(name)
        if neutral is not None and rest[0].number == neutral:
            return first
        if name in ("add", "mul") and first.number == neutral:
            return rest[0]
        if name in ("mul", "truediv") and 0 in (
            first.number,
            rest[0].number if name == "mul" else 1,
        ):
            return self.number(0, wide)  # Such zeros come of structure, as in a triangle.
        if name == "neg" and first.number == 0:
            return first
        if name == "log" and first.name == "exp":  # A scale or a rate with a log link.
            return first.operands[0]
        return self.make(name, wide, *terms)

    def draw(self, name: str, wide: bool, *parameters: Any) -> Term:
        """A random number that is independent of all others."""
        self.draws += 1
        own = wide or name in REJECTION
        operands = (self.number(x, own) for x in parameters)
        options: dict[str, Any] = {"detail": (0, self.draws), "level": Level.DRAW, "varies": True}
        return self.make(name, own, *operands, **options).to(wide)

    def get(self, name: str, wide: bool, area: int, place: int) -> Term:
        """The result of `fetch`, `read`, `load`, `gather` or `index`."""
        fetched = Level.MEMBER if area == CONSTANTS else Level.STEP
        level = fetched if name == "fetch" else Level.ANCESTOR
        varies = name not in ("fetch", "read")
        return self.make(name, wide, detail=(area, place), level=level, varies=varies)
