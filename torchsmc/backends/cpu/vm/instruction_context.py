"""Gives the code of an instruction access to its words, its registers and its frame."""

from collections.abc import Callable

from llvmlite import ir

from ....compiler.splitmix import GOLDEN_GAMMA
from ...numerics import samplers
from ...numerics.vectors import F64, I32, I64, LANES, SIZES, Variable, Vector, for_range
from .frame import OFFSET, OPERANDS, RESULT, SEGMENT, VARYING, Frame
from .structs import offset_of


class InstructionContext:
    """Emits the code that reads and writes for one instruction, whose address is a run-time value.

    Args:
        kind: The LLVM type that the instruction works in.
        instruction: The address of the instruction's words.
        frame: The address of the `Frame`.
    """

    def __init__(self, kind: ir.Type, instruction: Vector, frame: Vector) -> None:
        self.kind = kind
        self.size = SIZES[kind]
        self.code = frame.code
        self._instruction = instruction
        self._frame = frame
        # Read all this before any loop, since LLVM must assume that a write there may change it.
        self.segment = self._word(SEGMENT)
        self.offset = self._word(OFFSET)
        varying = self._word(VARYING)
        registers = self.field("registers")
        self.result = registers + self._word(RESULT)
        self.operands = [registers + self._word(OPERANDS + i) for i in range(3)]
        self.masks = [0 - ((varying >> i) & 1) for i in range(3)]
        self.count = ((varying & 8) != 0).where(self.field("count"), 1)

    def field(self, name: str, segment: Vector | int = 0) -> Vector:
        """Read a field of the frame, or its entry for a segment."""
        return (self.address_of(name) + segment * 8).read(I64)

    def address_of(self, name: str) -> Vector:
        """Return the address of a field of the frame."""
        return self._frame + offset_of(Frame, name)

    def operand(self, which: int, at: Vector, kind: ir.Type | None = None) -> Vector:
        """Read the vector of operand number `which` that starts at lane `at`."""
        kind = kind or self.kind
        return (self.operands[which] + (self.masks[which] & at * SIZES[kind])).read(kind, True)

    def fill(self, vector_at: Callable[[Vector], Vector]) -> None:
        """Write the result, vector by vector."""
        with for_range(self.count, LANES) as at:
            (self.result + at * self.size).write(vector_at(at).to(self.kind))

    def broadcast(self, single: Vector) -> None:
        """Write a result that is the same in every lane."""
        self.result.write(single.to(self.kind).broadcast())

    def lanes(self) -> Vector:
        """Return the vector 0, 1, 2, ... as int32."""
        return self.count.to(I32).broadcast().like([*range(LANES)])

    def inside(self, at: Vector) -> Vector:
        """Return the mask of the lanes from `at` that hold particles, and not padding."""
        return self.lanes() < (self.count - at).to(I32)

    def reduced(self, combine: Callable[[Vector, Vector], Vector], neutral: float) -> Vector:
        """Reduce the first operand over the tile."""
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
        """Return the address of the tile's part of the column, whose entries have `size` bytes."""
        start = self.field("address", self.segment) + self.offset * self.field(
            "stride", self.segment
        )
        return start + self.field("first", self.segment) * (self.size if size is None else size)

    def slot(self) -> Vector:
        """Return the address of the float64 slot that the instruction names."""
        return self.field("address", self.segment) + self.offset * 8

    def entry(self) -> Vector:
        """Return the address of this batch element's float64, through the offset table."""
        index = (self.field("table") + self.offset * 8).read(I64)
        return self.field("address", self.segment) + index * 8

    def literal(self) -> Vector:
        """Read the float64 that is stored in the instruction."""
        return (self._instruction + 4 * SEGMENT).read(F64)

    def stream(self) -> Vector:
        """Return the generator's state for the tile's first particle, in this draw's stream."""
        return (
            samplers.nth_output(self.field("seed"), self.offset)
            + self.field("start") * GOLDEN_GAMMA
        )

    def _word(self, index: int) -> Vector:
        return (self._instruction + 4 * index).read(I32).to(I64)
