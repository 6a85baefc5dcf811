"""`proposal="auto"` for a simulator: its coordinates z are the standard normals that it draws.

A pilot run records the simulator's draws. It is then run again with z in place of its normal draws,
so the weight needs only their density. Its other draws are not guided.
"""

from functools import cache, partial
from math import prod

import torch
from torch import Size, Tensor
from torch.distributions import Independent, Normal

from ..core.stage import Stage
from ..distributions.curvature import local_autograd
from ..distributions.density_terms import DensityTerm
from ..distributions.families import GAUSSIANS, is_distribution, unwrap_independent
from ..distributions.noise_replay import (
    DrawReplay,
    draw_recorder,
    find_particle_dim,
    is_smooth,
    recorded_draws,
)
from ..distributions.recording import RecordedCall
from ..distributions.reparam import Standardisation
from ..distributions.sampling import draw
from ..model.program_distribution import ProgramDistribution
from ..tensors.linalg import HALF_LOG_TWO_PI
from ..tensors.particles import tree_where
from ..tensors.pytree import State, iter_tensors, leaves, tree_map
from .laplace_coordinates import Coordinates, ProposedParticles, can_standardise, coordinates_of

MAX_GUIDED_DRAWS = 64
"""The most normal values that are guided for one particle in a step. The cost is cubic in them."""


def find_coordinates(stage: Stage) -> Coordinates:
    """Return coordinates for the prior's own normal draws if possible, else for its result."""
    with draw_recorder() as recorder:
        prior = stage.prior()
    continuous = (unwrap_independent(part) for part in leaves(prior) if can_standardise(part))
    is_normal = all(isinstance(distribution, (Normal, *GAUSSIANS)) for distribution in continuous)
    if is_normal and any(x.is_normal for x in recorded_draws(recorder.calls)):
        with recorder:
            _draw_parts(prior, stage.shape)
        coordinates = _NoiseCoordinates(stage, recorder.calls)
        if coordinates.standardisations and coordinates.reach_likelihood():
            stage.withdraw(prior)
            return coordinates
    of_result = coordinates_of(stage, prior)
    of_result.has_unguided_draws |= bool(recorded_draws(recorder.calls))
    return of_result


class _NoiseCoordinates(Coordinates):
    """Coordinates for a simulator's last normal draws, among those made for each particle."""

    def __init__(self, stage: Stage, calls: list[RecordedCall]) -> None:
        super().__init__(stage)
        self._draws = recorded_draws(calls)
        self._is_smooth = is_smooth(calls)
        self._guided: dict[int, tuple[int, Size]] = {}
        size = 0
        shapes = cache(self._shapes_with_one_more)

        def shape_with_one_more(index: int) -> Size | None:
            return shapes().get(index)

        for index, recorded in reversed(list(enumerate(self._draws))):
            shape = recorded.value.shape
            if not recorded.is_normal:
                continue
            dim = find_particle_dim(stage.shape, shape, partial(shape_with_one_more, index))
            event = Size() if dim is None else shape[:dim] + shape[dim + len(stage.shape) :]
            if dim is not None and size + prod(event) <= MAX_GUIDED_DRAWS:
                self._guided[index] = dim, event
                size += prod(event)
        self.has_unguided_draws = len(self._guided) < len(self._draws)
        if size:
            self.standardisations[None] = Standardisation(
                Independent(Normal(torch.zeros(size), 1.0), 1), stage.shape
            )

    def reach_likelihood(self) -> bool:
        """Whether autograd can differentiate the observation's distribution with respect to z."""
        z = torch.zeros(*self.stage.shape, self.standardisations[None].size)
        try:
            with local_autograd():
                x = self.at(z.requires_grad_())[0]
                distribution = self.stage.law("likelihood", x)
                ends = iter_tensors(
                    x if isinstance(distribution, ProgramDistribution) else distribution
                )
                sums = [end.sum() for end in ends if end.requires_grad]
                return bool(sums) and torch.autograd.grad(sums, z, allow_unused=True)[0] is not None
        except RuntimeError:  # The model uses NumPy, say, or an in-place operation.
            return False

    def is_exact(self) -> bool:
        normals = sum(recorded.is_normal for recorded in self._draws)
        return self._is_smooth and len(self._guided) == normals

    def draw_from_prior(self) -> tuple[State, Tensor | None]:
        return self.stage.draw(self.stage.prior()), None

    def at(self, z: Tensor) -> tuple[State, list[DensityTerm]]:
        with DrawReplay(self._draws, self._noises(z), trial=True):
            new = self._simulate(self.stage.x, self.stage.shape)
        return tree_map(lambda x, part: part.expand(x.shape).to(x.dtype), self.stage.x, new), []

    def move(self, z: Tensor, from_prior: Tensor | None) -> ProposedParticles:
        z = z if from_prior is None else tree_where(from_prior, torch.randn_like(z), z)
        with DrawReplay(self._draws, self._noises(z), trial=False):
            new = self.stage.draw(self.stage.prior())
        return ProposedParticles(new, z, torch.zeros(()), -(0.5 * z * z + HALF_LOG_TWO_PI).sum(-1))

    def _noises(self, z: Tensor) -> dict[int, Tensor]:
        """Split z into the noise of each guided draw, in that draw's shape."""
        lead, noises = self.stage.shape, {}
        pieces = z.split([prod(event) for _, event in self._guided.values()], -1)
        for (index, (dim, event)), piece in zip(self._guided.items(), pieces, strict=True):
            before = tuple(range(len(lead), len(lead) + dim))
            noises[index] = piece.reshape(lead + event).movedim(before, tuple(range(dim)))
        return noises

    def _simulate(self, x: State, shape: Size) -> State:
        """Run the transition without checks, since a trial z may give an impossible state."""
        prior = self.stage.model.transition(tree_map(torch.clone, x), self.stage.step)
        return _draw_parts(prior, shape)

    def _shapes_with_one_more(self) -> dict[int, Size]:
        """Return each draw's shape with one more particle, to find its particle dimension."""
        count, *rest = self.stage.shape
        x = tree_map(lambda part: torch.cat([part, part[:1]]), self.stage.x)
        with draw_recorder() as recorder:
            self._simulate(x, Size([count + 1, *rest]))
        return dict(enumerate(x.value.shape for x in recorded_draws(recorder.calls)))


def _draw_parts(prior: State, shape: Size) -> State:
    return tree_map(lambda x: draw(x, shape) if is_distribution(x) else torch.as_tensor(x), prior)
