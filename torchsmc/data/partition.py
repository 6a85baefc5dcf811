"""A model's units, cut into blocks. Units are the last dimension of whatever has them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from ..tensors.checks import check_count
from ..tensors.pytree import State, tree_map

Lists = tuple[tuple[int, ...], ...]
"""The units of each block."""


def check_blocks(blocks: int | Iterable[Iterable[int]]) -> int | Lists:
    """A `blocks=` argument in plain numbers. How many units there are is not yet known."""
    if hasattr(blocks, "tolist"):
        blocks = blocks.tolist()
    if not isinstance(blocks, Iterable) or isinstance(blocks, str):
        return check_count("blocks", blocks)
    given = list(blocks)
    if not given or not all(isinstance(block, Iterable) for block in given):
        raise TypeError(
            f"blocks must be a number of units, or lists of units as [[0, 1], [2]], got {blocks!r}"
        )
    lists = tuple(tuple(check_count("a unit", unit, least=0) for unit in block) for block in given)
    if not all(lists):
        raise ValueError(f"block {lists.index(())} has no units")
    if repeated := [unit for unit, times in Counter(chain(*lists)).items() if times > 1]:
        raise ValueError(
            f"each unit must be in one block, but {repeated} are listed more than once"
        )
    return lists


class BlockPartition(NamedTuple):
    """U units in B blocks, of which the largest has M.

    Attributes:
        lists: The units of each block.
        owner: The block of each unit, `(U,)`.
        table: The units of each block, `(B, M)`. A smaller block repeats its last.
        place: Where each unit is in the flattened table, `(U,)`.
        share: One over the size of each unit's block, `(U,)`.
    """

    lists: Lists
    owner: Tensor
    table: Tensor
    place: Tensor
    share: Tensor

    @classmethod
    def of(
        cls, blocks: int | Sequence[Sequence[int]], units: int, device: torch.device
    ) -> "BlockPartition":
        """From a `blocks=` argument. It refuses lists that are not of exactly these units."""
        lists = check_blocks(blocks)
        if isinstance(lists, int):
            starts = range(0, units, lists)
            lists = tuple(tuple(range(start, min(start + lists, units))) for start in starts)
        listed = set(chain(*lists))
        if beyond := sorted(listed - set(range(units))):
            raise ValueError(f"blocks names the units {beyond}, but they are 0 to {units - 1}")
        if missing := sorted(set(range(units)) - listed):
            raise ValueError(f"each of the {units} units must be in a block, but {missing} are not")
        most = max(map(len, lists))
        places = {unit: b * most + i for b, own in enumerate(lists) for i, unit in enumerate(own)}
        place = torch.tensor([places[unit] for unit in range(units)], device=device)
        sizes = torch.tensor([len(own) for own in lists], device=device)
        table = [own + own[-1:] * (most - len(own)) for own in lists]
        return cls(
            lists=lists,
            owner=place // most,
            table=torch.tensor(table, device=device),
            place=place,
            share=1 / sizes[place // most],
        )

    def split(self, x: Tensor) -> Tensor:
        """From `(..., U)` to `(..., B, M)`."""
        return _picked(x, self.table.flatten()).unflatten(-1, self.table.shape)

    def merge(self, x: Tensor) -> Tensor:
        """From `(..., B, M)` back to `(..., U)`."""
        return _picked(x.flatten(-2), self.place)

    def sum_by_block(self, by_unit: Tensor) -> Tensor:
        """The sum over each block, from `(..., U)` to `(..., B)`."""
        zeros = by_unit.new_zeros(*by_unit.shape[:-1], len(self.lists))
        return zeros.scatter_add(-1, self.owner.expand_as(by_unit), by_unit)

    def by_unit(self, by_block: Tensor) -> Tensor:
        """Each block's value for each of its units, from `(..., B)` to `(..., U)`."""
        return _picked(by_block, self.owner)

    def take(self, particles: State, ancestors: Tensor) -> State:
        """Particles that have each block from an ancestor of its own.

        Args:
            particles: Leaves of shape `(N, *batch, *anything, U)`.
            ancestors: `(size, *batch, B)`.
        """
        by_unit = self.by_unit(ancestors)

        def pick(leaf: Tensor) -> Tensor:
            between = [None] * (leaf.dim() - by_unit.dim())
            return leaf.gather(0, by_unit[..., *between, :].expand(-1, *leaf.shape[1:]))

        return tree_map(pick, particles)


def _picked(x: Tensor, index: Tensor) -> Tensor:
    """`x[..., index]`, which this makes several times quicker."""
    return x.gather(-1, index.expand(*x.shape[:-1], -1))
