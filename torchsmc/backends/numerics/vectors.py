"""SIMD arithmetic that emits LLVM code as it runs, with no fast-math assumptions."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

from llvmlite import ir

from .numba_compat import alloca_once, get_or_insert_function

LANES = 16
"""The particles in a SIMD vector. The CPU kernel pads every array to a multiple."""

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
    """An LLVM value: a vector of `LANES` numbers, or a scalar.

    Integers wrap, and their right shift is logical.

    Attributes:
        code: The builder into which operations are emitted.
        is_vector: Whether it is a vector, and not a scalar.
        kind: The LLVM type of one lane.
    """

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
        self.is_vector = isinstance(value.type, ir.VectorType)
        self.kind = value.type.element if self.is_vector else value.type
        self.is_float = self.kind in (F32, F64)
        self.is_64_bit = self.kind in (F64, I64)

    def __neg__(self) -> "Vector":
        return Vector(self.code, self.code.fneg(self.value))

    def __invert__(self) -> "Vector":
        return self ^ 1

    def __abs__(self) -> "Vector":
        return self.builtin("fabs")

    def like(self, number: "Operand | list[int]", kind: ir.Type | None = None) -> "Vector":
        """Return a number, or a list with one for each lane, as a value of this type."""
        if isinstance(number, Vector):
            return number.broadcast() if self.is_vector and not number.is_vector else number
        kind = kind or self.kind
        plain = float if kind in (F32, F64) else int
        numbers = number if isinstance(number, list) else [number] * LANES
        if not self.is_vector:
            return Vector(self.code, kind(plain(numbers[0])))
        return Vector(self.code, self._typed(kind)([kind(plain(x)) for x in numbers]))

    def broadcast(self) -> "Vector":
        """Broadcast this scalar to every lane."""
        empty = ir.VectorType(self.kind, LANES)(ir.Undefined)
        return Vector(self.code, empty).with_lane(0, self).shuffled([0] * LANES)

    def shuffled(self, lanes: list[int]) -> "Vector":
        """Return the given lanes, in order. The index `LANES` gives a zero."""
        order = ir.VectorType(I32, LANES)([I32(lane) for lane in lanes])
        return Vector(self.code, self.code.shuffle_vector(self.value, self.like(0).value, order))

    def scan(self, combine: Callable[["Vector", "Vector"], "Vector"]) -> "Vector":
        """Return the inclusive scan over the lanes.

        `combine` is applied in no fixed order, and zero must be its identity.
        """
        result = self
        for span in (1, 2, 4, 8):
            earlier = [(i & -span) - 1 if i & span else LANES for i in range(LANES)]
            result = combine(result, result.shuffled(earlier))
        return result

    def lane(self, index: "Vector | int") -> "Vector":
        """Return the value in one lane. A scalar is its own only lane."""
        if not self.is_vector:
            return self
        position = index.value if isinstance(index, Vector) else I32(index)
        return Vector(self.code, self.code.extract_element(self.value, position))

    def with_lane(self, index: int, single: "Vector") -> "Vector":
        """Return a copy with one lane changed."""
        return Vector(self.code, self.code.insert_element(self.value, single.value, I32(index)))

    def to(self, kind: ir.Type) -> "Vector":
        """Convert to another type. A float must fit the integer type that it becomes."""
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

    def bitcast(self) -> "Vector":
        """Reinterpret the bits of a float as an integer, or those of an integer as a float."""
        kind = {F32: I32, F64: I64, I32: F32, I64: F64}[self.kind]
        return Vector(self.code, self.code.bitcast(self.value, self._typed(kind)))

    def where(self, chosen: Operand, otherwise: Operand) -> "Vector":
        """Return `chosen` where this mask holds, else `otherwise`. One must be a `Vector`."""
        kind = next(x.kind for x in (chosen, otherwise) if isinstance(x, Vector))
        pair = self.like(chosen, kind).value, self.like(otherwise, kind).value
        return Vector(self.code, self.code.select(self.value, *pair))

    def any(self) -> "Vector":
        """Return whether this mask holds in any lane."""
        if not self.is_vector:
            return self
        return Vector(self.code, self.code.bitcast(self.value, ir.IntType(LANES))) != 0

    def at_least(self, bound: Operand) -> "Vector":
        """Clamp from below. NaN stays NaN."""
        return (self < bound).where(bound, self)

    def at_most(self, bound: Operand) -> "Vector":
        """Clamp from above. NaN stays NaN."""
        return (self > bound).where(bound, self)

    def builtin(self, name: str, *others: Operand) -> "Vector":
        """Call one of LLVM's intrinsics, such as `sqrt`."""
        suffix = f"v{LANES}" * self.is_vector + _NAMES[self.kind]
        return self.call_external(f"llvm.{name}.{suffix}", *others)

    def call_external(self, name: str, *others: Operand) -> "Vector":
        """Call an external function whose arguments and result all have this type."""
        values = [self.value, *(self.like(x).value for x in others)]
        signature = ir.FunctionType(self.value.type, [x.type for x in values])
        function = get_or_insert_function(self.code.module, signature, name)
        return Vector(self.code, self.code.call(function, values))

    def fma(self, factor: Operand, term: Operand) -> "Vector":
        """Return `self * factor + term`, fused if the processor can."""
        return self.builtin("fmuladd", factor, term)

    def polynomial(self, coefficients: Sequence[float]) -> "Vector":
        """Evaluate a polynomial by Horner's rule. The constant coefficient comes first."""
        total = self.like(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = total.fma(self, coefficient)
        return total

    def read(self, kind: ir.Type, is_vector: bool = False) -> "Vector":
        """Load a scalar or a vector from this address, or a scalar from each lane's address."""
        if self.is_vector:
            result = self.like(0, kind)
            for index in range(LANES):
                result = result.with_lane(index, self.lane(index).read(kind))
            return result
        kind = ir.VectorType(kind, LANES) if is_vector else kind
        pointer = self.code.inttoptr(self.value, kind.as_pointer())
        return Vector(self.code, self.code.load(pointer, align=4))

    def gather(self, indices: "Vector", kind: ir.Type) -> "Vector":
        """Gather from the array at this address. `indices` is the address of int32 indices."""
        result = self.like(0, kind).broadcast()
        for lane in range(LANES):
            index = (indices + 4 * lane).read(I32).to(I64)
            result = result.with_lane(lane, (self + index * SIZES[kind]).read(kind))
        return result

    def write(self, value: "Vector") -> None:
        """Store a value at this address."""
        pointer = self.code.inttoptr(self.value, value.value.type.as_pointer())
        self.code.store(value.value, pointer, align=4)

    def _typed(self, kind: ir.Type) -> ir.Type:
        return ir.VectorType(kind, LANES) if self.is_vector else kind


class Variable:
    """A mutable value on the stack, which loops and branches may change."""

    def __init__(self, first: Vector) -> None:
        self.code = first.code
        self.address = alloca_once(first.code, first.value.type)
        self.set(first)

    def get(self) -> Vector:
        """Load the current value."""
        return Vector(self.code, self.code.load(self.address))

    def set(self, value: Vector) -> None:
        """Store a new value."""
        self.code.store(value.value, self.address)


@contextmanager
def repeat(code: ir.IRBuilder, condition: Callable[[], Vector]) -> Iterator[None]:
    """Emit a do-while loop: run the block, and repeat it while `condition()` holds."""
    body, after = code.append_basic_block(), code.append_basic_block()
    code.branch(body)
    code.position_at_end(body)
    yield
    code.cbranch(condition().value, body, after)
    code.position_at_end(after)


@contextmanager
def for_range(stop: Vector, stride: int) -> Iterator[Vector]:
    """Emit a loop over 0, `stride`, ... below `stop`, which must be positive."""
    counter = Variable(stop.like(0))
    with repeat(stop.code, lambda: counter.get() < stop):
        yield (now := counter.get())
        counter.set(now + stride)


def replace_where(value: Vector, mask: Vector, other: Callable[[], Vector]) -> Vector:
    """Return `other()` where `mask` holds, else `value`. It is skipped if no lane needs it."""
    result = Variable(value)
    with value.code.if_then(mask.any().value):
        result.set(mask.where(other(), value))
    return result.get()


def call_libm(name: str, *operands: Vector) -> Vector:
    """Apply a function of C's math library lane by lane, in float64."""
    first = operands[0]
    if not first.is_vector:
        return first.call_external(name, *operands[1:])
    result = Variable(first)
    with for_range(Vector(first.code, I32(LANES)), 1) as index:
        x, *rest = (operand.lane(index).to(F64) for operand in operands)
        single = x.call_external(name, *rest).to(first.kind).value
        changed = first.code.insert_element(result.get().value, single, index.value)
        result.set(Vector(first.code, changed))
    return result.get()
