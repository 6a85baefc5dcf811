"""The island filter."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from .._core.checks import count
from .._core.ranks import checked_group, own_share
from .._core.tree import State, compact, identity, pad_right, select, tree_map
from .._core.weights import gradient_only, normalise
from ..resampling.base import Generation, Move, Policy
from ..resampling.schemes import draw_systematic
from .base import ParticleFilter

_FROM_ISLAND = (
    *("model", "resampler", "ess_threshold", "criterion", "compile", "_methods", "_adapted"),
    *("_handles_gaps", "_looks_ahead", "_propose", "_lookahead", "_accept", "_visible"),
    "_draws_per_move",
)


class IslandFilter(ParticleFilter):
    """Several copies of a filter side by side, each weighted by its own likelihood estimate.

    It runs like any filter. Its particles are those of all the islands, one island after another.

    Args:
        pf: The filter of each island: any but a `RejectionFilter` or another `IslandFilter`.
        num_islands: How many.
        interacting: Whether whole islands are resampled too, by the threshold of `pf`. If not, they
            never meet, and over a long series one of them takes all the weight.
        group: A `torch.distributed` group to spread the islands over. Every rank makes the same
            calls on the same data, and gets the whole result.

    Reference:
        Verge, Dubarry, Del Moral and Moulines (2015), On parallel implementation of sequential
        Monte Carlo methods: the island particle model.
    """

    _decides_on_weights = False

    def __init__(
        self, pf: ParticleFilter, num_islands: int, *, interacting: bool = True, group: Any = None
    ) -> None:
        if not isinstance(pf, ParticleFilter) or type(pf)._select is not ParticleFilter._select:
            raise TypeError(
                f"an island may be any filter but an island or rejection filter, got {pf!r}"
            )
        if pf._group is not None:
            raise ValueError("give group= to the IslandFilter, not to the resampler of its islands")
        self.pf, self.num_islands = pf, count("num_islands", num_islands)
        self.interacting, self.group = interacting, checked_group(group)
        self.num_particles = pf.num_particles * self.num_islands
        vars(self).update({name: getattr(pf, name) for name in _FROM_ISLAND})
        self._token, self._warned = object(), False
        self._own = (
            range(num_islands) if group is None else own_share(num_islands, group, "islands")
        )

    def __repr__(self) -> str:
        return f"IslandFilter({self.pf!r}, {self.num_islands}, interacting={self.interacting})"

    @property
    def _group(self) -> Any:
        return self.group

    def _with(self, **changes: Any) -> Self:
        if "num_particles" in changes:
            changes["num_particles"] = -(-changes["num_particles"] // self.num_islands)
        options = {"interacting": self.interacting, "group": self.group}
        return type(self)(self.pf._with(**changes), self.num_islands, **options)

    def _is_one_graph(self, batch: torch.Size, width: int, grad: bool) -> bool:
        islands = torch.Size([len(self._own), *batch])
        return self.group is None and self.pf._is_one_graph(islands, width, grad)

    def _select(self, log_weights: Tensor, move: Any, policy: Policy, first: bool) -> Generation:
        size, islands, own = self.pf.num_particles, self.num_islands, self._own
        within, between = normalise(log_weights.unflatten(0, (islands, size)).transpose(0, 1))
        sources = identity(log_weights)
        if self.interacting and not first and policy.threshold > 0:
            chosen, between = _resample_islands(between, policy)
            within = within.gather(1, chosen.expand_as(within))
            sources = (chosen[:, None] * size + identity(within).transpose(0, 1)).flatten(0, 1)
            move = move.reordered(sources)

        def local() -> Any:
            weights = within[:, own.start : own.stop]
            options = (self.pf._select, (policy, first), size, own)
            grad = torch.is_grad_enabled()
            if self.group is not None and self.pf._is_one_graph(
                weights.shape[1:], move.width, grad
            ):
                parts = move.in_block(_on_islands, weights, *options)
            else:
                parts = _on_islands(weights, move, *options)
            return tree_map(lambda x: x.transpose(0, 1), dict(enumerate(parts)))

        parts = local() if self.group is None else move.on_ranks(local, islands, self.group, within)
        ancestors = parts[2] + size * pad_right(identity(between), parts[2].dim() - 1)[:, None]
        return (
            tree_map(lambda x: x.flatten(0, 1), parts[0]),
            (parts[1] + between[:, None]).flatten(0, 1),
            sources.gather(0, ancestors.flatten(0, 1)),
        )


def _resample_islands(log_weights: Tensor, policy: Policy) -> tuple[Tensor, Tensor]:
    chosen = draw_systematic(log_weights.detach().exp(), len(log_weights))
    equal = gradient_only(log_weights.gather(0, chosen)) - math.log(len(log_weights))
    if policy.threshold == 1:
        return chosen, equal
    due = policy.due(log_weights)[None]
    return select(due, chosen, identity(log_weights)), select(due, equal, log_weights)


def _on_islands(
    log_weights: Tensor, move: Move, work: Callable[..., Any], options: Any, size: int, own: range
) -> Any:
    return work(log_weights, _IslandMove(move, size, own), *options)


class _IslandMove(Move):
    """Shows a resampler the islands `own` as a batch dimension: `(size, islands, *batch)`."""

    def __init__(self, move: Any, size: int, own: range) -> None:
        self.move, self.size, self.own, self.width = move, size, own, move.width

    def __call__(self, ancestors: Tensor) -> tuple[State, Tensor]:
        dims = 1 + len(self.move.engine.model.layout.batch)
        starts = torch.arange(self.own.start, self.own.stop, device=ancestors.device) * self.size
        places = compact(ancestors, dims) + pad_right(starts, dims)
        return self.move(places.expand_as(ancestors))

    def note_lost(self, evidence: Tensor) -> None:
        self.move.note_lost(evidence.amin(0))

    def stay(self, log_weights: Tensor) -> Generation:
        particles, log_ratios = self(places := identity(log_weights))
        return particles, log_weights + log_ratios, places

    def in_block(self, work: Callable[..., Any], log_weights: Tensor, *options: Any) -> Any:
        return self.move.in_block(_on_islands, log_weights, work, options, self.size, self.own)
