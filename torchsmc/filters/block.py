"""The block particle filter."""

from collections.abc import Iterable
from typing import Unpack

from torch import Tensor

from ..core.recipe import Recipe
from ..core.stage import Stage
from ..data.partition import check_blocks
from ..model.base import StateSpaceModel
from ..tensors.pytree import State
from .base import ParticleFilter
from .options import Options


class BlockFilter(ParticleFilter):
    """Moves a state of many units, such as towns, and then resamples each block separately.

    Units are the last event dimension of the observation and of each part of the state. The
    likelihood must be `Independent` over units, and a unit's likelihood may read only the state of
    its own block. The transition may couple all the units, and may be a simulator.

    The error in a block does not grow with the number of units. In return, the dependence between
    blocks is dropped at each step, so the estimates and the likelihood are biased unless the blocks
    are independent. A result has `block_ess` and `block_log_likelihood`, and its `ess` is the
    lowest of the blocks'.

    Args:
        model: The model.
        num_particles: N.
        blocks: How many consecutive units make a block, or a list of the units of each block.
        **options: As for `ParticleFilter`. Every step resamples, so `ess_threshold` is 1.

    Reference:
        Rebeschini and van Handel (2015), Can local particle filters beat the curse of
        dimensionality?
    """

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        blocks: int | Iterable[Iterable[int]] = 1,
        **options: Unpack[Options],
    ) -> None:
        if options.get("ess_threshold") is None:
            options["ess_threshold"] = 1.0
        super().__init__(model, num_particles, **options)
        if self.ess_threshold != 1:
            raise ValueError(
                "BlockFilter resamples at every step, since a block's neighbours cannot see its "
                f"weights. Leave out ess_threshold={self.ess_threshold:g}."
            )
        self.blocks = check_blocks(blocks)

    def __repr__(self) -> str:
        blocks = self.blocks if isinstance(self.blocks, int) else f"<{len(self.blocks)} lists>"
        return (
            f"{type(self).__name__}({type(self.model).__name__}, {self.num_particles}, "
            f"blocks={blocks}, resampler={self.resampler!r})"
        )

    def recipe(self) -> Recipe:
        return Recipe(_propose, handles_gaps=True, unbiased=False, blocks=self.blocks)


def _propose(stage: Stage) -> tuple[State, Tensor]:
    new = stage.draw(stage.prior())
    return new, stage.log_likelihood_by_unit(new)
