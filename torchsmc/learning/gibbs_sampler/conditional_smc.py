"""The conditional particle filter: a Markov kernel on paths that keeps the smoothing law."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ...core.config import FilterConfig, require_densities
from ...core.move import FilterMove
from ...core.recipe import Recipe
from ...core.stage import Stage, particle_indices, replace_stage
from ...data.series import Data
from ...data.signature import ModelSignature
from ...engine.run import Run
from ...filters.abc import ABCFilter
from ...filters.base import ParticleFilter
from ...filters.bootstrap import BootstrapFilter
from ...filters.guided import proposal_methods, propose_guided
from ...resampling.base import Generation, MoveFunction
from ...resampling.classical import ClassicalResampler, ClassicalSelector
from ...resampling.schemes import multinomial
from ...resampling.selector import Selector
from ...smoothing.history import History
from ...smoothing.paths import draw_lines, require_density
from ...tensors.arrays import Inputs, Observations, as_tensor
from ...tensors.pytree import State, leaves, tree_map, tree_where
from ...tensors.rng_streams import resolve_seed
from ...tensors.weights import draw_indices, normalise


def conditional_filter(
    pf: ParticleFilter,
    y: Observations,
    reference: State,
    *,
    ancestor_sampling: bool = True,
    inputs: Inputs = None,
    seed: int | None = None,
) -> State:
    """A new path of the state, from a filter in which one particle is held to `reference`.

    If the reference is a draw from p(x_0, ..., x_{T-1} | y), so is the result, for any N >= 2.
    The filter takes N and the proposal from `pf`, and resamples multinomially at every step, since
    that is the scheme that can be conditioned.

    Args:
        pf: A filter with a classical resampler.
        y: As for `ParticleFilter.run`.
        reference: A path, `(T, *batch, *event)`.
        ancestor_sampling: Redraw the reference's ancestor at each step. It mixes far better, and
            needs the density of the transition.
        inputs: As for `ParticleFilter.run`.
        seed: As for `ParticleFilter.run`.

    Reference:
        Lindsten, Jordan and Schon (2014), Particle Gibbs with ancestor sampling.
    """
    data = Data.read(y, inputs)
    said = FilterConfig.of(pf).memory.said
    return redraw(pf, data, reference, ancestor_sampling, seed, said, thorough=True)


@torch.no_grad()
def redraw(
    pf: ParticleFilter,
    data: Data,
    reference: State,
    ancestor_sampling: bool,
    seed: int | None,
    said: set[object],
    thorough: bool = False,
) -> State:
    """`conditional_filter` on data that have been read. `said` is as for `History`."""
    conditional = Conditional(pf, ancestor_sampling, reference)
    seed = resolve_seed(seed)
    run = Run.of(conditional, data, thorough=thorough)
    conditional.accept(run.signature, data.length)
    history = History(run, seed, said)
    method = "backward" if pf.compile and ancestor_sampling else "genealogy"
    path, chosen = draw_lines(history, 1, method)
    if pf.compile and not ancestor_sampling:  # A line that has met the reference stays on it.
        has_met = (chosen == 0).flip(0).cumsum(0).flip(0) > 0
        is_held = has_met & history.alive
        path = tree_where(is_held, tree_map(lambda x: x[:, None], conditional.reference), path)
    return tree_map(lambda x: x[:, 0], path)


def require_conditionable(pf: ParticleFilter) -> None:
    """Refuse a filter that has no conditional form."""
    selector = FilterConfig.of(pf).selector
    if not isinstance(getattr(selector, "inner", selector).resampler, ClassicalResampler):
        raise ValueError(
            f"the conditional filter would be wrong with the resampler {pf.resampler!r}: it must "
            "hold one particle fixed and draw each of the others from a single ancestor. Use a "
            "classical resampler, or pmmh with 'independent_weighted'."
        )
    if isinstance(pf, ABCFilter):
        raise ValueError("the conditional filter would ignore the kernel of an ABCFilter; use pmmh")
    if FilterConfig.of(pf).recipe.update is not None:
        raise ValueError(
            f"{pf!r} is biased, and cannot hold one particle fixed as the conditional filter must"
        )
    if pf.num_particles < 2:
        raise ValueError("the conditional filter needs at least 2 particles, or it cannot move")


class Conditional(ParticleFilter):
    """Particle 0 is the reference.

    Eagerly its ancestor is drawn as the filter goes. If it is compiled, it follows on from the
    reference whatever ancestor is recorded. A path that is then drawn backwards has the law that
    ancestor sampling gives.
    """

    def __init__(self, pf: ParticleFilter, ancestor_sampling: bool, reference: State) -> None:
        require_conditionable(pf)
        super().__init__(pf.model, pf.num_particles, ess_threshold=1.0, compile=pf.compile)
        is_blind = isinstance(pf, BootstrapFilter) and not FilterConfig.of(pf).recipe.adapted
        self.methods = () if is_blind else proposal_methods(self.model)
        self.ancestor_sampling = ancestor_sampling
        self.reference = tree_map(lambda x: as_tensor(x, "reference").contiguous(), reference)

    def accept(self, signature: ModelSignature, length: int) -> None:
        """Check the reference, and put it in the model's dtypes and on its device."""
        expected = tree_map(lambda part: (length, *signature.batch, *part.shape), signature.state)
        if (found := tree_map(lambda x: tuple(x.shape), self.reference)) != expected:
            raise ValueError(
                f"reference must have shape (T, *batch, *event) = {expected}, got {found}"
            )
        if any(x.isnan().any() for x in leaves(self.reference)):
            raise ValueError("reference holds NaN")
        self.reference = tree_map(
            lambda part, x: x.to(signature.device, part.dtype), signature.state, self.reference
        )

    def recipe(self) -> Recipe:
        return Recipe(
            self.propose,
            methods=self.methods,
            handles_gaps=True,
            resampler=_unsorted_multinomial() if self.compile else _Held(self),
            prepare=self._prepare,
        )

    def at(self, t: int) -> State:
        """The reference at a step, as one particle."""
        return tree_map(lambda path: path[t][None], self.reference)

    def propose(self, stage: Stage) -> tuple[State, Tensor]:
        """The recipe's."""
        t = stage.step.t
        return self.holding(stage, self.at(t), lambda: self.at(t - 1))

    def holding(
        self, stage: Stage, now: State, before: Callable[[], State]
    ) -> tuple[State, Tensor]:
        """The move, given the reference at this step and the one before, each as one particle."""
        is_held = particle_indices(stage) == 0
        if self.compile and "proposal" in self.methods and not stage.is_first:
            stage = replace_stage(
                stage, x=tree_where(is_held, before(), stage.x)
            )  # Its weight needs it.
        return propose_guided(self.methods, stage, partial(tree_where, is_held, now))

    def _prepare(self, signature: ModelSignature) -> None:
        require_densities(signature, self.methods, "the conditional filter")
        if self.ancestor_sampling:
            require_density(signature, "ancestor sampling")


def _unsorted_multinomial() -> ClassicalSelector:
    """Were the ancestors sorted, the others would lose the lowest to particle 0."""
    selector = ClassicalSelector(ClassicalResampler(_independent_draws))
    selector.scheme = multinomial  # The kernel knows it by this, and does not sort its draws.
    return selector


def _independent_draws(log_weights: Tensor) -> Tensor:
    return draw_indices(log_weights, len(log_weights))


class _Held(Selector):
    """Draws the ancestors of the others freely, and that of the reference given where it goes."""

    def __init__(self, pf: Conditional) -> None:
        super().__init__(pf.resampler)
        self.pf = pf

    def resample(self, log_weights: Tensor, move: MoveFunction) -> Generation:
        others = draw_indices(log_weights, len(log_weights) - 1)
        own = torch.zeros_like(others[:1])
        if self.pf.ancestor_sampling:
            assert isinstance(move, FilterMove)
            x, _, step, *_ = move.step_data
            reach = move.context.model.prior(x, step).log_density(self.pf.at(step.t))
            own = draw_indices(normalise(log_weights + reach)[0], 1)
        ancestors = torch.cat([own, others])
        particles, log_ratios = move(ancestors)
        return particles, log_ratios - math.log(len(log_weights)), ancestors
