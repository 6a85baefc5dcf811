"""A filter's configuration: its settings, recipe and resampler, resolved once for a run."""

import copy
from dataclasses import dataclass, replace
from functools import singledispatch
from typing import Any, Protocol

from ..data.partition import BlockPartition
from ..data.signature import ModelSignature
from ..errors import CompileWarning
from ..model.base import StateSpaceModel
from ..model.locality import BLOCK_NEEDS, why_no_units
from ..model.properties import (
    Findings,
    Needs,
    Property,
    proposal_densities,
    record_finding,
    rely_on,
)
from ..resampling.base import Resampler, ResamplingPolicy
from ..resampling.fully_adapted import is_fully_adapted, not_adaptable_error
from ..resampling.selector import Selector, selector_of
from ..tensors.pytree import UserState
from ..tensors.side_table import SideTable
from ..tensors.warn import WarningLog, warn, warning_log_of
from .gaps import GapMonitor
from .recipe import Recipe
from .symptoms import SymptomMonitor


class FilterLike(Protocol):
    """The attributes of a filter that the engine reads. `ParticleFilter` has them all."""

    model: StateSpaceModel
    num_particles: int
    resampler: Resampler
    ess_threshold: float
    criterion: str

    @property
    def compile(self) -> bool | str:
        """Whether to compile, and how."""

    def recipe(self) -> Recipe:
        """Return how the filter moves and weights its particles."""


class FilterMemory:
    """What the engine remembers of one filter between its runs. It is never copied or saved.

    Attributes:
        token: Identifies the filter in the key under which a state caches its model signature.
        replays: Whether CUDA graphs may be tried. It is false after a capture has failed.
        symptoms: The evidence of persistent failures, in the series that was filtered last.
        gaps: The count of that series' partly missing rows.
    """

    def __init__(self) -> None:
        self.token = object()
        self.replays = True
        self.symptoms = SymptomMonitor()
        self.gaps = GapMonitor()


_MEMORIES = SideTable(FilterMemory)


@dataclass(frozen=True)
class FilterConfig:
    """A filter's settings and its recipe, read once for a run.

    Attributes:
        name: The name of the filter's class.
        model: The filter's model.
        size: The number of particles.
        recipe: How the particles are moved and weighted.
        policy: When the particles are resampled.
        selector: How the particles are resampled.
        compile: The filter's `compile` argument.
        memory: What is remembered of the filter between its runs.
        warned: The warnings that are given once for the filter, not once for each run.
        variational: Whether gradients leave out the score terms of resampling.
        qmc: Whether to allow randomised quasi-Monte Carlo draws. They make the particles dependent,
            and the likelihood estimate less variable but still unbiased. Both estimates in a
            Metropolis-Hastings ratio must have the same setting.
    """

    name: str
    model: StateSpaceModel
    size: int
    recipe: Recipe
    policy: ResamplingPolicy
    selector: Selector
    compile: bool | str
    memory: FilterMemory
    warned: WarningLog
    variational: bool = False
    qmc: bool = False

    @classmethod
    def of(cls, pf: FilterLike) -> "FilterConfig":
        """Return the configuration of `pf`, or raise `TypeError` if it is not a filter."""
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
        policy = ResamplingPolicy(pf.ess_threshold, pf.criterion)
        return cls(
            name,
            pf.model,
            pf.num_particles,
            recipe,
            policy,
            selector,
            pf.compile,
            _MEMORIES[pf],
            warning_log_of(pf),
        )

    @property
    def unbiased(self) -> bool:
        """Whether the filter's likelihood estimate is unbiased."""
        return self.recipe.unbiased and self.selector.unbiased and self.recipe.blocks is None

    def findings(self) -> Findings:
        """Return the properties of the filter that do not depend on its model."""
        biased = None
        if not self.recipe.unbiased or self.recipe.blocks is not None:
            biased = f"that of {self.name} is biased"
        elif not self.selector.unbiased:
            biased = (
                f"that of {self.name} is biased by its resampler. 'independent_weighted' and the "
                "classical resamplers, such as 'systematic', are unbiased"
            )
        own_rules = self.recipe.prepare is not None and not self.recipe.adapted
        other_weights = f"{self.name} does not" if own_rules or not self.recipe.unbiased else None
        return {Property.UNBIASED: biased, Property.MODEL_WEIGHTS: other_weights}

    def prepare_signature(self, analysed: ModelSignature) -> ModelSignature:
        """Raise if the filter cannot run the model. Return a signature adjusted to the filter."""
        signature = analysed.copy()
        self.adjust(signature)
        return signature

    def adjust(self, signature: ModelSignature) -> None:
        """Add the filter's findings to `signature`, and then check the filter's needs."""
        recipe = self.recipe
        for examined, reason in self.findings().items():
            record_finding(signature, examined, reason)
        reason = proposal_densities(signature, recipe.methods)
        record_finding(signature, Property.PROPOSAL_DENSITIES, reason)
        if recipe.blocks is not None:
            record_finding(signature, Property.UNITS, why_no_units(signature))
        if recipe.prepare is None:
            rely_on(filter_needs(self.name, proposes=True), signature)
        else:
            recipe.prepare(signature)
        if recipe.blocks is not None:
            rely_on(replace(BLOCK_NEEDS, name=self.name), signature)
            units = signature.observation_shape[-1]
            signature.blocks = BlockPartition.of(recipe.blocks, units, signature.device)
            signature.no_smoothing = (
                f"{self.name} cannot smooth: each block of a particle has an ancestor of its own, "
                "so a whole state has no ancestral lineage, and smoothed paths would be biased"
            )

    def model_state(self, particles: UserState) -> UserState:
        """Return the particles without the keys that the filter carries for its own use."""
        carried = self.recipe.carried
        return {k: x for k, x in particles.items() if k not in carried} if carried else particles

    def disable_cuda_graphs(self, reason: str) -> None:
        """Warn that a CUDA graph could not be captured. This filter will not try again."""
        self.memory.replays = False
        warn(f"the compiled steps are running without CUDA graphs: {reason}", CompileWarning)


def filter_needs(name: str, *more: Property, proposes: bool = False) -> Needs:
    """Return the needs of a filter that weights by the likelihood, and may use a proposal.

    A recipe with no `prepare` is taken to have these needs.
    """
    weights = (Property.PROPOSAL_DENSITIES,) if proposes else ()
    instead = "ABCFilter needs no density."
    if proposes:
        instead = f"BootstrapFilter needs only the likelihood's density, and {instead}"
    return Needs(name, (Property.LIKELIHOOD_DENSITY, *weights, *more), instead=instead)


@singledispatch
def adapted_recipe(pf: FilterLike) -> Recipe:
    """Return the recipe that replaces a filter's own under `resampler="fully_adapted"`."""
    raise not_adaptable_error(type(pf).__name__)


@singledispatch
def copy_with(pf: Any, **changes: object) -> Any:
    """Return a shallow copy of a filter, with the given attributes changed."""
    other = copy.copy(pf)
    vars(other).update(changes)
    return other
