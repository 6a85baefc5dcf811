"""What the code of an instruction can reach: its words, its registers and its frame."""

from collections.abc import Callable

from llvmlite import ir

from ....compiler.splitmix import GOLDEN_GAMMA
from . import samplers
from .frame import AREA, LANES, OPERANDS, PLACE, RESULT, VARYING, Frame
from .structs import offset_of
from .vectors import F64, I32, I64, SIZES, Variable, Vector, for_range


class InstructionContext:
    """One instruction, at an address that is known when the program runs, and its frame."""

    def __init__(self, kind: ir.Type, instruction: Vector, frame: Vector) -> None:
        self.kind = kind
        self.size = SIZES[kind]
        self.code = frame.code
        self._instruction = instruction
        self._frame = frame
        # All is read before any loop, since a write there might be to any address.
        self.area = self._word(AREA)
        self.place = self._word(PLACE)
        varying = self._word(VARYING)
        registers = self.field("registers")
        self.result = registers + self._word(RESULT)
        self.operands = [registers + self._word(OPERANDS + i) for i in range(3)]
        self.masks = [0 - ((varying >> i) & 1) for i in range(3)]
        self.count = ((varying & 8) != 0).where(self.field("count"), 1)

    def field(self, name: str, area: Vector | int = 0) -> Vector:
        """A field of the frame."""
        return (self.address_of(name) + area * 8).read(I64)

    def address_of(self, name: str) -> Vector:
        """Where a field of the frame lies."""
        return self._frame + offset_of(Frame, name)

    def operand(self, which: int, at: Vector, kind: ir.Type | None = None) -> Vector:
        """The vector of an operand that starts at lane `at`."""
        kind = kind or self.kind
        return (self.operands[which] + (self.masks[which] & at * SIZES[kind])).read(kind, True)

    def fill(self, vector_at: Callable[[Vector], Vector]) -> None:
        """Write the result, vector by vector."""
        with for_range(self.count, LANES) as at:
            (self.result + at * self.size).write(vector_at(at).to(self.kind))

    def broadcast(self, single: Vector) -> None:
        """Write a result that is the same in every lane."""
        self.result.write(single.to(self.kind).spread())

    def lanes(self) -> Vector:
        """0, 1, 2, ... as int32."""
        return self.count.to(I32).spread().like([*range(LANES)])

    def inside(self, at: Vector) -> Vector:
        """Which lanes of a vector hold particles, and not padding."""
        return self.lanes() < (self.count - at).to(I32)

    def reduced(self, combine: Callable[[Vector, Vector], Vector], neutral: float) -> Vector:
        """The first operand, combined over the block."""
        total = Variable(self.lanes().like(neutral, self.kind))
        whole = self.count & -LANES
        with self.code.if_then((whole > 0).value), for_range(whole, LANES) as at:
            total.set(combine(total.get(), self.operand(0, at)))
        with self.code.if_then((whole < self.count).value):
            rest = self.inside(whole).where(self.operand(0, whole), neutral)
            total.set(combine(total.get(), rest))
        lanes = total.get()
        for distance in (8, 4, 2, 1):
            lanes = combine(lanes, lanes.shuffled([lane ^ distance for lane in range(LANES)]))
        return lanes.lane(0)

    def column(self, size: int | None = None) -> Vector:
        """The address of the block's part of the instruction's column, of entries that size."""
        start = self.field("address", self.area) + self.place * self.field("stride", self.area)
        return start + self.field("first", self.area) * (self.size if size is None else size)

    def slot(self) -> Vector:
        """The address of the instruction's float64 in its area."""
        return self.field("address", self.area) + self.place * 8

    def entry(self) -> Vector:
        """The address of this batch member's float64, by way of the table."""
        place = (self.field("table") + self.place * 8).read(I64)
        return self.field("address", self.area) + place * 8

    def literal(self) -> Vector:
        """The number in the instruction."""
        return (self._instruction + 4 * AREA).read(F64)

    def stream(self) -> Vector:
        """The generator's state for the block's first particle. `place` numbers the draw."""
        return (
            samplers.nth_output(self.field("seed"), self.place) + self.field("start") * GOLDEN_GAMMA
        )

    def _word(self, index: int) -> Vector:
        return (self._instruction + 4 * index).read(I32).to(I64)
