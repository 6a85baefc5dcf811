"""The island particle filter."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor

from ..core.config import FilterConfig, copy_with
from ..core.move import FilterMove
from ..core.recipe import Recipe
from ..model.properties import Needs, declare
from ..moved import old_names
from ..resampling.base import Generation, Move, ResamplingPolicy
from ..resampling.schemes import draw_systematic
from ..resampling.selector import Selector
from ..tensors.checks import check_count
from ..tensors.particles import identity_ancestors, tree_where
from ..tensors.pytree import State, tree_map
from ..tensors.ranks import check_group, local_shard
from ..tensors.shapes import pad_right, unbroadcast
from ..tensors.weights import gradient_only, normalise
from .base import ParticleFilter

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

T = TypeVar("T")

declare(Needs("IslandFilter"))  # It has the recipe of its islands, and so their needs.


class IslandFilter(ParticleFilter):
    """Runs several copies of a filter (islands), each weighted by its own likelihood estimate.

    It runs like any filter. Its particles are those of all the islands, one island after another.

    Args:
        pf: The filter of each island: any but a rejection, regularised or island filter.
        num_islands: The number of islands.
        interacting: Whether whole islands are resampled too, by the threshold of `pf`. If not, they
            stay independent, and over a long series one of them takes all the weight.
        group: A `torch.distributed` group to spread the islands over. Every rank makes the same
            calls on the same data, and gets the whole result.

    Reference:
        Verge, Dubarry, Del Moral and Moulines (2015), On parallel implementation of sequential
        Monte Carlo methods: the island particle model.
    """

    def __init__(
        self,
        pf: ParticleFilter,
        num_islands: int,
        *,
        interacting: bool = True,
        group: "ProcessGroup | None" = None,
    ) -> None:
        if not isinstance(pf, ParticleFilter) or pf.recipe().resampler is not None:
            raise TypeError(
                f"an island may be any filter but an island or rejection filter, or a "
                f"regularised one; got {pf!r}"
            )
        if pf.recipe().update is not None:
            raise TypeError(f"{pf!r} updates its sample as a whole, so it cannot be an island")
        if FilterConfig.of(pf).selector.group is not None:
            raise ValueError("give group= to the IslandFilter, not to the resampler of its islands")
        self.pf, self.num_islands = pf, check_count("num_islands", num_islands)
        self.interacting, self.group = interacting, check_group(group)
        self.num_particles = pf.num_particles * self.num_islands
        self.model, self.resampler, self.compile = pf.model, pf.resampler, pf.compile
        self.ess_threshold, self.criterion = pf.ess_threshold, pf.criterion
        FilterConfig.of(self)  # Raises if there are more ranks than islands.

    def __repr__(self) -> str:
        return f"IslandFilter({self.pf!r}, {self.num_islands}, interacting={self.interacting})"

    def recipe(self) -> Recipe:
        island = FilterConfig.of(self.pf)
        return replace(island.recipe, resampler=_IslandSelector(self, island.selector))


@copy_with.register
def _copy_islands_with(pf: IslandFilter, **changes: Any) -> IslandFilter:
    """Apply the changes to each island. `num_particles` is the total, and is rounded up."""
    if "num_particles" in changes:
        changes["num_particles"] = -(-changes["num_particles"] // pf.num_islands)
    island = copy_with(pf.pf, **changes)
    return type(pf)(island, pf.num_islands, interacting=pf.interacting, group=pf.group)


class _IslandSelector(Selector):
    """Resamples whole islands, and then lets `inner` resample within each island."""

    decides_on_weights = False

    def __init__(self, pf: IslandFilter, inner: Selector) -> None:
        super().__init__(inner)
        self.inner, self.size, self.islands = inner, pf.pf.num_particles, pf.num_islands
        self.interacting, self.group = pf.interacting, pf.group
        spread = self.group is not None
        self.own = (
            local_shard(self.islands, self.group, "islands") if spread else range(self.islands)
        )

    def policy_between(self, policy: ResamplingPolicy) -> ResamplingPolicy:
        return self.inner.policy_between(policy)

    def check_size(self, num_particles: int) -> None:
        """Do nothing: the limits apply to one island, whose filter has checked them."""

    def is_one_graph(
        self, shape: tuple[int, ...], width: int, policy: ResamplingPolicy, grad: bool
    ) -> bool:
        islands = (self.size, len(self.own), *shape[1:])
        return self.group is None and self.inner.is_one_graph(islands, width, policy, grad)

    def start(self, log_weights: Tensor, move: Move, policy: ResamplingPolicy) -> Generation:
        return self.advance(log_weights, move, policy, first=True)

    def advance(
        self, log_weights: Tensor, move: Move, policy: ResamplingPolicy, first: bool = False
    ) -> Generation:
        assert isinstance(move, FilterMove)
        size, islands, own = self.size, self.islands, self.own
        # `within` is (size, islands, *batch), and `between` is each island's log weight.
        within, between = normalise(log_weights.unflatten(0, (islands, size)).transpose(0, 1))
        sources = identity_ancestors(log_weights)
        if self.interacting and not first and policy.threshold > 0:
            chosen, between = _resample_islands(between, policy)
            within = within.gather(1, chosen.expand_as(within))
            first_particles = chosen[:, None] * size
            sources = (first_particles + identity_ancestors(within).transpose(0, 1)).flatten(0, 1)
            move = move.reordered(sources)

        def local() -> dict[int, Tensor]:
            weights = within[:, own.start : own.stop]
            options = (self.inner.start if first else self.inner.advance, (policy,), size, own)
            grad = torch.is_grad_enabled()
            if self.group is not None and self.inner.is_one_graph(
                weights.shape, move.width, policy, grad
            ):
                parts = move.run_chunk(_on_islands, weights, *options)
            else:
                parts = _on_islands(weights, move, *options)
            return tree_map(lambda x: x.transpose(0, 1), dict(enumerate(parts)))

        parts = local() if self.group is None else move.on_ranks(local, islands, self.group, within)
        particles, new_within, local_ancestors = parts[0], parts[1], parts[2]
        island_indices = pad_right(identity_ancestors(between), local_ancestors.dim() - 1)
        ancestors = local_ancestors + size * island_indices[:, None]
        return (
            tree_map(lambda x: x.flatten(0, 1), particles),
            (new_within + between[:, None]).flatten(0, 1),
            sources.gather(0, ancestors.flatten(0, 1)),
        )


def _resample_islands(log_weights: Tensor, policy: ResamplingPolicy) -> tuple[Tensor, Tensor]:
    """Return the island that each island is copied from, and their new log weights."""
    chosen = draw_systematic(log_weights.detach().exp(), len(log_weights))
    equal = gradient_only(log_weights.gather(0, chosen)) - math.log(len(log_weights))
    if policy.threshold == 1:
        return chosen, equal
    due = policy.due(log_weights)[None]
    chosen = tree_where(due, chosen, identity_ancestors(log_weights))
    return chosen, tree_where(due, equal, log_weights)


def _on_islands(
    log_weights: Tensor,
    move: FilterMove,
    work: Callable[..., T],
    options: tuple[object, ...],
    size: int,
    own: range,
) -> T:
    """Call `work` with a move in which the islands `own` are a batch dimension."""
    return work(log_weights, _IslandMove(move, size, own), *options)


class _IslandMove(Move):
    """Shows a resampler this rank's islands, `own`, as a batch: `(size, islands, *batch)`."""

    def __init__(self, move: FilterMove, size: int, own: range) -> None:
        self.move, self.size, self.own, self.width = move, size, own, move.width

    def __call__(self, ancestors: Tensor) -> tuple[State, Tensor]:
        dims = 1 + len(self.move.context.model.signature.batch)
        starts = torch.arange(self.own.start, self.own.stop, device=ancestors.device) * self.size
        indices = unbroadcast(ancestors, dims) + pad_right(starts, dims)
        return self.move(indices.expand_as(ancestors))

    def report_lost_track(self, evidence: Tensor) -> None:
        self.move.report_lost_track(evidence.amin(0))

    def run_chunk(self, work: Callable[..., T], log_weights: Tensor, *options: object) -> T:
        return self.move.run_chunk(_on_islands, log_weights, work, options, self.size, self.own)


__getattr__ = old_names(__name__)
