"""The interpreter's loop over a routine's instructions."""

from llvmlite import ir

from ...numerics.vectors import F32, F64, I32, I64, Variable, Vector
from .frame import INSTRUCTION_WORDS
from .instruction_context import InstructionContext
from .instructions import CODES, EMITTERS
from .jit_cache import NativeFunction, build
from .primitives import primitive

END = len(CODES)
"""The code that ends a routine."""


def interpreter() -> NativeFunction:
    """Return the interpreter: a C function of the address of a routine and that of a frame."""
    return build(_interpret)


def _interpret(routine: int, frame: int) -> None:
    _dispatch(routine, frame)


@primitive
def _dispatch(routine: Vector, frame: Vector) -> Vector:
    """Call the function of each instruction in turn, up to `END`."""
    code = routine.code
    program_counter = Variable(routine)
    fetch = code.append_basic_block()
    after = code.append_basic_block()
    code.branch(fetch)
    code.position_at_end(fetch)
    instruction = program_counter.get()
    program_counter.set(instruction + 4 * INSTRUCTION_WORDS)
    choice = code.switch(instruction.read(I32).value, after)
    for (name, is_f64), number in CODES.items():
        choice.add_case(I32(number), case := code.append_basic_block())
        code.position_at_end(case)
        code.call(_emit_instruction(code.module, name, is_f64), [instruction.value, frame.value])
        code.branch(fetch)
    code.position_at_end(after)
    return routine


def _emit_instruction(module: ir.Module, name: str, is_f64: bool) -> ir.Function:
    """Emit an instruction as a function of its own, which keeps the build short."""
    signature = ir.FunctionType(ir.VoidType(), [I64, I64])
    function = ir.Function(module, signature, f"torchsmc_{name}_{64 if is_f64 else 32}")
    function.linkage = "internal"
    function.attributes.add("noinline")
    code = ir.IRBuilder(function.append_basic_block())
    EMITTERS[name](
        InstructionContext(F64 if is_f64 else F32, *(Vector(code, arg) for arg in function.args))
    )
    code.ret_void()
    return function
