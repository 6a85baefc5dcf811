"""The partition of a model's units into blocks, for the block particle filter.

A unit is one location of a spatial model, such as a town. Units are the last dimension of a tensor.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from ..tensors.checks import check_count
from ..tensors.pytree import StateT, tree_map

UnitLists = tuple[tuple[int, ...], ...]
"""The units of each block."""


def check_blocks(blocks: int | Iterable[Iterable[int]]) -> int | UnitLists:
    """Validate a `blocks=` argument, and return it as a block size or as tuples of units.

    The number of units is not known yet, so `BlockPartition.of` checks that all are covered.
    """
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
    """A partition of U units into B blocks, the largest of which has M units.

    Attributes:
        lists: The units of each block.
        owner: The block of each unit, `(U,)`.
        table: The units of each block, `(B, M)`. A smaller block is padded with its last unit.
        place: The index of each unit in the flattened `table`, `(U,)`.
        share: One over the size of each unit's block, `(U,)`.
    """

    lists: UnitLists
    owner: Tensor
    table: Tensor
    place: Tensor
    share: Tensor

    @classmethod
    def of(
        cls, blocks: int | Sequence[Sequence[int]], units: int, device: torch.device
    ) -> "BlockPartition":
        """Build from a `blocks=` argument. Raise unless the blocks cover exactly these units."""
        lists = check_blocks(blocks)
        if isinstance(lists, int):
            starts = range(0, units, lists)
            lists = tuple(tuple(range(start, min(start + lists, units))) for start in starts)
        listed = set(chain(*lists))
        if unknown := sorted(listed - set(range(units))):
            raise ValueError(f"blocks names the units {unknown}, but they are 0 to {units - 1}")
        if missing := sorted(set(range(units)) - listed):
            raise ValueError(f"each of the {units} units must be in a block, but {missing} are not")
        max_size = max(map(len, lists))
        index_of_unit = {
            unit: b * max_size + i for b, block in enumerate(lists) for i, unit in enumerate(block)
        }
        indices = torch.tensor([index_of_unit[unit] for unit in range(units)], device=device)
        sizes = torch.tensor([len(block) for block in lists], device=device)
        table = [block + block[-1:] * (max_size - len(block)) for block in lists]
        return cls(
            lists=lists,
            owner=indices // max_size,
            table=torch.tensor(table, device=device),
            place=indices,
            share=1 / sizes[indices // max_size],
        )

    def split(self, x: Tensor) -> Tensor:
        """Group the units by block: `(..., U)` to `(..., B, M)`."""
        return _gather_last(x, self.table.flatten()).unflatten(-1, self.table.shape)

    def merge(self, x: Tensor) -> Tensor:
        """Undo `split`: `(..., B, M)` to `(..., U)`."""
        return _gather_last(x.flatten(-2), self.place)

    def sum_by_block(self, by_unit: Tensor) -> Tensor:
        """Sum over the units of each block: `(..., U)` to `(..., B)`."""
        zeros = by_unit.new_zeros(*by_unit.shape[:-1], len(self.lists))
        return zeros.scatter_add(-1, self.owner.expand_as(by_unit), by_unit)

    def by_unit(self, by_block: Tensor) -> Tensor:
        """Repeat each block's value for each of its units: `(..., B)` to `(..., U)`."""
        return _gather_last(by_block, self.owner)

    def take(self, particles: StateT, ancestors: Tensor) -> StateT:
        """Return resampled particles, in which each block is copied from its own ancestor.

        Args:
            particles: Leaves of shape `(N, *batch, *anything, U)`.
            ancestors: `(size, *batch, B)`.
        """
        by_unit = self.by_unit(ancestors)

        def pick(leaf: Tensor) -> Tensor:
            between = [None] * (leaf.dim() - by_unit.dim())
            return leaf.gather(0, by_unit[..., *between, :].expand(-1, *leaf.shape[1:]))

        return tree_map(pick, particles)


def _gather_last(x: Tensor, index: Tensor) -> Tensor:
    """Return `x[..., index]`. `gather` is several times faster than indexing."""
    return x.gather(-1, index.expand(*x.shape[:-1], -1))
