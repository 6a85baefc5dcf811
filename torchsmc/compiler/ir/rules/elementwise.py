"""PyTorch's elementwise operations, by name, as formulas on terms.

To add one, add a line to `FORMULAS`. A formula takes the operation's arguments, with a term for
each tensor and number.
"""

import math
import operator
from collections.abc import Callable

from ...errors import Unsupported
from ..terms import Operand, Term, stop_gradient
from .special import INF, ROOT_HALF, log_normal_cdf, normal_quantile, polygamma, scaled_bessel


def _power(x: Term, y: Term) -> Term:
    exponent = y.number or 0
    if exponent in (-0.5, -1, -2):
        return 1 / _power(x, x.builder.number(-exponent, x.is_f64))
    if exponent == 0.5:
        return x.sqrt()
    if exponent in (1, 2, 3):
        return math.prod([x] * int(exponent - 1), start=x)
    return x.pow(y)


def _divide(a: Term, b: Term, rounding_mode: str | None = None) -> Term:
    if rounding_mode == "floor":
        rest = a.fmod(b)
        return b.eq(0).where(a / b, ((a - rest) / b).round() - (rest.ne(0) & (rest < 0).ne(b < 0)))
    return (a / b).trunc() if rounding_mode else a / b


def _remainder(a: Term, b: Term) -> Term:
    rest = a.fmod(b)
    return (rest.ne(0) & (rest < 0).ne(b < 0)).where(rest + b, rest)


def _clamp(x: Term, min: Operand | None = None, max: Operand | None = None) -> Term:
    x = x if min is None else x.maximum(min)
    return x if max is None else x.minimum(max)


def _softplus(x: Term, beta: Operand = 1, threshold: Operand = 20) -> Term:
    return (x * beta > threshold).where(x, (x * beta).exp().log1p() / beta)


def _log_sigmoid(x: Term) -> Term:
    return x.minimum(0) - (-abs(x)).exp().log1p()


def _sigmoid(x: Term) -> Term:
    return 1 / (1 + (-x).exp())


def log_add_exp(a: Term, b: Term) -> Term:
    """Return log(e^a + e^b)."""
    return a.maximum(b) + (a.eq(b) & abs(a).eq(math.inf)).where(0, -abs(a - b)).exp().log1p()


def _hypot(a: Term, b: Term) -> Term:
    if not a.is_f64:  # No square of a float32 overflows a float64.
        return (a.to(True) * a + b.to(True) * b).sqrt()
    large = abs(a).maximum(abs(b))
    unit = (large > 1e150).where(2.0**600, (large < 1e-150).where(2.0**-600, 1))
    return ((a / unit) * (a / unit) + (b / unit) * (b / unit)).sqrt() * unit


def _asinh(x: Term) -> Term:
    size = abs(x)
    usual = (size + size * size / (1 + (1 + size * size).sqrt())).log1p()
    return (size > 1e9).where(size.log() + math.log(2), usual).copysign(x)


def _gelu(x: Term, approximate: str = "none") -> Term:
    if approximate == "tanh":
        return 0.5 * x * (1 + (math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x)).tanh())
    return 0.5 * x * (1 + (x * ROOT_HALF).erf())


def _nan_to_num(
    x: Term, nan: Term | None = None, posinf: Term | None = None, neginf: Term | None = None
) -> Term:
    largest = 1.7976931348623157e308 if x.is_f64 else 3.4028234663852886e38
    finite = x.eq(-INF).where(-largest if neginf is None else neginf, x)
    finite = x.eq(INF).where(largest if posinf is None else posinf, finite)
    return x.ne(x).where(0 if nan is None else nan, finite)


def _logit(x: Term, eps: Term | None = None) -> Term:
    x = x if eps is None else _clamp(x, eps, 1 - eps)
    return (x / (1 - x)).log()


def _cross_entropy(
    x: Term, y: Term, weight: Term | None = None, pos: Term | None = None, mode: Term | None = None
) -> Term:
    if weight is not None or pos is not None or mode is None or mode.number:
        raise Unsupported("the model weights or reduces a binary cross-entropy")
    return (1 - y) * x - _log_sigmoid(x)


