"""`proposal="auto"` for a simulator: its coordinates z are the standard normals that it draws.

A pilot run shows what it draws. It is then run again with z in place of its normal numbers, so the
weight needs only their density. Its other draws are blind.
"""

from functools import cache, partial
from math import prod

import torch
from torch import Size, Tensor
from torch.distributions import Independent, Normal

from ..core.stage import Stage
from ..distributions.curvature import local_autograd
from ..distributions.density_terms import DensityTerm
from ..distributions.families import is_distribution, unwrap_independent
from ..distributions.noise_replay import DrawRecorder, DrawReplay, find_particle_dim
from ..distributions.reparam import GAUSSIANS, Standardisation
from ..distributions.sampling import draw
from ..model.program_distribution import ProgramDistribution
from ..tensors.linalg import HALF_LOG_TWO_PI
from ..tensors.pytree import State, iter_tensors, leaves, tree_map, tree_where
from .laplace_coordinates import Coordinates, Moved, coordinates_of, has_chart

MOST_AIMED = 64
"""Of a particle's normal numbers in one step. The cost grows as the cube."""


def find_coordinates(stage: Stage) -> Coordinates:
    """Those of the transition's own normal draws if they can be aimed, else those of its law."""
    with DrawRecorder() as tape:
        prior = stage.prior()
    charted = (unwrap_independent(part) for part in leaves(prior) if has_chart(part))
    is_normal = all(isinstance(distribution, (Normal, *GAUSSIANS)) for distribution in charted)
    if is_normal and any(x.is_normal for x in tape.draws):
        with tape:
            _drawn(prior, stage.shape)
        space = _OfDraws(stage, tape)
        if space.charts and space.reach_the_likelihood():
            stage.withdraw(prior)
            return space
    return coordinates_of(stage, prior)


class _OfDraws(Coordinates):
    """The last normal draws of the tape that have their own numbers for each particle."""

    def __init__(self, stage: Stage, tape: DrawRecorder) -> None:
        super().__init__(stage)
        self._tape = tape
        self._aimed: dict[int, tuple[int, Size]] = {}
        size = 0
        shapes = cache(self._shapes_with_one_more)

        def wider(place: int) -> Size | None:
            return shapes().get(place)

        for place, taped in reversed(list(enumerate(tape.draws))):
            shape = taped.value.shape
            if not taped.is_normal:
                continue
            dim = find_particle_dim(stage.shape, shape, partial(wider, place))
            own = Size() if dim is None else shape[:dim] + shape[dim + len(stage.shape) :]
            if dim is not None and size + prod(own) <= MOST_AIMED:
                self._aimed[place] = dim, own
                size += prod(own)
        if size:
            self.charts[None] = Standardisation(
                Independent(Normal(torch.zeros(size), 1.0), 1), stage.shape
            )

    def reach_the_likelihood(self) -> bool:
        """Whether autograd can follow z to the law of the observation."""
        z = torch.zeros(*self.stage.shape, self.charts[None].size)
        try:
            with local_autograd():
                x = self.at(z.requires_grad_())[0]
                distribution = self.stage.law("likelihood", x)
                ends = iter_tensors(
                    x if isinstance(distribution, ProgramDistribution) else distribution
                )
                sums = [end.sum() for end in ends if end.requires_grad]
                return bool(sums) and torch.autograd.grad(sums, z, allow_unused=True)[0] is not None
        except RuntimeError:  # It goes through NumPy, say, or overwrites what a derivative needs.
            return False

    def is_exact(self) -> bool:
        normals = sum(taped.is_normal for taped in self._tape.draws)
        return self._tape.is_smooth and len(self._aimed) == normals

    def blind(self) -> tuple[State, Tensor | None]:
        return self.stage.draw(self.stage.prior()), None

    def at(self, z: Tensor) -> tuple[State, list[DensityTerm]]:
        with DrawReplay(self._tape, self._noises(z), trial=True):
            new = self._simulated(self.stage.x, self.stage.shape)
        return tree_map(lambda x, part: part.expand(x.shape).to(x.dtype), self.stage.x, new), []

    def move(self, z: Tensor, is_blind: Tensor | None) -> Moved:
        z = z if is_blind is None else tree_where(is_blind, torch.randn_like(z), z)
        with DrawReplay(self._tape, self._noises(z), trial=False):
            new = self.stage.draw(self.stage.prior())
        return Moved(new, z, torch.zeros(()), -(0.5 * z * z + HALF_LOG_TWO_PI).sum(-1))

    def _noises(self, z: Tensor) -> dict[int, Tensor]:
        """Each draw's share of z, in its own shape."""
        lead, noises = self.stage.shape, {}
        pieces = z.split([prod(own) for _, own in self._aimed.values()], -1)
        for (place, (dim, own)), piece in zip(self._aimed.items(), pieces, strict=True):
            before = tuple(range(len(lead), len(lead) + dim))
            noises[place] = piece.reshape(lead + own).movedim(before, tuple(range(dim)))
        return noises

    def _simulated(self, x: State, shape: Size) -> State:
        """A run that nothing watches, since it need not be a possible one."""
        prior = self.stage.model.transition(tree_map(torch.clone, x), self.stage.step)
        return _drawn(prior, shape)

    def _shapes_with_one_more(self) -> dict[int, Size]:
        count, *rest = self.stage.shape
        x = tree_map(lambda part: torch.cat([part, part[:1]]), self.stage.x)
        with DrawRecorder() as tape:
            self._simulated(x, Size([count + 1, *rest]))
        return {place: taped.value.shape for place, taped in enumerate(tape.draws)}


def _drawn(prior: State, shape: Size) -> State:
    return tree_map(lambda x: draw(x, shape) if is_distribution(x) else torch.as_tensor(x), prior)
