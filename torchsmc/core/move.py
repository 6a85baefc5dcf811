"""The move that a filter hands to its resampler."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..backends.inductor.runner import Compiler
from ..data.series import Missingness, Observation, Step
from ..model.adapter import BoundModel
from ..model.deferred_checks import CheckValues
from ..resampling.base import Generation, Move
from ..tensors.context import model_context
from ..tensors.pytree import State, gather_particles, requires_grad, tree_where, unbroadcast
from ..tensors.ranks import run_sharded
from ..tensors.weights import NEG_INF
from .config import FilterConfig
from .degeneracy import LOST_TRACK
from .recipe import Recipe
from .stage import Propose, Stage, perform, propose_bootstrap, seen_by_member
from .stage import count_seen as count_seen

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

T = TypeVar("T")

Mover = Callable[[State, Tensor, Observation, Step, torch.Size], tuple[State, Tensor]]
"""As `move_particles`, from ancestors and their log weights."""


class Shake(Protocol):
    """Changes the ancestors that a resampler has chosen, before they move."""

    def __call__(self, x: State, shape: torch.Size) -> State:
        """Ancestors of this shape, from some that broadcast to it."""


class RunContext(NamedTuple):
    """What stays the same through a run. A `mover` stands in for `move_particles`."""

    config: FilterConfig
    model: BoundModel
    compiler: Compiler
    mover: Mover | None = None


class StepData(NamedTuple):
    """What changes from step to step. At step 0 there are no particles."""

    particles: State
    y: Observation
    step: Step
    lookahead: Tensor | None = None
    log_weights: Tensor | None = None
    shake: Shake | None = None


class FilterMove(Move):
    """Moves the ancestors of one step."""

    def __init__(self, context: RunContext, step_data: StepData) -> None:
        self.context, self.step_data = context, step_data

    @property
    def width(self) -> int:  # type: ignore[override]
        return self.context.model.signature.width * self.context.config.recipe.draws

    @property
    def may_look(self) -> bool:
        return self.context.model.may_look

    def __call__(self, ancestors: Tensor) -> tuple[State, Tensor]:
        signature, shape = self.context.model.signature, ancestors.shape
        batch_dims = len(signature.batch)
        if ancestors.dim() > 1 + batch_dims and not signature.draws_in_moves:
            # The law of an ancestor that fills a whole column is worked out once.
            ancestors = unbroadcast(ancestors, batch_dims)
        return self._from(
            lambda values: gather_particles(values, ancestors, batch_dims),
            shape,
            self.step_data.shake,
        )

    def report_lost_track(self, evidence: Tensor) -> None:
        self.context.model.watch(LOST_TRACK, evidence)

    def without_resampling(self, log_weights: Tensor) -> Generation:
        new, log_ratios = self._from(lambda values: values, log_weights.shape)
        return new, log_weights + log_ratios, self.context.model.identity_ancestors(log_weights)

    def in_block(self, work: Callable[..., T], log_weights: Tensor, *options: Hashable) -> T:
        _, model, compiler, _ = self.context
        signature = model.signature

        def isolated(step_data: StepData, log_weights: Tensor) -> tuple[T, CheckValues]:
            with model.separate_checks() as check_values:
                return work(
                    log_weights, type(self)(self.context, step_data), *options
                ), check_values

        def run(log_weights: Tensor) -> tuple[T, CheckValues]:
            if self.step_data.particles is None:
                return isolated(self.step_data, log_weights)
            return compiler.call((work, *options), isolated, self.step_data, log_weights)

        def repeatable(log_weights: Tensor) -> tuple[T, CheckValues]:
            with model_context(
                signature.dtype, signature.device
            ):  # The backward pass comes from outside.
                return run(log_weights)

        wanted = signature.differentiable or requires_grad((self.step_data, log_weights))
        if torch.is_grad_enabled() and wanted:
            result, check_values = checkpoint(repeatable, log_weights, use_reentrant=False)
        else:
            result, check_values = run(log_weights)
        model.merge_checks(check_values)
        return result

    def on_ranks(self, work: Callable[[], T], size: int, group: "ProcessGroup", like: Tensor) -> T:
        model = self.context.model

        def watched() -> dict[str, object]:
            with model.separate_checks() as check_values:
                return {"rows": work(), "whole": check_values}

        everyone = run_sharded(watched, size, group, like.device)
        model.merge_checks(
            {method: by_rank.amax(0) for method, by_rank in everyone["whole"].items()}
        )
        return everyone["rows"]

    def reordered(self, sources: Tensor) -> "FilterMove":
        """The move whose ancestor i is this one's `sources[i]`."""
        x, y, step, *by_ancestor = self.step_data
        return FilterMove(
            self.context,
            StepData(
                gather_particles(x, sources),
                y,
                step,
                *(gather_particles(v, sources) for v in by_ancestor),
            ),
        )

    def _from(
        self,
        pick: Callable[[State], State],
        shape: torch.Size,
        shake: Shake | None = None,
    ) -> tuple[State, Tensor]:
        (config, model, _, mover), (x, y, step, lookahead, log_weights, _) = (
            self.context,
            self.step_data,
        )
        x = pick(x) if shake is None else shake(pick(x), shape)
        model.nonzero_weight_mask = lambda: pick(log_weights) > NEG_INF
        try:
            if mover is None or x is None:
                new, log_ratios = move_particles(config.recipe, model, x, y, step, shape)
            else:
                new, log_ratios = mover(x, pick(log_weights), y, step, shape)
        finally:
            model.nonzero_weight_mask = None
        if lookahead is not None and not config.recipe.adapted:
            log_ratios = log_ratios - pick(lookahead)
        return new, log_ratios if log_ratios.shape == shape else log_ratios.expand(shape)


def move_particles(
    recipe: Recipe,
    model: BoundModel,
    x: State,
    y: Observation,
    step: Step,
    shape: torch.Size,
    places: Tensor | None = None,
) -> tuple[State, Tensor]:
    """New particles of `shape` from the ancestors `x`, and their log ratios."""

    def by(propose: Propose, y: Observation) -> tuple[State, Tensor]:
        return perform(propose, Stage(model, x, y, step, shape, places))

    if y.missingness is Missingness.NONE or recipe.handles_gaps:
        return by(recipe.propose, y)
    # A proposal cannot be asked about a y with gaps, so those members move blind.
    new, log_ratios = by(propose_bootstrap, y)
    if y.missingness is Missingness.ALL:
        return new, log_ratios
    mask, guided = where_complete(model, y, lambda y: by(recipe.propose, y))
    mask = mask.expand(shape)
    return tree_where(mask, guided[0], new), guided[1].where(mask, log_ratios)


def where_complete(
    model: BoundModel, y: Observation, work: Callable[[Observation], T]
) -> tuple[Tensor, T]:
    """Which members have all of `y`, and `work` done as if all had. Only theirs is watched."""
    complete = seen_by_member(model, y).all(-1)
    with model.separate_checks() as check_values:
        result = work(Observation(y.value))
    model.merge_checks(
        {method: check_value.where(complete, 0.0) for method, check_value in check_values.items()}
    )
    return complete, result
