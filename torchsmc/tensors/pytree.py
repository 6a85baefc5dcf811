"""States are a tensor or a dict of tensors. These functions treat both alike."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

State: TypeAlias = Any
"""A tensor, or a dict of tensors."""


def tree_map(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Apply `function` to each leaf of `tree`, with the matching leaves of `others`."""
    if tree is None:
        return None
    if isinstance(tree, dict):
        return {k: tree_map(function, v, *(o[k] for o in others)) for k, v in tree.items()}
    return function(tree, *others)


def leaves(tree: Any) -> list[Any]:
    """The leaves of `tree`, in order."""
    if isinstance(tree, dict):
        return [leaf for value in tree.values() for leaf in leaves(value)]
    return [] if tree is None else [tree]


def iter_tensors(tree: Any) -> Iterator[Tensor]:
    """The tensors inside nested tuples, lists, dicts, distributions and transforms."""
    pending, visited = [tree], set()
    while pending:
        item = pending.pop()
        if isinstance(item, Tensor):
            yield item
        elif isinstance(item, (tuple, list, dict)):
            pending += reversed(item.values() if isinstance(item, dict) else item)
        elif isinstance(item, (Distribution, Transform)) and id(item) not in visited:
            visited.add(id(item))  # A transform and its inverse refer to each other.
            pending.append(vars(item))


def requires_grad(tree: Any) -> bool:
    """Whether any tensor inside `tree` requires a gradient."""
    return any(tensor.requires_grad for tensor in iter_tensors(tree))


def tree_stack(trees: list[State]) -> State:
    """Stack states along a new first dimension."""
    return tree_map(lambda *parts: torch.stack(parts), *trees)


def pad_right(tensor: Tensor, dims: int) -> Tensor:
    """View `tensor` with trailing ones, so that it lines up with a tensor of `dims` dimensions."""
    extra = dims - tensor.dim()
    return tensor.view(tensor.shape + (1,) * extra) if extra else tensor


def tree_where(mask: Tensor, chosen: State, otherwise: State) -> State:
    """`torch.where` for states. `mask` has their dimensions up to the event."""
    return tree_map(lambda a, b: torch.where(pad_right(mask, a.dim()), a, b), chosen, otherwise)


def nan_where_weights_vanish(values: State, alive: Tensor) -> State:
    """NaN for the batch members that are not `alive`. Integers have no NaN, and are left."""

    def blank(x: Tensor) -> Tensor:
        return torch.where(pad_right(alive, x.dim()), x, torch.nan) if x.is_floating_point() else x

    return tree_map(blank, values)


def unbroadcast(tensor: Tensor, event_dims: int = 0) -> Tensor:
    """Undo broadcasting, so that work on a repeated value is done once."""
    strides = tensor.stride()[: tensor.dim() - event_dims]
    if 0 not in strides:
        return tensor
    if len(strides) == 1:
        return tensor[:1]
    return tensor[tuple(slice(None) if stride else slice(1) for stride in strides)]


def gather_particles(state: State, indices: Tensor, batch_dims: int | None = None) -> State:
    """Pick along dimension 0, separately in each batch member.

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
        else:
            picked = leaf.gather(0, pad_right(flat, leaf.dim()).expand(-1, *leaf.shape[1:]))
        return picked if lead == 1 else picked.view(indices.shape[:lead] + leaf.shape[1:])

    return tree_map(pick, state)


def identity_ancestors(like: Tensor) -> Tensor:
    """The indices that leave every particle in its place, in the shape of `like`."""
    return pad_right(torch.arange(like.shape[0], device=like.device), like.dim()).expand_as(like)


def as_dict(tree: Any) -> dict[Any, Any]:
    """A dict as it is, and anything else under the key None."""
    return tree if isinstance(tree, dict) else {None: tree}
