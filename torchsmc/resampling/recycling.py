"""The weights of I-SIR-w, which recycle the candidates of the other rows."""

import torch
from torch import Tensor

from ..tensors.particles import identity_ancestors
from ..tensors.shapes import pad_right
from ..tensors.weights import NEG_INF, log_sum

MIN_RECYCLED_ROWS = 128
"""Each weight averages over at least this many rows, if the table has them."""


def recycled_log_weights(log_r: Tensor, log_max: Tensor, scaled_r: Tensor, kept: Tensor) -> Tensor:
    """Return the log weights of I-SIR-w: equations 39 and 41 of Lamberti et al. (2017).

    With l = kept[i], and S[m] the sum of row m,

        W[i] = 1 / mean over rows m of 1 / (r[l, i] + S[m] - r[l, m]).

    Any fixed set of rows that includes i leaves the likelihood estimate unbiased. With few
    candidates K and many rows, each row uses the max(K, 128) rows from itself onwards, so that the
    cost stays proportional to the size of the table.

    Args:
        log_r: The table of log weights, `(K, M, *batch)`.
        log_max: The largest log weight of each row, `(M, *batch)`.
        scaled_r: exp(log_r - log_max).
        kept: The index of the candidate that each row kept, `(M, *batch)`.
    """
    log_kept = log_r.gather(0, kept[None])[0]
    sums = scaled_r.sum(0)
    log_rest = log_sum(torch.where(log_r < log_max, log_r, NEG_INF))
    replaced, by_row = _gather_recycled(scaled_r, kept, [sums, log_max, log_rest])
    sums, log_max, log_rest = by_row
    # S - r loses its precision only where r is the largest of its row and dwarfs the rest.
    # There, use the rest of the row, summed separately in log space.
    others = sums - replaced
    cancelled = others < 0.5
    log_scale = torch.where(cancelled, log_rest, log_max) - log_kept[:, None]
    shares = 1 / (1 + torch.where(cancelled, 1.0, others) * log_scale.exp())  # r / (r + others)
    # In row i itself, the share is the kept candidate's probability: the mean cannot underflow.
    return torch.where(log_kept == NEG_INF, NEG_INF, log_kept - shares.mean(1).log())


def _gather_recycled(
    table: Tensor, kept: Tensor, by_row: list[Tensor]
) -> tuple[Tensor, list[Tensor]]:
    """Return table[kept[i], m] and by_row[m], with i along dimension 0 and its rows m along 1."""
    num_candidates, size = table.shape[:2]
    window = max(num_candidates, MIN_RECYCLED_ROWS)
    if size <= window:
        return table.gather(0, kept[:, None].expand(-1, *table.shape[1:])), by_row
    offsets = pad_right(torch.arange(window, device=kept.device)[None], table.dim())
    rows = (identity_ancestors(kept)[:, None] + offsets) % size

    def lookup(values: Tensor, indices: Tensor) -> Tensor:
        return values.gather(0, indices.flatten(0, 1)).view(indices.shape)

    replaced = lookup(table.flatten(0, 1), kept[:, None] * size + rows)
    return replaced, [lookup(values, rows) for values in by_row]