def _logarithm(x: Term, base: int) -> Term:
    """Return the logarithm to a base, which is exact at the integer powers of the base.

    Near such a power, it is computed from the ratio to that power.
    """
    rough = x.to(True).log() / math.log(base)
    if not x.is_f64:  # Rounding to float32 makes it exact.
        return rough
    whole = rough.round()
    near = (abs(rough - whole) < 1e-9) & whole.ne(0)
    power = x.builder.apply("pow", base, near.where(whole, 0.5))  # An integer power is slow.
    near &= (power < INF) & (power > (0 if base == 2 else 1e-308))
    return near.where(whole + ((x - power) / power).log1p() / math.log(base), rough)


def _round(x: Term, decimals: int = 0) -> Term:
    unit = 10.0 ** abs(decimals)
    return (x * unit).round() / unit if decimals >= 0 else (x / unit).round() * unit


def _lerp(a: Term, b: Term, weight: Term) -> Term:
    """Interpolate from the nearer end, so that the result is exact at both ends."""
    is_near = abs(weight) < 0.5
    return is_near.where(a, b) + is_near.where(weight, weight - 1) * (b - a)


def _scaled(x: Term, factor: Operand) -> Term:
    return x if factor == 1 else x * factor


_SAME_IN_THE_IR = (
    "eq ne where maximum minimum copysign sqrt floor trunc exp expm1 log log1p "
    "tanh sin cos atan2 lgamma erf erfc fmod"
)
FORMULAS: dict[str, Callable[..., Term]] = {
    **{name: getattr(Term, name) for name in _SAME_IN_THE_IR.split()},
    **{name: getattr(operator, name) for name in ("mul", "neg", "abs", "lt", "le", "gt", "ge")},
    "add": lambda a, b, alpha=1: a + _scaled(b, alpha),
    "sub": lambda a, b, alpha=1: a - _scaled(b, alpha),
    "rsub": lambda a, b, alpha=1: b - _scaled(a, alpha),
    "addcmul": lambda a, b, c, value=1: a + _scaled(b, value) * c,
    "addcdiv": lambda a, b, c, value=1: a + _scaled(b, value) / c,
    "div": _divide,
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "remainder": _remainder,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.sqrt(),
    "pow": _power,
    "hypot": _hypot,
    "lerp": _lerp,
    "isnan": lambda x: x.ne(x),
    "isinf": lambda x: abs(x).eq(INF),
    "isposinf": lambda x: x.eq(INF),
    "isneginf": lambda x: x.eq(-INF),
    "logical_not": lambda x: ~x,
    "logical_and": lambda a, b: a.ne(0) & b.ne(0),
    "logical_or": lambda a, b: a.ne(0) | b.ne(0),
    "logical_xor": lambda a, b: a.ne(0).ne(b.ne(0)),
    "masked_fill": lambda x, mask, value: mask.where(value, x),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, max: x.minimum(max),
    "fmax": lambda a, b: ((a < b) | a.ne(a)).where(b, a),
    "fmin": lambda a, b: ((a > b) | a.ne(a)).where(b, a),
    "nan_to_num": _nan_to_num,
    "ceil": lambda x: -(-x).floor(),
    "round": _round,
    "frac": lambda x: x - x.trunc(),
    "sign": lambda x: (x > 0) - (x < 0),
    "signbit": lambda x: x.builder.apply("copysign", 1, x) < 0,
    "heaviside": lambda x, middle: x.eq(0).where(middle, x > 0),
    "exp2": lambda x: x.builder.apply("pow", 2, x),
    "log2": lambda x: _logarithm(x, 2),
    "log10": lambda x: _logarithm(x, 10),
    "logaddexp": log_add_exp,
    "xlogy": lambda a, b: (a.eq(0) & b.eq(b)).where(0, a * b.log()),
    "special_xlog1py": lambda a, b: (a.eq(0) & b.eq(b)).where(0, a * b.log1p()),
    "special_entr": lambda x: (x < 0).where(-INF, x.eq(0).where(0, -x * x.log())),
    "logit": _logit,
    "tan": lambda x: x.sin() / x.cos(),
    "atan": lambda x: x.atan2(1),
    "asin": lambda x: x.atan2(((1 - x) * (1 + x)).sqrt()),
    "acos": lambda x: ((1 - x) * (1 + x)).sqrt().atan2(x),
    "sinh": lambda x: (x.to(True).expm1() - (-x.to(True)).expm1()) / 2,
    "cosh": lambda x: (x.to(True).exp() + (-x.to(True)).exp()) / 2,
    "asinh": _asinh,
    "acosh": lambda x: _asinh((x - 1).sqrt() * (x + 1).sqrt()),
    "atanh": lambda x: (x.log1p() - (-x).log1p()) / 2,
    "sinc": lambda x: x.eq(0).where(1, (math.pi * x).sin() / (math.pi * x)),
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "special_ndtri": normal_quantile,
    "erfinv": lambda x: (normal_quantile((1 - abs(x.to(True))) / 2) * ROOT_HALF).copysign(x),
    "digamma": lambda x: polygamma(0, x),
    "special_log_ndtr": log_normal_cdf,
    "special_i0e": lambda x: scaled_bessel(0, x),
    "special_i1e": lambda x: scaled_bessel(1, x),
    "i0": lambda x: scaled_bessel(0, x) * abs(x).exp(),
    "special_i1": lambda x: scaled_bessel(1, x) * abs(x).exp(),
    "hardshrink": lambda x, bound=0.5: (abs(x) <= bound).where(0, x),
    "softshrink": lambda x, bound=0.5: x - _clamp(x, -bound, bound),
    "sigmoid": _sigmoid,
    "log_sigmoid_forward": _log_sigmoid,
    "binary_cross_entropy_with_logits": _cross_entropy,
    "softplus": _softplus,
    "relu": lambda x: x.maximum(0),
    "leaky_relu": lambda x, slope=0.01: (x > 0).where(x, x * slope),
    "elu": lambda x, alpha=1, scale=1, inner=1: (
        scale * (x > 0).where(x, alpha * (x * inner).expm1())
    ),
    "celu": lambda x, alpha=1: (x > 0).where(x, alpha * (x / alpha).expm1()),
    "_prelu_kernel": lambda x, slope: (x > 0).where(x, x * slope),
    "hardsigmoid": lambda x: _clamp(x + 3, 0, 6) / 6,
    "hardswish": lambda x: x * _clamp(x + 3, 0, 6) / 6,
    "gelu": _gelu,
    "silu": lambda x: x * _sigmoid(x),
    "mish": lambda x: x * _softplus(x).tanh(),
    "hardtanh": lambda x, low=-1, high=1: _clamp(x, low, high),
    "threshold": lambda x, bound, value: (x <= bound).where(value, x),
    # The operations that autograd uses for their derivatives:
    "tanh_backward": lambda g, y: g * (1 - y * y),
    "sigmoid_backward": lambda g, y: g * y * (1 - y),
    "log_sigmoid_backward": lambda g, x, _: g * _sigmoid(-x),
    "softplus_backward": lambda g, x, beta, top: (x * beta > top).where(g, g * _sigmoid(x * beta)),
    "threshold_backward": lambda g, x, bound: (x <= bound).where(0, g),
    "leaky_relu_backward": lambda g, x, slope, _: (x > 0).where(g, g * slope),
    "hardtanh_backward": lambda g, x, low, high: ((x > low) & (x < high)).where(g, 0),
    "silu_backward": lambda g, x: g * _sigmoid(x) * (1 + x * _sigmoid(-x)),
    "polygamma": lambda order, x: polygamma(int(order.number), x),
}
FORMULAS["sgn"] = FORMULAS["sign"]
FORMULAS["stop_gradient"] = stop_gradient

ON_BOOLEANS: dict[str, Callable[..., Term]] = {
    "add": lambda a, b: a | b,
    "bitwise_or": lambda a, b: a | b,
    "bitwise_and": lambda a, b: a & b,
    "bitwise_xor": lambda a, b: a.ne(b),
    "bitwise_not": lambda x: ~x,
}
"""The formulas that replace those above when the result is a boolean."""
