"""Particles for the checks that need different states, and the static coordinates of the state.

Every particle is a draw from `initial` that was pushed through `transition`. A state that was
shifted or scaled instead might index a table out of range, which on CUDA ends the process.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Size, Tensor
from torch.distributions import Distribution

from ...data.signature import TensorSpec
from ...distributions.families import is_distribution
from ...distributions.sampling import draw
from ...tensors.particles import gather_particles
from ...tensors.pytree import State, leaves, tree_map, unflatten_paths
from ..initial_call import call_initial
from ..sites.execution import Execution
from .dry_run import DryRun
from .pyro_programs import run_with_dummy_values

_MAX_STEPS = 3  # Noise may reach a coordinate only through others, or after a time step of 0.
_FEW, _MANY = 7, 101  # Many particles show a rare label too, and cost no more if they are small.
_SMALL = 64


@dataclass
class Population:
    """Some particles, all of one step.

    Attributes:
        dry_run: Calls the model.
        x: The particles, of shape `(*shape, *event)`.
        shape: Their number, then the batch shape.
        steps: How many transitions they have taken.
    """

    dry_run: DryRun
    x: State
    shape: Size
    steps: int = 0

    def call(self, method: str, x: State) -> Any:
        """Call `method` on a copy of some of these particles, at the step that they belong to."""
        x = tree_map(partial(torch.clone, memory_format=torch.contiguous_format), x)
        return self.dry_run.call(method, x, validate=False, steps_later=self.steps)

    def moved(self) -> "Population":
        """Return the particles after one more transition."""
        dry_run, returned = self.dry_run, self.call("transition", self.x)
        x = _draw_states(dry_run, dry_run.runs.get("transition", returned), self.shape)
        return Population(dry_run, x, self.shape, self.steps + 1)

    def spread_out(self) -> "Population":
        """Move the particles until they differ in every coordinate, but for a few steps at most."""
        population = self
        with suppress(Exception):
            while population.steps < _MAX_STEPS and not population.is_spread:
                population = population.moved()
        return population

    @cached_property
    def coordinates(self) -> Tensor:
        """The particles as one tensor of shape `(*shape, coordinates)`."""
        parts = [x.reshape(*self.shape, -1) for x in leaves(self.x)]
        return torch.cat([x.to(torch.get_default_dtype()) for x in parts], -1).nan_to_num(0, 0, 0)

    @cached_property
    def is_spread(self) -> bool:
        """Whether every coordinate differs clearly between some particles."""
        x = self.coordinates
        return bool((x.amax(0) - x.amin(0) > 0.01 * (1 + x.abs().amax(0))).all())

    def extremes(self) -> tuple[State, State, Tensor]:
        """Return the lowest and the highest particle of each batch element, along one direction.

        Also return the mask of the particles that are nearer to the highest.
        """
        x = self.coordinates
        height = ((x - x[0]) * torch.linspace(1, 2, x.shape[-1])).sum(-1)
        low, high = height.min(0), height.max(0)
        lowest, highest = (
            gather_particles(self.x, end.indices, len(self.shape) - 1) for end in (low, high)
        )
        return lowest, highest, height > (low.values + high.values) / 2


def initial_population(dry_run: DryRun) -> Population:
    """Return draws from `initial`. If that fails in a resumed run, return a given particle."""
    signature = dry_run.signature
    count = _MANY if signature.width * signature.batch.numel() <= _SMALL else _FEW
    shape = Size([count]) + signature.batch
    with suppress(Exception):
        returned = dry_run.distributions.get("initial")
        if returned is None:  # A resumed run has not called it yet.
            returned = dry_run.call("initial", None, validate=False)
        if spec := signature.scripts.get("initial"):
            initial = partial(call_initial, dry_run.model, dry_run.step(0))
            returned = run_with_dummy_values(spec, "initial", 0, initial, shape)
        return Population(dry_run, _draw_states(dry_run, returned, shape), shape)
    return Population(dry_run, dry_run.states(shape), shape)


def find_static_coordinates(start: Population) -> State | None:
    """Return the masks of the coordinates that differ between particles and get no noise, if any.

    The same particles are propagated twice, and the results compared.
    """

    def stays(still: Tensor, before: Tensor, one: Tensor, other: Tensor) -> Tensor:
        """Keep the coordinates that agree in both copies and whose range has not shrunk.

        A coordinate that contracts may rightly converge to one value.
        """
        kept = one.amax(0) - one.amin(0) >= 0.999 * (before.amax(0) - before.amin(0))
        return still & (one == other).all(0) & kept

    still = tree_map(_varies_continuously, start.x)
    first = second = start
    while any(mask.any() for mask in leaves(still)):
        if first.steps == _MAX_STEPS:
            return still
        first, second = first.moved(), second.moved()
        still = tree_map(stays, still, start.x, first.x, second.x)
    return None


def _varies_continuously(x: Tensor) -> Tensor:
    """Return the mask of the coordinates that are not integers and differ between particles.

    Labels and counts are left out, because they may rightly converge to one value.
    """
    if not x.is_floating_point():
        return torch.zeros_like(x[0], dtype=torch.bool)
    return (x[1:_FEW] != x[: _FEW - 1]).all(0) & (x != x.round()).any(0)


def _draw_states(dry_run: DryRun, returned: Any, shape: Size) -> State:
    """Draw from what a method returned. A program's parts depend on each other, and are kept."""
    if isinstance(returned, Execution):
        returned = unflatten_paths(returned.parts)

    def one(spec: TensorSpec, part: Distribution | Tensor) -> Tensor:
        value = draw(part, shape) if is_distribution(part) else part.expand(shape + spec.shape)
        return value.to(spec.dtype).clone(memory_format=torch.contiguous_format)

    return tree_map(one, dry_run.signature.state, returned)
