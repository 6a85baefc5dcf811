"""The operations that raise an error on some values."""

import torch

_MAY_RAISE = frozenset(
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
    """Return whether an operation raises on some values, and so matters even if it is unused.

    Args:
        name: The operation's name in `torch.ops.aten`, with no overload.
        dtype: The dtype of its first result, if it has one.
    """
    name = name.removesuffix("_")
    if name in _DIVISIONS:
        return dtype is not None and not dtype.is_floating_point
    return name in _MAY_RAISE
