"""Conditional SMC: a Markov kernel on paths that leaves the smoothing distribution invariant."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ...core.config import FilterConfig
from ...core.move import FilterMove
from ...core.recipe import Recipe
from ...core.stage import Stage, particle_indices, replace_stage
from ...data.series import Data
from ...data.signature import PRIOR_OF, ModelSignature
from ...data.step import row_of
from ...engine.run import Run
from ...filters.abc import ABCFilter
from ...filters.base import ParticleFilter
from ...filters.bootstrap import BootstrapFilter
from ...filters.guided import proposal_methods, propose_guided
from ...model.joint_density import StepDensity
from ...model.properties import (
    Needs,
    Property,
    check_findings,
    check_needs,
    declare,
    properties_of,
    record_finding,
    rely_on,
)
from ...resampling.base import Generation, MoveFunction
from ...resampling.classical import ClassicalResampler, ClassicalSelector
from ...resampling.schemes import multinomial
from ...resampling.selector import Selector
from ...smoothing.history import BACKWARD_WEIGHTS, History, only_lineages
from ...smoothing.paths import draw_paths_and_indices
from ...tensors.arrays import Inputs, Observations, as_tensor
from ...tensors.particles import gather_particles, tree_where
from ...tensors.pytree import State, UserState, leaves, tree_map
from ...tensors.rng_streams import resolve_seed
from ...tensors.warn import WarningLog
from ...tensors.weights import draw_indices, normalise
from .checks import before_any_path, require_no_noise

_CONDITIONING = (
    Property.CONDITIONABLE,
    Property.NO_SUBSTEPS,
    Property.LIKELIHOOD_DENSITY,
    Property.LIKELIHOOD_DRAWS_NOTHING,
    Property.PROPOSAL_DENSITIES,
)
_GENEALOGY_NEEDS = declare(
    Needs(
        "conditional_filter(ancestor_sampling=False)",
        _CONDITIONING,
        instead="smooth draws paths with no reference.",
    )
)
ANCESTOR_SAMPLING_NEEDS = declare(
    Needs(
        "conditional_filter",
        (*_CONDITIONING, *BACKWARD_WEIGHTS),
        instead="smooth(method='genealogy') draws paths with no reference and no density.",
    )
)


def conditional_filter(
    pf: ParticleFilter,
    y: Observations,
    reference: UserState,
    *,
    ancestor_sampling: bool = True,
    inputs: Inputs = None,
    seed: int | None = None,
) -> UserState:
    """Draw a new path of the state by conditional SMC, with one particle fixed to `reference`.

    If the reference is a draw from p(x_0, ..., x_{T-1} | y), so is the result, for any N >= 2.
    The filter takes N and the proposal from `pf`, and resamples multinomially at every step, since
    that is the scheme that can be conditioned.

    Args:
        pf: A filter with a classical resampler.
        y: As for `ParticleFilter.run`.
        reference: A path, `(T, *batch, *event)`.
        ancestor_sampling: Redraw the reference's ancestor at each step. It mixes far better, and
            needs the density of the transition. It is skipped if a covariance is singular.
        inputs: As for `ParticleFilter.run`.
        seed: As for `ParticleFilter.run`.

    Reference:
        Lindsten, Jordan and Schon (2014), Particle Gibbs with ancestor sampling.
    """
    data = Data.read(y, inputs)
    warned = FilterConfig.of(pf).warned
    return redraw_path(pf, data, reference, ancestor_sampling, seed, warned, thorough=True)


@torch.no_grad()
def redraw_path(
    pf: ParticleFilter,
    data: Data,
    reference: UserState,
    ancestor_sampling: bool,
    seed: int | None,
    warned: WarningLog,
    thorough: bool = False,
) -> UserState:
    """Run `conditional_filter` on data that have been read. `warned` is as for `History`."""
    conditional = ConditionalFilter(pf, ancestor_sampling, reference)
    seed = resolve_seed(seed)
    run = Run.of(conditional, data, thorough=thorough)
    if thorough:  # The reference is the user's, and has a state for each observation only.
        check_needs(before_any_path(conditional.needs), properties_of(run.signature))
    ended = run.series.ended() if thorough else None
    conditional.check_reference(run.signature, len(run.series), ended)
    if thorough:
        methods = conditional.weighing_methods(run.signature)
        require_no_noise(conditional.needs, run, conditional.reference, methods)
    if only_lineages(run.signature):
        ancestor_sampling = conditional.ancestor_sampling = False
    history = History(run, seed, warned)
    method = "backward" if pf.compile and ancestor_sampling else "genealogy"
    path, chosen = draw_paths_and_indices(history, 1, method)
    if pf.compile and not ancestor_sampling:
        # Traced back in time, a lineage that has met the reference stays on it.
        has_met = (chosen == 0).flip(0).cumsum(0).flip(0) > 0
        is_reference = has_met & history.has_weight
        path = tree_where(is_reference, tree_map(lambda x: x[:, None], conditional.reference), path)
    return tree_map(lambda x: x[:, 0], path)


def why_not_conditionable(pf: ParticleFilter) -> str | None:
    """Return why the filter has no conditional form, or None if it has one."""
    config = FilterConfig.of(pf)
    selector = getattr(config.selector, "inner", config.selector)
    if not isinstance(selector.resampler, ClassicalResampler):
        return (
            f"the resampler {pf.resampler!r} does not draw each of the others from a single "
            "ancestor. Use a classical resampler"
        )
    if isinstance(pf, ABCFilter):
        return "the conditional filter would ignore the kernel of an ABCFilter"
    if config.recipe.update is not None:
        return f"{pf!r} is biased, and moves its sample as a whole"
    if pf.num_particles < 2:
        return "it takes at least 2 particles, or the path cannot move"
    return None


class ConditionalFilter(ParticleFilter):
    """A particle filter whose particle 0 follows a reference path.

    An eager filter draws the reference's ancestor at each step. In a compiled filter the reference
    continues from its own previous state, whatever ancestor is recorded. Backward sampling then
    gives a path with the same distribution as ancestor sampling does.
    """

    def __init__(
        self, pf: ParticleFilter, ancestor_sampling: bool, reference: State | None
    ) -> None:
        self.needs = ANCESTOR_SAMPLING_NEEDS if ancestor_sampling else _GENEALOGY_NEEDS
        check_findings(self.needs, {Property.CONDITIONABLE: why_not_conditionable(pf)})
        super().__init__(pf.model, pf.num_particles, ess_threshold=1.0, compile=pf.compile)
        is_bootstrap = isinstance(pf, BootstrapFilter) and not FilterConfig.of(pf).recipe.adapted
        self.methods = () if is_bootstrap else proposal_methods(self.model)
        self.ancestor_sampling = ancestor_sampling
        self.reference = tree_map(lambda x: as_tensor(x, "reference").contiguous(), reference)

    def check_reference(self, signature: ModelSignature, length: int, ended: Tensor | None) -> None:
        """Check the reference's shape and values, and give it the model's dtypes and device.

        Where a unit has `ended`, the reference is given its last state.
        """
        expected = tree_map(lambda part: (length, *signature.batch, *part.shape), signature.state)
        if (found := tree_map(lambda x: tuple(x.shape), self.reference)) != expected:
            raise ValueError(
                f"reference must have shape (T, *batch, *event) = {expected}, got {found}"
            )
        if ended is not None:
            last_rows = (~ended).cumsum(0) - 1
            self.reference = tree_map(
                lambda x: gather_particles(x, last_rows.to(x.device)), self.reference
            )
        if any(x.isnan().any() for x in leaves(self.reference)):
            raise ValueError("reference contains NaN")
        self.reference = tree_map(
            lambda part, x: x.to(signature.device, part.dtype), signature.state, self.reference
        )

    def weighing_methods(self, signature: ModelSignature) -> set[str]:
        """Return the model's methods whose densities enter the weights of the reference."""
        replaced = {PRIOR_OF[method] for method in self.methods}
        with_factors = {method for method, spec in signature.scripts.items() if spec.has_factors}
        for_ancestors = {"transition"} if self.ancestor_sampling else set()
        return {"likelihood"} | replaced | with_factors | for_ancestors

    def recipe(self) -> Recipe:
        return Recipe(
            self.propose,
            methods=self.methods,
            handles_gaps=True,
            resampler=_unsorted_multinomial() if self.compile else _ConditionalSelector(self),
            prepare=self._prepare,
        )

    def reference_at(self, row: int) -> State:
        """Return the reference at a row, as one particle."""
        return tree_map(lambda path: path[row][None], self.reference)

    def propose(self, stage: Stage) -> tuple[State, Tensor]:
        """Return the new particles and their incremental log weights."""
        row = row_of(stage.step)
        return self.propose_with_reference(
            stage, self.reference_at(row), lambda: self.reference_at(row - 1)
        )

    def propose_with_reference(
        self, stage: Stage, current: State, previous: Callable[[], State]
    ) -> tuple[State, Tensor]:
        """Propose, with particle 0 set to `current`. `previous` returns the step before it."""
        is_reference = particle_indices(stage) == 0
        if self.compile and not stage.is_first:
            # A proposal or a factor must see the reference's own previous state.
            stage = replace_stage(stage, x=tree_where(is_reference, previous(), stage.x))
        return propose_guided(self.methods, stage, partial(tree_where, is_reference, current))

    def _prepare(self, signature: ModelSignature) -> None:
        record_finding(signature, Property.CONDITIONABLE, None)
        rely_on(before_any_path(through_substeps(self.needs)), signature)


