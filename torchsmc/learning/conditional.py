"""The conditional particle filter: a Markov kernel on paths that keeps the smoothing law."""

import math
from typing import Any

import torch
from torch import Tensor

from .._core.bound import BoundModel
from .._core.data import as_tensor
from .._core.layout import Layout
from .._core.series import Data, Gaps, Observation, Step
from .._core.streams import resolve_seed
from .._core.tree import State, leaves, tree_map
from .._core.weights import draw_indices, normalise
from ..filters.approximate import ABCFilter
from ..filters.base import ParticleFilter
from ..filters.bootstrap import BootstrapFilter
from ..filters.driver import Driver
from ..filters.guided import proposals_of, propose_guided
from ..resampling.base import Generation, Policy
from ..resampling.classical import ClassicalResampler
from ..smoothing.history import History
from ..smoothing.paths import draw_paths, require_density


def conditional_filter(
    pf: ParticleFilter,
    y: Any,
    reference: State,
    *,
    ancestor_sampling: bool = True,
    inputs: Any = None,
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
    return redraw(pf, Data.read(y, inputs), reference, ancestor_sampling, seed, remark=True)


@torch.no_grad()
def redraw(
    pf: ParticleFilter,
    data: Data,
    reference: State,
    ancestor_sampling: bool,
    seed: int | None,
    remark: bool = False,
) -> State:
    """`conditional_filter` on data that have been read."""
    conditional, seed = _Conditional(pf, ancestor_sampling), resolve_seed(seed)
    driver = Driver(conditional, data, remark=remark)
    conditional.hold(reference, driver.layout, data.length)
    paths = draw_paths(History(driver, seed), 1, "genealogy")
    return tree_map(lambda x: x[:, 0], paths)


def require_conditionable(pf: ParticleFilter) -> None:
    """Refuse a filter that has no conditional form."""
    if not isinstance(pf._resampler, ClassicalResampler):
        raise ValueError(
            f"the conditional filter would be wrong with the resampler {pf.resampler!r}: it must "
            "hold one particle fixed and draw each of the others from a single ancestor. Use a "
            "classical resampler, or pmmh with 'independent_weighted'."
        )
    if isinstance(pf, ABCFilter):
        raise ValueError("the conditional filter would ignore the kernel of an ABCFilter; use pmmh")
    if pf.num_particles < 2:
        raise ValueError("the conditional filter needs at least 2 particles, or it cannot move")


class _Conditional(ParticleFilter):
    """Particle 0 is the reference."""

    _handles_gaps = True

    def __init__(self, pf: ParticleFilter, ancestor_sampling: bool) -> None:
        require_conditionable(pf)
        super().__init__(pf.model, pf.num_particles, ess_threshold=1.0, compile=pf.compile)
        self._methods = () if isinstance(pf, BootstrapFilter) else proposals_of(self.model)
        self.ancestor_sampling = ancestor_sampling

    def hold(self, reference: State, layout: Layout, length: int) -> None:
        expected = tree_map(lambda part: (length, *layout.batch, *part.shape), layout.state)
        reference = tree_map(lambda x: as_tensor(x, "reference"), reference)
        if (found := tree_map(lambda x: tuple(x.shape), reference)) != expected:
            raise ValueError(
                f"reference must have shape (T, *batch, *event) = {expected}, got {found}"
            )
        if any(x.isnan().any() for x in leaves(reference)):
            raise ValueError("reference holds NaN")
        self.reference = tree_map(
            lambda part, x: x.to(layout.device, part.dtype), layout.state, reference
        )

    def _accept(self, layout: Layout) -> None:
        super()._accept(layout)
        if self.ancestor_sampling:
            require_density(layout, "ancestor sampling")

    def _select(self, log_weights: Tensor, move: Any, policy: Policy, first: bool) -> Generation:
        if first:
            return move.stay(log_weights)
        others = draw_indices(log_weights, len(log_weights) - 1)
        own = torch.zeros_like(others[:1])
        if self.ancestor_sampling:
            x, _, step, *_ = move.scene
            reach = move.engine.model.prior(x, step).log_density(self._now(step))
            own = draw_indices(normalise(log_weights + reach)[0], 1)
        ancestors = torch.cat([own, others])
        particles, log_ratios = move(ancestors)
        return particles, log_ratios - math.log(len(log_weights)), ancestors

    def _propose(
        self, model: BoundModel, x: State, y: Observation, step: Step, shape: torch.Size
    ) -> tuple[State, Tensor]:
        def pin(drawn: State) -> State:
            return tree_map(lambda x, now: torch.cat([now, x[1:]]), drawn, self._now(step))

        methods = self._methods if y.gaps is Gaps.NONE else ()
        return propose_guided(methods, model, x, y, step, shape, pin)

    def _now(self, step: Step) -> State:
        return tree_map(lambda path: path[step.t][None], self.reference)
