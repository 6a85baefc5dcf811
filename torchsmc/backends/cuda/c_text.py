"""How C spells the IR's types and numbers."""

import math

import numpy as np


def float_type(is_f64: bool) -> str:
    """Return the name of a floating-point type."""
    return "double" if is_f64 else "float"


def float_literal(number: float, is_f64: bool) -> str:
    """Return an expression for exactly this number, once rounded to the type."""
    if not is_f64:
        with np.errstate(over="ignore"):
            number = float(np.float32(number))
    if math.isfinite(number):
        return f"({number.hex()}{'' if is_f64 else 'f'})"
    name = "NOT_A_NUMBER" if math.isnan(number) else "INF" if number > 0 else "-INF"
    return f"(({float_type(is_f64)}){name})"
