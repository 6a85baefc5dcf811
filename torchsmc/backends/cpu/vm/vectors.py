"""Arithmetic on vectors of lanes. Running it writes LLVM code, with no fast-math assumptions."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

from llvmlite import ir
from numba.core import cgutils

from .frame import LANES

F32, F64 = ir.FloatType(), ir.DoubleType()
BIT, I32, I64 = ir.IntType(1), ir.IntType(32), ir.IntType(64)
SIZES = {F32: 4, F64: 8, I32: 4, I64: 8}
_NAMES = {F32: "f32", F64: "f64", I32: "i32", I64: "i64"}

Operand: TypeAlias = "Vector | float"
_Binary: TypeAlias = Callable[["Vector", Operand], "Vector"]


def _operator(on_floats: str, on_integers: str, swapped: bool = False) -> _Binary:
    def method(self: "Vector", other: Operand) -> "Vector":
        pair = self.value, self.like(other).value
        emit = getattr(self.code, on_floats if self.is_float else on_integers)
        return Vector(self.code, emit(*(pair[::-1] if swapped else pair)))

    return method


def _comparison(sign: str) -> _Binary:
    def method(self: "Vector", other: Operand) -> "Vector":
        floats = self.code.fcmp_unordered if sign == "!=" else self.code.fcmp_ordered
        emit = floats if self.is_float else self.code.icmp_signed
        return Vector(self.code, emit(sign, self.value, self.like(other).value))

    return method


class Vector:
    """A value in each lane, or a single one. Integers wrap, and shift without their sign."""

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__ = _operator("fsub", "sub")
    __rsub__ = _operator("fsub", "sub", swapped=True)
    __truediv__ = _operator("fdiv", "")
    __rtruediv__ = _operator("fdiv", "", swapped=True)
    __and__ = _operator("", "and_")
    __or__ = _operator("", "or_")
    __xor__ = _operator("", "xor")
    __lshift__ = _operator("", "shl")
    __rshift__ = _operator("", "lshr")
    __lt__ = _comparison("<")
    __le__ = _comparison("<=")
    __gt__ = _comparison(">")
    __ge__ = _comparison(">=")
    __eq__ = _comparison("==")  # type: ignore[assignment]  # A mask, as in NumPy.
    __ne__ = _comparison("!=")  # type: ignore[assignment]

    def __init__(self, code: ir.IRBuilder, value: ir.Value) -> None:
        self.code = code
        self.value = value
        self.many = isinstance(value.type, ir.VectorType)
        self.kind = value.type.element if self.many else value.type
        self.is_float = self.kind in (F32, F64)
        self.is_wide = self.kind in (F64, I64)

    def __neg__(self) -> "Vector":
        return Vector(self.code, self.code.fneg(self.value))

    def __invert__(self) -> "Vector":
        return self ^ 1

    def __abs__(self) -> "Vector":
        return self.builtin("fabs")

    def like(self, number: "Operand | list[int]", kind: ir.Type | None = None) -> "Vector":
        """A number, or a list with one for each lane, as a value of this type."""
        if isinstance(number, Vector):
            return number.spread() if self.many and not number.many else number
        kind = kind or self.kind
        plain = float if kind in (F32, F64) else int
        numbers = number if isinstance(number, list) else [number] * LANES
        if not self.many:
            return Vector(self.code, kind(plain(numbers[0])))
        return Vector(self.code, self._typed(kind)([kind(plain(x)) for x in numbers]))

    def spread(self) -> "Vector":
        """This single value in every lane."""
        empty = ir.VectorType(self.kind, LANES)(ir.Undefined)
        return Vector(self.code, empty).with_lane(0, self).shuffled([0] * LANES)

    def shuffled(self, lanes: list[int]) -> "Vector":
        """These lanes. The number `LANES` stands for a zero."""
        order = ir.VectorType(I32, LANES)([I32(lane) for lane in lanes])
        return Vector(self.code, self.code.shuffle_vector(self.value, self.like(0).value, order))

    def running(self, combine: Callable[["Vector", "Vector"], "Vector"]) -> "Vector":
        """Each lane combined with all before it, in no fixed order. Zero must be neutral."""
        result = self
        for span in (1, 2, 4, 8):
            earlier = [(i & -span) - 1 if i & span else LANES for i in range(LANES)]
            result = combine(result, result.shuffled(earlier))
        return result

    def lane(self, index: "Vector | int") -> "Vector":
        """The value in one lane."""
        place = index.value if isinstance(index, Vector) else I32(index)
        return Vector(self.code, self.code.extract_element(self.value, place))

    def with_lane(self, index: int, single: "Vector") -> "Vector":
        """A copy with one lane changed."""
        return Vector(self.code, self.code.insert_element(self.value, single.value, I32(index)))

    def to(self, kind: ir.Type) -> "Vector":
        """The same number in another type. A float must fit the integer that it becomes."""
        if kind == self.kind:
            return self
        if self.kind == BIT and kind in (F32, F64):
            return self.where(self.like(1, kind), 0)
        if self.is_float:
            name = {F32: "fptrunc", F64: "fpext"}.get(kind, "fptosi")
        elif kind in (F32, F64):
            name = "sitofp"
        else:
            name = "zext" if kind.width > self.kind.width else "trunc"
        return Vector(self.code, getattr(self.code, name)(self.value, self._typed(kind)))

    def recast(self) -> "Vector":
        """The bits of a float as an integer, or back."""
        kind = {F32: I32, F64: I64, I32: F32, I64: F64}[self.kind]
        return Vector(self.code, self.code.bitcast(self.value, self._typed(kind)))

    def where(self, chosen: Operand, otherwise: Operand) -> "Vector":
        """`chosen` in the lanes where this mask holds. One of the two must be a vector."""
        kind = next(x.kind for x in (chosen, otherwise) if isinstance(x, Vector))
        pair = self.like(chosen, kind).value, self.like(otherwise, kind).value
        return Vector(self.code, self.code.select(self.value, *pair))

    def any(self) -> "Vector":
        """Whether this mask holds in any lane."""
        return Vector(self.code, self.code.bitcast(self.value, ir.IntType(LANES))) != 0

    def at_least(self, bound: Operand) -> "Vector":
        """Raised to a bound. NaN stays."""
        return (self < bound).where(bound, self)

    def at_most(self, bound: Operand) -> "Vector":
        """Lowered to a bound. NaN stays."""
        return (self > bound).where(bound, self)

    def builtin(self, name: str, *others: Operand) -> "Vector":
        """One of LLVM's functions, such as `sqrt`."""
        suffix = f"v{LANES}" * self.many + _NAMES[self.kind]
        return self.called(f"llvm.{name}.{suffix}", *others)

    def called(self, name: str, *others: Operand) -> "Vector":
        """The result of a function whose arguments and result have this type."""
        values = [self.value, *(self.like(x).value for x in others)]
        signature = ir.FunctionType(self.value.type, [x.type for x in values])
        function = cgutils.get_or_insert_function(self.code.module, signature, name)
        return Vector(self.code, self.code.call(function, values))

    def fma(self, factor: Operand, term: Operand) -> "Vector":
        """`self * factor + term`, in one operation if the processor has it."""
        return self.builtin("fmuladd", factor, term)

    def polynomial(self, coefficients: Sequence[float]) -> "Vector":
        """By Horner's rule. The constant comes first."""
        total = self.like(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = total.fma(self, coefficient)
        return total

    def read(self, kind: ir.Type, many: bool = False) -> "Vector":
        """What lies at this address, or at the address in each lane."""
        if self.many:
            result = self.like(0, kind)
            for index in range(LANES):
                result = result.with_lane(index, self.lane(index).read(kind))
            return result
        kind = ir.VectorType(kind, LANES) if many else kind
        pointer = self.code.inttoptr(self.value, kind.as_pointer())
        return Vector(self.code, self.code.load(pointer, align=4))

    def pick(self, indices: "Vector", kind: ir.Type) -> "Vector":
        """The entries of the array at this address whose int32 indices lie at `indices`."""
        result = self.like(0, kind).spread()
        for lane in range(LANES):
            index = (indices + 4 * lane).read(I32).to(I64)
            result = result.with_lane(lane, (self + index * SIZES[kind]).read(kind))
        return result

    def write(self, what: "Vector") -> None:
        """Put a value at this address."""
        pointer = self.code.inttoptr(self.value, what.value.type.as_pointer())
        self.code.store(what.value, pointer, align=4)

    def _typed(self, kind: ir.Type) -> ir.Type:
        return ir.VectorType(kind, LANES) if self.many else kind


class Variable:
    """A value that loops and branches may change."""

    def __init__(self, first: Vector) -> None:
        self.code = first.code
        self.place = cgutils.alloca_once(first.code, first.value.type)
        self.set(first)

    def get(self) -> Vector:
        """Its value now."""
        return Vector(self.code, self.code.load(self.place))

    def set(self, value: Vector) -> None:
        """Change it."""
        self.code.store(value.value, self.place)


@contextmanager
def repeat(code: ir.IRBuilder, condition: Callable[[], Vector]) -> Iterator[None]:
    """Do the block, and again for as long as `condition()` holds."""
    body, after = code.append_basic_block(), code.append_basic_block()
    code.branch(body)
    code.position_at_end(body)
    yield
    code.cbranch(condition().value, body, after)
    code.position_at_end(after)


@contextmanager
def for_range(stop: Vector, stride: int) -> Iterator[Vector]:
    """Do the block for 0, `stride`, ... below `stop`, which is positive."""
    counter = Variable(stop.like(0))
    with repeat(stop.code, lambda: counter.get() < stop):
        yield (now := counter.get())
        counter.set(now + stride)


def amended(value: Vector, mask: Vector, other: Callable[[], Vector]) -> Vector:
    """`other()` where `mask` holds. It is not worked out if that is nowhere."""
    result = Variable(value)
    with value.code.if_then(mask.any().value):
        result.set(mask.where(other(), value))
    return result.get()


def from_library(name: str, *operands: Vector) -> Vector:
    """A function of C's mathematical library, lane by lane, in float64."""
    first = operands[0]
    result = Variable(first)
    with for_range(Vector(first.code, I32(LANES)), 1) as index:
        x, *rest = (operand.lane(index).to(F64) for operand in operands)
        single = x.called(name, *rest).to(first.kind).value
        changed = first.code.insert_element(result.get().value, single, index.value)
        result.set(Vector(first.code, changed))
    return result.get()
