"""A filter as the engine sees it."""

import copy
import weakref
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, Protocol

from ..data.partition import BlockPartition
from ..data.signature import ModelSignature
from ..errors import CompileWarning
from ..model.base import StateSpaceModel
from ..model.components import no_density_error
from ..model.locality import count_units
from ..resampling.base import Resampler, ResamplingPolicy
from ..resampling.fully_adapted import is_fully_adapted, not_adaptable
from ..resampling.selector import Selector, selector_of
from ..tensors.checks import warn
from ..tensors.pytree import State
from .recipe import Recipe


class FilterLike(Protocol):
    """All that the engine reads of a filter. `ParticleFilter` has it."""

    model: StateSpaceModel
    num_particles: int
    resampler: Resampler
    ess_threshold: float
    criterion: str

    @property
    def compile(self) -> bool | str:
        """Whether to compile, and how."""

    def recipe(self) -> Recipe:
        """How it moves and weights."""


class FilterMemory:
    """What the engine keeps of one filter between its runs. It is never copied or saved."""

    def __init__(self) -> None:
        self.token = object()
        self.said: set[object] = set()
        self.replays = True


_MEMORIES: dict[int, FilterMemory] = {}


@dataclass(frozen=True)
class FilterConfig:
    """A filter's settings and its recipe, read once for a run.

    Attributes:
        name: That of the filter's class.
        model: Its model.
        size: The number of particles.
        recipe: How they are moved and weighted.
        policy: When they are resampled.
        selector: How they are.
        compile: As the filter has it.
        memory: What is kept of the filter between its runs.
        variational: Whether gradients leave out the terms of resampling.
    """

    name: str
    model: StateSpaceModel
    size: int
    recipe: Recipe
    policy: ResamplingPolicy
    selector: Selector
    compile: bool | str
    memory: FilterMemory
    variational: bool = False

    @classmethod
    def of(cls, pf: FilterLike) -> "FilterConfig":
        """That of a filter. It refuses anything else."""
        if isinstance(pf, type) or not hasattr(pf, "recipe"):
            raise TypeError(f"expected a filter, as BootstrapFilter(model, 500), got {pf!r}")
        name = type(pf).__name__
        recipe = pf.recipe()
        if not isinstance(recipe, Recipe):
            raise TypeError(f"{name}.recipe must return a Recipe, got {recipe!r}")
        if is_fully_adapted(pf.resampler) and not recipe.adapted:
            recipe = adapted_recipe(pf)
        selector = selector_of(recipe.resampler or pf.resampler)
        if recipe.adapted:
            selector = selector.for_adapted_moves()
        selector.check_size(pf.num_particles)
        if id(pf) not in _MEMORIES:
            _MEMORIES[id(pf)] = FilterMemory()
            weakref.finalize(pf, _MEMORIES.pop, id(pf))
        policy = ResamplingPolicy(pf.ess_threshold, pf.criterion)
        memory = _MEMORIES[id(pf)]
        return cls(name, pf.model, pf.num_particles, recipe, policy, selector, pf.compile, memory)

    @property
    def unbiased(self) -> bool:
        """Whether the estimate of the likelihood is."""
        return self.recipe.unbiased and self.selector.unbiased and self.recipe.blocks is None

    def prepare_signature(self, probed: ModelSignature) -> ModelSignature:
        """A copy of what probing found, which the filter has seen, and may have changed."""
        signature = probed.copy()
        if self.recipe.prepare is None:
            require_densities(signature, self.recipe.methods, self.name)
        else:
            self.recipe.prepare(signature)
        if self.recipe.blocks is not None:
            units = count_units(signature, self.name)
            signature.blocks = BlockPartition.of(self.recipe.blocks, units, signature.device)
            signature.no_smoothing = (
                f"{self.name} cannot smooth: each block of a particle has an ancestor of its own, "
                "so no whole state has a past, and paths drawn from it would be biased"
            )
        return signature

    def model_state(self, particles: State) -> State:
        """The part of the particles that is the model's state."""
        carried = self.recipe.carried
        return {k: x for k, x in particles.items() if k not in carried} if carried else particles

    def cannot_replay(self, reason: str) -> None:
        """Say why no CUDA graph is used. This filter will not try again."""
        self.memory.replays = False
        warn(f"the compiled steps are running without CUDA graphs: {reason}", CompileWarning)


def require_densities(signature: ModelSignature, methods: tuple[str, ...], needed_by: str) -> None:
    """Refuse a model that has a simulator where a filter with these methods needs a density."""
    needed = {"likelihood", *methods} - {"lookahead", "optimal_proposal"}
    needed |= {"transition"} if "proposal" in needed else set()
    needed |= {"initial"} if "initial_proposal" in needed else set()
    for method in sorted(needed & signature.simulators):
        raise no_density_error(method, needed_by)


@singledispatch
def adapted_recipe(pf: FilterLike) -> Recipe:
    """The recipe that `resampler="fully_adapted"` puts in the place of a filter's own."""
    raise not_adaptable(type(pf).__name__)


@singledispatch
def copy_with(pf: Any, **changes: object) -> Any:
    """A copy of a filter with some of its attributes changed."""
    other = copy.copy(pf)
    vars(other).update(changes)
    return other
