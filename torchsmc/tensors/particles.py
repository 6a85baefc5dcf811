"""Selection, masking and stacking of particles, whether a state is a tensor or a dict."""

import torch
from torch import Tensor

from .pytree import StateT, tree_map
from .shapes import pad_right

_MIN_NUMEL_BY_ROWS, _MIN_ROW_LENGTH = 2**14, 8


def tree_stack(trees: list[StateT]) -> StateT:
    """Stack states along a new first dimension."""
    return tree_map(lambda *parts: torch.stack(parts), *trees)


def tree_where(mask: Tensor, chosen: StateT, otherwise: StateT) -> StateT:
    """Apply `torch.where` to states. `mask` has their dimensions up to the event."""
    return tree_map(lambda a, b: torch.where(pad_right(mask, a.dim()), a, b), chosen, otherwise)


def nan_where_weights_vanish(values: StateT, has_weight: Tensor) -> StateT:
    """Return `values` with NaN where `has_weight` is false. Integers are left as they are."""

    def blank(x: Tensor) -> Tensor:
        return (
            torch.where(pad_right(has_weight, x.dim()), x, torch.nan)
            if x.is_floating_point()
            else x
        )

    return tree_map(blank, values)


def gather_particles(state: StateT, indices: Tensor, batch_dims: int | None = None) -> StateT:
    """Select particles along dimension 0, separately in each batch element.

    Args:
        state: Leaves of shape `(N, *batch, *event)`.
        indices: `(*lead, *batch)`.
        batch_dims: The length of `batch`. By default `lead` is one dimension.

    Returns:
        Leaves of shape `(*lead, *batch, *event)`.
    """
    lead = 1 if batch_dims is None else indices.dim() - batch_dims
    flat = indices if lead == 1 else indices.reshape(-1, *indices.shape[lead:])

    def pick(leaf: Tensor) -> Tensor:
        if flat.dim() == 1:
            picked = leaf.index_select(0, flat)
        elif _has_long_rows(leaf, flat):
            picked = _gather_rows(leaf, flat)
        else:
            picked = leaf.gather(0, pad_right(flat, leaf.dim()).expand(-1, *leaf.shape[1:]))
        return picked if lead == 1 else picked.view(indices.shape[:lead] + leaf.shape[1:])

    return tree_map(pick, state)


def _has_long_rows(leaf: Tensor, indices: Tensor) -> bool:
    """Return whether a CPU copies whole events faster than it gathers their single values."""
    if not (leaf.is_cpu and leaf.numel() >= _MIN_NUMEL_BY_ROWS and leaf.is_contiguous()):
        return False
    batch, event = leaf.shape[1 : indices.dim()], leaf.shape[indices.dim() :]
    return batch == indices.shape[1:] and event.numel() >= _MIN_ROW_LENGTH


def _gather_rows(leaf: Tensor, indices: Tensor) -> Tensor:
    """Select particles as rows of a matrix that has a row for each particle and batch element."""
    count = indices.shape[1:].numel()
    rows = torch.arange(count, device=leaf.device).add(indices.flatten(1), alpha=count)
    picked = leaf.flatten(0, indices.dim() - 1).index_select(0, rows.flatten())
    return picked.view(len(indices), *leaf.shape[1:])


def identity_ancestors(like: Tensor) -> Tensor:
    """Return the indices that leave every particle in its place, in the shape of `like`."""
    return pad_right(torch.arange(like.shape[0], device=like.device), like.dim()).expand_as(like)
