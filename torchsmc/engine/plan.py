"""A filter as the engine sees it."""

import copy
import weakref
from functools import singledispatch
from typing import Any, Protocol

from ..binding.bound import no_density
from ..data.layout import Layout
from ..errors import CompileWarning
from ..resampling.base import Policy, Resampler
from ..resampling.selector import selector_of
from ..tensors.checks import warn
from ..tensors.tree import State
from .recipe import Recipe


class Filter(Protocol):
    """All that the engine reads of a filter. `ParticleFilter` has it."""

    model: Any
    num_particles: int
    resampler: Resampler
    ess_threshold: float
    criterion: str
    compile: Any

    def recipe(self) -> Recipe:
        """How it moves and weights."""


class Memory:
    """What the engine keeps of one filter between its runs. It is never copied or saved."""

    def __init__(self) -> None:
        self.token, self.warned, self.replays = object(), False, True
        self.last_run: tuple[Any, Any] = (None, None)


_MEMORIES: dict[int, Memory] = {}


class Plan:
    """A filter's settings and its recipe, read once for a run."""

    def __init__(self, pf: Filter) -> None:
        if isinstance(pf, type) or not hasattr(pf, "recipe"):
            raise TypeError(f"expected a filter, as BootstrapFilter(model, 500), got {pf!r}")
        self.name, self.model, self.size = type(pf).__name__, pf.model, pf.num_particles
        self.recipe, self.compile = pf.recipe(), pf.compile
        if not isinstance(self.recipe, Recipe):
            raise TypeError(f"{self.name}.recipe must return a Recipe, got {self.recipe!r}")
        self.policy = Policy(pf.ess_threshold, pf.criterion)
        selector = selector_of(self.recipe.resampler or pf.resampler)
        self.selector = selector.for_adapted_moves() if self.recipe.adapted else selector
        self.selector.check_size(self.size)
        self.unbiased = self.recipe.unbiased and self.selector.unbiased
        if id(pf) not in _MEMORIES:
            _MEMORIES[id(pf)] = Memory()
            weakref.finalize(pf, _MEMORIES.pop, id(pf))
        self.memory = _MEMORIES[id(pf)]

    def accept(self, layout: Layout) -> None:
        """Let the filter see what probing found."""
        if self.recipe.prepare is None:
            require_densities(layout, self.recipe.methods, self.name)
        else:
            self.recipe.prepare(layout)

    def visible(self, particles: State) -> State:
        """The part of the particles that is the model's state."""
        carried = self.recipe.carried
        return {k: x for k, x in particles.items() if k not in carried} if carried else particles

    def cannot_compile(self, reason: str) -> None:
        """Say why a run is eager, once for the filter."""
        if not self.memory.warned:
            self.memory.warned = True
            warn(f"compile=True is running eagerly: {reason}", CompileWarning)

    def cannot_replay(self, reason: str) -> None:
        """Say why no CUDA graph is used. This filter will not try again."""
        self.memory.replays = False
        warn(f"the compiled steps are running without CUDA graphs: {reason}", CompileWarning)


def require_densities(layout: Layout, methods: tuple[str, ...], needed_by: str) -> None:
    """Refuse a model that has a simulator where a filter with these methods needs a density."""
    needed = {"likelihood", *methods} - {"lookahead", "optimal_proposal"}
    needed |= {"transition"} if "proposal" in needed else set()
    needed |= {"initial"} if "initial_proposal" in needed else set()
    for method in sorted(needed & layout.simulators):
        raise no_density(method, needed_by)


@singledispatch
def altered(pf: Any, **changes: Any) -> Any:
    """A copy of a filter with some of its attributes changed."""
    other = copy.copy(pf)
    vars(other).update(changes)
    return other
