"""The weights of I-SIR-w, which recycle the candidates of the other rows."""

import torch
from torch import Tensor

from ..tensors.pytree import identity_ancestors, pad_right
from ..tensors.weights import NEG_INF, log_sum

MIN_RECYCLED_ROWS = 128


def recycled_log_weights(log_r: Tensor, top: Tensor, scaled: Tensor, kept: Tensor) -> Tensor:
    """log W[i], where W[i] = 1 / mean over rows m of 1 / (r[l,i] + S[m] - r[l,m]), l = kept[i].

    These are equations 39 and 41 of the paper. Any fixed set of rows that holds i leaves the
    estimate unbiased. With few candidates K and many rows, each row takes the max(K, 128) rows
    from itself onwards, so that the cost stays in proportion to the table's.

    Args:
        log_r: The table of log weights, `(K, M, *batch)`.
        top: The largest of each row, `(M, *batch)`.
        scaled: exp(log_r - top).
        kept: The candidate that each row kept, `(M, *batch)`.
    """
    log_own = log_r.gather(0, kept[None])[0]
    # S - r cancels only where r is the top of its row and dwarfs the rest. There the rest is
    # summed on its own, in log space.
    sums, log_rest = scaled.sum(0), log_sum(torch.where(log_r < top, log_r, NEG_INF))
    rivals, (sums, top, log_rest) = _rivals(scaled, kept, [sums, top, log_rest])
    others = sums - rivals
    cancelled = others < 0.5
    log_scale = torch.where(cancelled, log_rest, top) - log_own[:, None]
    shares = 1 / (1 + torch.where(cancelled, 1.0, others) * log_scale.exp())  # r / (r + others)
    # The own row's share is the chance of the pick, so the mean cannot underflow.
    return torch.where(log_own == NEG_INF, NEG_INF, log_own - shares.mean(1).log())


def _rivals(table: Tensor, kept: Tensor, by_row: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """table[kept[i], m] and by_row[m], for each i along dimension 0 and its rows m along 1."""
    num_candidates, size = table.shape[:2]
    reach = max(num_candidates, MIN_RECYCLED_ROWS)
    if size <= reach:
        return table.gather(0, kept[:, None].expand(-1, *table.shape[1:])), by_row
    offsets = pad_right(torch.arange(reach, device=kept.device)[None], table.dim())
    rows = (identity_ancestors(kept)[:, None] + offsets) % size

    def lookup(values: Tensor, places: Tensor) -> Tensor:
        return values.gather(0, places.flatten(0, 1)).view(places.shape)

    rivals = lookup(table.flatten(0, 1), kept[:, None] * size + rows)
    return rivals, [lookup(values, rows) for values in by_row]
