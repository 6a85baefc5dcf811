"""The loop over a program's instructions."""

from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .building import build
from .frame import WORDS
from .instructions import CODES, TABLE, Site
from .vectors import F32, F64, I32, I64, Variable, Vector

END = len(CODES)
"""The code that ends a routine."""


@cache
def interpreter() -> Any:
    """The C function that takes the address of a routine and that of a frame."""

    def make(digest: int) -> Any:
        def interpret(routine: int, frame: int) -> None:
            if digest:
                _interpret(routine, frame)  # type: ignore[call-arg]

        return interpret

    return build(make)


@intrinsic
def _interpret(typing: Any, routine: Any, frame: Any) -> Any:
    def emit(context: Any, code: Any, signature: Any, args: Any) -> Any:
        place = Variable(Vector(code, args[0]))
        fetch, after = code.append_basic_block(), code.append_basic_block()
        code.branch(fetch)
        code.position_at_end(fetch)
        instruction = place.get()
        place.set(instruction + 4 * WORDS)
        choice = code.switch(instruction.read(I32).value, after)
        for (name, wide), number in CODES.items():
            choice.add_case(I32(number), case := code.append_basic_block())
            code.position_at_end(case)
            code.call(_function(code.module, name, wide), [instruction.value, args[1]])
            code.branch(fetch)
        code.position_at_end(after)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64), emit


def _function(module: Any, name: str, wide: bool) -> Any:
    """Each instruction is a function of its own, which keeps the build short."""
    signature = ir.FunctionType(ir.VoidType(), [I64, I64])
    function = ir.Function(module, signature, f"torchsmc_{name}_{64 if wide else 32}")
    function.linkage = "internal"
    function.attributes.add("noinline")
    code = ir.IRBuilder(function.append_basic_block())
    TABLE[name](Site(F64 if wide else F32, *(Vector(code, arg) for arg in function.args)))
    code.ret_void()
    return function