def through_substeps(needs: Needs) -> Needs:
    """Return the needs of a method whose reference has a state for every sub-step."""
    return replace(needs, requires=tuple(x for x in needs.requires if x != Property.NO_SUBSTEPS))


def _unsorted_multinomial() -> ClassicalSelector:
    """Return multinomial resampling that does not sort the ancestors.

    Particle 0 discards its draw. If the draws were sorted, that would always be the lowest index.
    """
    selector = ClassicalSelector(ClassicalResampler(_independent_draws))
    selector.resamples_substeps = True
    selector.scheme = multinomial  # The kernel recognises this scheme, and does not sort.
    return selector


def _independent_draws(log_weights: Tensor) -> Tensor:
    return draw_indices(log_weights, len(log_weights))


class _ConditionalSelector(Selector):
    """Draws the other ancestors multinomially, and the reference's by ancestor sampling."""

    resamples_substeps = True

    def __init__(self, pf: ConditionalFilter) -> None:
        super().__init__(pf.resampler)
        self.pf = pf

    def resample(self, log_weights: Tensor, move: MoveFunction) -> Generation:
        others = draw_indices(log_weights, len(log_weights) - 1)
        reference_ancestor = torch.zeros_like(others[:1])
        if self.pf.ancestor_sampling:
            assert isinstance(move, FilterMove)
            x, _, step, *_ = move.step_data
            density = StepDensity(move.context.model, x, step)
            log_transition = density.log_prior(self.pf.reference_at(row_of(step)))
            reference_ancestor = draw_indices(normalise(log_weights + log_transition)[0], 1)
        ancestors = torch.cat([reference_ancestor, others])
        particles, log_ratios = move(ancestors)
        return particles, log_ratios - math.log(len(log_weights)), ancestors
