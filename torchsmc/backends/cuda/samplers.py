"""Prints the samplers of `backends.numerics` as C, so that both kernels draw the same numbers.

Each sampler is run on scalars, which makes it emit LLVM instructions. Each instruction then becomes
one C statement.
"""

import math
from collections.abc import Callable
from functools import cache, partial

from llvmlite import ir

from ...compiler.ir.opcodes import OPCODES
from ..numerics import samplers
from ..numerics.lattice import lattice_normal
from ..numerics.rejection import REJECTION
from ..numerics.vectors import BIT, F32, F64, I32, I64, Vector
from .c_text import float_literal

_TYPES = {BIT: "bool", I32: "u32", I64: "u64", F32: "float", F64: "double"}
_SIGNED = {I32: "(int)", I64: "(i64)"}
_BITCASTS = {
    F32: "__uint_as_float",
    F64: "__longlong_as_double",
    I32: "__float_as_uint",
    I64: "__double_as_longlong",
}
_OPERATORS = {
    **{"add": "+", "sub": "-", "mul": "*", "fadd": "+", "fsub": "-", "fmul": "*", "fdiv": "/"},
    **{"and": "&", "or": "|", "xor": "^", "shl": "<<", "lshr": ">>"},
    **{"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="},
}


@cache
def basic_samplers() -> str:
    """Return the functions that `kernel/draws.cuh` calls."""
    functions = [_print_function("nth_output", samplers.nth_output, I64, I64)]
    for bits, integer in ((32, I32), (64, I64)):
        functions += [
            _print_function(f"uniform{bits}", partial(_uniform, bits == 64), I64),
            _print_function(f"normal{bits}", partial(_normal, bits == 64), I64, BIT),
            _print_function(f"lattice{bits}", lattice_normal, integer, integer),
        ]
    return "\n".join(functions)


@cache
def rejection_sampler(name: str) -> str:
    """Return the function `attempt_<name>(state, parameters...)`. It gives -inf to reject."""

    def attempt(state: Vector, *parameters: Vector) -> Vector:
        value, accepted = REJECTION[name](_bits(state), *parameters)
        return accepted.where(value, -math.inf)

    parameters = [F64] * OPCODES[name].arity
    return "__noinline__ " + _print_function(f"attempt_{name}", attempt, I64, *parameters)


def _bits(state: Vector) -> samplers.Bits:
    return samplers.bits_at(state, state.like(0))


def _uniform(is_f64: bool, state: Vector) -> Vector:
    return samplers.uniform(_bits(state)(), is_f64)


def _normal(is_f64: bool, state: Vector, is_second: Vector) -> Vector:
    first, second = samplers.normal_pair(_bits(state), is_f64)
    return is_second.where(second, first)


def _print_function(name: str, emit: Callable[..., Vector], *kinds: ir.Type) -> str:
    """Return `emit`, called on scalars of these types, as a C function."""
    function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), kinds), name)
    code = ir.IRBuilder(function.append_basic_block())
    result = emit(*(Vector(code, argument) for argument in function.args))
    instructions = [x for block in function.blocks for x in block.instructions]
    values = [*function.args, *function.blocks, *instructions]
    names = {id(value): f"v{number}" for number, value in enumerate(values)}

    def spell(value: ir.Value) -> str:
        return _constant(value) if isinstance(value, ir.Constant) else names[id(value)]

    arguments = ", ".join(f"{_TYPES[x.type]} {spell(x)}" for x in function.args)
    lines = [f"{_TYPES[result.kind]} {name}({arguments}) {{"]
    for x in instructions:  # All are declared first, since a goto may not skip a declaration.
        kind = x.allocated_type if isinstance(x, ir.AllocaInstr) else x.type
        if kind in _TYPES:
            lines.append(f"  {_TYPES[kind]} {spell(x)};")
    for block in function.blocks:
        lines.append(f"{spell(block)}:;")
        lines += [f"  {_statement(x, spell)};" for x in block.instructions if x.opname != "alloca"]
        if not block.is_terminated:
            lines.append(f"  return {spell(result.value)};")
    return "\n".join([*lines, "}\n"])


def _constant(value: ir.Constant) -> str:
    number = value.constant or 0
    if value.type in (F32, F64):
        return float_literal(float(number), value.type == F64)
    return f"({_TYPES[value.type]}){number % 2**value.type.width}ull"


def _statement(instruction: ir.Instruction, spell: Callable[[ir.Value], str]) -> str:
    operands = instruction.args if instruction.opname == "call" else instruction.operands
    texts = [spell(x) for x in operands]
    if instruction.opname == "store":
        return "{1} = {0}".format(*texts)
    if instruction.opname == "br":
        return ("if ({}) goto {}; else goto {}" if texts[1:] else "goto {}").format(*texts)
    return f"{spell(instruction)} = {_expression(instruction, texts, operands[0].type)}"


def _expression(instruction: ir.Instruction, texts: list[str], operand_type: ir.Type) -> str:
    """Return the value of an instruction whose operands are spelled `texts`."""
    name, first = instruction.opname, texts[0]
    match name:
        case "call":  # Such as `llvm.sqrt.f32`, or `atan2`.
            callee = instruction.callee.name.removeprefix("llvm.").partition(".")[0]
            return f"{'fma' if callee == 'fmuladd' else callee}({', '.join(texts)})"
        case "icmp" | "fcmp":  # The operator is such as `ne`, `slt`, `olt` or `une`.
            cast = _SIGNED.get(operand_type, "")
            return f"{cast}{first} {_OPERATORS[instruction.op[-2:]]} {cast}{texts[1]}"
        case "select":
            return "{} ? {} : {}".format(*texts)
        case "fneg":
            return f"-{first}"
        case "bitcast":
            return f"{_BITCASTS[instruction.type]}({first})"
        case "sitofp":
            return f"{_SIGNED[operand_type]}{first}"
        case "load" | "fptrunc" | "fpext" | "zext" | "trunc":
            return first
    return f"{first} {_OPERATORS[name]} {texts[1]}"
