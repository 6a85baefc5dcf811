"""The operations that raise on some values."""

import torch

_FALLIBLE = frozenset(
    {
        *("bernoulli", "poisson", "normal", "multinomial", "randint_like"),
        *("uniform", "log_normal", "exponential", "geometric", "cauchy"),
        *("index", "gather", "index_select", "embedding", "index_put", "_index_put_impl"),
        *("scatter", "scatter_add", "index_fill", "index_copy", "index_add"),
        *("_linalg_check_errors", "cholesky_inverse"),
    }
)
_DIVISIONS = frozenset({"div", "floor_divide", "remainder", "fmod"})


def can_fail(name: str, dtype: torch.dtype | None) -> bool:
    """Whether an operation raises on some values, so that it matters even if its result is unused.

    Args:
        name: As in `torch.ops.aten`, with no overload.
        dtype: That of its first result, if it has one.
    """
    name = name.removesuffix("_")
    if name in _DIVISIONS:
        return dtype is not None and not dtype.is_floating_point
    return name in _FALLIBLE
