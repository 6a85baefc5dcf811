"""Many steps in one call, for a CPU, where a small step costs less than calling it from Python."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .backend import while_loop

LENGTH = 128
"""The most steps of a call. Rows are padded to it, so that one program serves any series."""

_MOST_CARRIED, _MOST_REPORTED = 2**18, 128
_KEY_STRIDE = 2**44  # More numbers than a step can draw.


def is_worth_looping(carry: list[Tensor], reports: list[Tensor]) -> bool:
    """Whether a step is small and reports little. A GPU would stall on the loop's test."""
    small = sum(x.numel() for x in carry) <= _MOST_CARRIED
    brief = sum(x.numel() for x in reports) <= _MOST_REPORTED
    return small and brief and carry[0].is_cpu and len({x.dtype for x in reports}) == 1


def looped(
    step: Callable[..., Any], carried: int, used: list[int], width: int
) -> Callable[..., Any]:
    """From a lowered step to a function of (key, count, *carry, *used rows, *constants).

    It runs `count` steps, and returns the carry and a `(LENGTH, width)` table of the reports.
    """
    num_rows = sum(place >= carried for place in used)

    def function(key: Tensor, count: Tensor, *tensors: Tensor) -> Any:
        def unfinished(done: Tensor, *rest: Tensor) -> Tensor:
            return done < rest[carried + 2]

        def body(done: Tensor, table: Tensor, *rest: Tensor) -> Any:
            carry, (key, _, *fixed) = rest[:carried], rest[carried:]
            row = [rows.index_select(0, done[None])[0] for rows in fixed[:num_rows]]
            inputs = [*(carry[place] for place in used if place < carried), *row]
            results = step(key + done * _KEY_STRIDE, *inputs, *fixed[num_rows:])
            report = torch.cat([x.reshape(-1) for x in results[carried:]])
            table = torch.where(torch.arange(LENGTH)[:, None] == done, report, table)
            return done + 1, table, *(x.clone() for x in results[:carried])

        carry, fixed = tensors[:carried], tensors[carried:]
        dtype = next(x.dtype for x in reversed(carry) if x.is_floating_point())
        start = (torch.zeros_like(count), torch.zeros(LENGTH, width, dtype=dtype), *carry)
        _, table, *last = while_loop(unfinished, body, start, (key, count, *fixed))
        return [*last, table]

    return function


def padded(rows: Tensor) -> Tensor:
    """Up to `LENGTH` rows, as exactly that many."""
    if len(rows) == LENGTH:
        return rows.contiguous()
    return torch.cat([rows, rows.new_zeros(LENGTH - len(rows), *rows.shape[1:])])
